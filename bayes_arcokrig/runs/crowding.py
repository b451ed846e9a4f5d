"""Designs in which many runs lie close together and the others far apart, as an optimiser's do."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly, fixed_probes
from bayes_arcokrig.runs.gaps import FEW_VALUES
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import Level

# Runs are near each other within this share of the distance from a typical point of the box to its
# nearest run.
_NEAR = 0.5
_NEIGHBOURS = 6  # a run with more near it is crowded
_CROWDED_RUNS = 0.2  # a level has a crowd if this share of its runs are crowded
_LONELY_PLACES = 0.4  # and this share of its places are not
PROBES = 128  # points that stand for the whole box, or runs that stand for all
# With more places than this, no part of the box is short of runs.
_MOST_PLACES = 512
_MOST_OTHERS = 256  # of the crowd's runs that are put in order


@dataclass(frozen=True)
class Crowding:
    """A level's rows, in an order in which each is the farthest from those before it."""

    places: Index  # one run for each place: no two are near, and every run is near one
    others: Index  # the next few

    @classmethod
    def of(cls, level: Level, inputs: Inputs) -> "Crowding | None":
        """The level's crowding, or None if it has no crowd."""
        if len(level.x) <= 2 * _NEIGHBOURS:
            return None
        z = inputs.standardise(level.x)
        spans = np.where(inputs.is_label[inputs.active], 1, np.ptp(z, axis=0))
        z = (z - z.min(axis=0)) / np.where(spans > 0, spans, 1)
        probes = fixed_probes(z.shape[1], PROBES) * z.max(axis=0)
        for i, values in enumerate(map(np.unique, z.T)):
            # The gaps between an input's labels or few values make no crowd of the runs at each.
            if len(values) <= FEW_VALUES or inputs.active[i] in inputs.labels:
                probes[:, i] = values[((values[1:] + values[:-1]) / 2).searchsorted(probes[:, i])]
        near = _NEAR * float(np.median([cdist([probe], z).min() for probe in probes]))

        def crowded_share(rows: Index) -> float:
            some = z[rows[evenly(min(PROBES, len(rows)), len(rows))]]
            return float(np.mean([(cdist([run], z) < near).sum() > _NEIGHBOURS for run in some]))

        if crowded_share(np.arange(len(z))) < _CROWDED_RUNS:
            return None
        found = cls(*_farthest_first(z, near))
        is_lopsided = crowded_share(found.places) <= 1 - _LONELY_PLACES
        return found if is_lopsided and len(found.places) <= _MOST_PLACES else None


def _farthest_first(z: Array, near: float) -> tuple[Index, Index]:
    places, others, distances = [0], list[int](), cdist(z[:1], z)[0]
    while distances.any() and len(others) < _MOST_OTHERS and len(places) <= _MOST_PLACES:
        row = int(distances.argmax())
        (places if distances[row] >= near else others).append(row)
        distances = np.minimum(distances, cdist(z[[row]], z)[0])
    return np.array(places, dtype=np.intp), np.array(others, dtype=np.intp)
