"""Labels that are more alike than others: each gets a position along a line of its input."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import NUMBER
from bayes_arcokrig.covariance.design import Geometry
from bayes_arcokrig.covariance.formula import Field
from bayes_arcokrig.covariance.mapped import Map
from bayes_arcokrig.covariance.parameters import Ranges, StudentT, Theta
from bayes_arcokrig.covariance.points import Points

LIKENESS, POSITIONS = "likeness", "positions"
# Two labels are alike in one way only. Many have more positions than a sampler can follow.
FEWEST_LABELS, MOST_LABELS = 3, 20
# The other labels most likely lie between the two ends.
_CENTRE, _SCALE = 0.5, 0.4


class Likeness(Map):
    """One more coordinate, p / φ_p, for some inputs of labels, whose own factors stay.

    Two labels of each input, its `ends`, stand at 0 and 1. Without them, every shift or mirror
    image of the positions p would be one more mode. Any two were as likely to be the ends.
    """

    name = LIKENESS

    def __init__(
        self, labels: Mapping[int, int], inputs: Sequence[int], ends: Sequence[Sequence[int]]
    ) -> None:
        self.sources, self._ends, self._counts = inputs, ends, [labels[i] for i in inputs]
        self._free = [np.delete(np.arange(c), e) for c, e in zip(self._counts, ends, strict=True)]
        chance = -sum(np.log(count * (count - 1) / 2) for count in self._counts)
        self.parameters = (
            Ranges.added(LIKENESS, len(inputs)),
            StudentT(POSITIONS, sum(map(len, self._free)), _CENTRE, _SCALE, log_chance=chance),
        )

    def positions(self, theta: Theta) -> list[Array]:
        """For each input, (B, labels)."""
        result, start = [], 0
        for count, (_, last), free in zip(self._counts, self._ends, self._free, strict=True):
            result.append(np.zeros((len(theta), count)))
            result[-1][:, free] = theta[POSITIONS][:, start : (start := start + len(free))]
            result[-1][:, last] = 1
        return result

    def start(self, positions: Mapping[int, Array]) -> dict[str, Array]:
        """The block of θ that has these positions (labels,), which are by input, on any scale."""
        parts = []
        for i, (first, last), free in zip(self.sources, self._ends, self._free, strict=True):
            if i not in positions or (p := positions[i])[first] == p[last]:
                return {}
            parts.append((p[free] - p[first]) / (p[last] - p[first]))
        return {POSITIONS: np.hstack(parts)[None]}

    def coordinates(self, theta: Theta, points: Points) -> Array:
        codes = points.z.T[list(self.sources)].astype(np.intp)
        along = [p[:, own] for p, own in zip(self.positions(theta), codes, strict=True)]
        return np.exp(theta[LIKENESS])[..., None] * np.stack(along, axis=1)

    def derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        rate, owners = np.exp(theta[LIKENESS]), list(range(len(self.sources)))
        changes = [self.coordinates(theta, points)]
        for k, (i, free) in enumerate(zip(self.sources, self._free, strict=True)):
            changes.append(rate[:, k, None, None] * _has_label(i, free, points))
            owners += [k] * len(free)
        return owners, np.hstack(changes)

    def fields(self) -> list[Field]:
        found, start = [], 0
        for k, (i, ends, free) in enumerate(zip(self.sources, self._ends, self._free, strict=True)):
            at_one, others = partial(_has_label, i, [ends[1]]), partial(_has_label, i, free)
            found.append(
                Field(NUMBER, (LIKENESS, k), at_one, terms=others, first=(POSITIONS, start))
            )
            start += len(free)
        return found

    def variables(self, theta: Theta, geometry: Geometry) -> dict[str, Array]:
        """The positions in units of their range, so that labels 1 apart have little in common."""
        found = {i: np.zeros((len(theta), count)) for i, count in geometry.labels.items()}
        columns = geometry.columns[list(self.sources)].tolist()
        for k, (i, p) in enumerate(zip(columns, self.positions(theta), strict=True)):
            found[i] = np.exp(theta[LIKENESS][:, [k]]) * (p - p.mean(axis=1, keepdims=True))
        return {LIKENESS: np.hstack(list(found.values()))}


def _has_label(i: int, codes: Sequence[int] | Array, points: Points) -> Array:
    return np.equal.outer(codes, points.z[:, i])
