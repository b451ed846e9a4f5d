"""What the pattern of some runs leaves untested, whatever their outputs are."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.matching import ROUNDING

# An input has few values if it has at most so many, each shared by so many runs on average.
_MOST_VALUES, _SHARED_BY = 8, 1.5
# Settings count as one value if they differ by less than this share of the gap to the next, and
# there are so many to a value that chance would not bunch them so.
_TIGHT, _BUNCHED_BY = 0.05, 3
# A function counts as zero at the runs if it has less than this share of its size over their box.
_VANISHES = 0.02
# Fewer runs than this leave some function of two inputs untested by their mere number.
_FEWEST_RUNS = 5


@dataclass(frozen=True, eq=False)
class FewValues:
    values: Array  # rising, (k,)
    of_run: Index  # which of them each run has, (n,)


def _values(column: Array, most: int) -> FewValues | None:
    distinct, back = np.unique(column, return_inverse=True)
    gaps = np.diff(distinct)
    widest = np.argsort(-gaps, kind="stable")
    for count in range(min(most, len(distinct)), 1, -1):
        groups = np.split(distinct, cuts := np.sort(widest[: count - 1]) + 1)
        slack = _TIGHT if len(column) >= _BUNCHED_BY * count else ROUNDING
        if max(map(np.ptp, groups)) <= slack * gaps[cuts - 1].min():
            values = np.array([(group[0] + group[-1]) / 2 for group in groups])
            return FewValues(values, cuts.searchsorted(back, side="right"))
    return None


@dataclass(frozen=True, eq=False)
class Confounding:
    """Two inputs whose effects the runs cannot take apart."""

    inputs: tuple[int, int]
    unseen: Array  # orthonormal combinations of the `bilinear` functions that are zero at the runs
    is_tied: bool  # they always move together; otherwise only their interaction is unseen


@dataclass(frozen=True, eq=False)
class Gaps:
    """Of one level. Inputs are counted among all of the user's, and their values standardised."""

    varying: list[int]  # the numeric inputs that it varies
    few: dict[int, FewValues]
    confounded: list[Confounding]

    @classmethod
    def of(cls, level: Level, inputs: Inputs) -> "Gaps":
        z, is_varied = inputs.standardise(level.x), varies(level.x) & ~inputs.is_label
        columns = {i: k for k, i in enumerate(inputs.active.tolist()) if is_varied[i]}
        distinct = np.unique(z, axis=0)
        most = min(_MOST_VALUES, int(len(distinct) / _SHARED_BY), len(distinct) - 2)
        few = {i: found for i, k in columns.items() if (found := _values(z[:, k], most))}
        return cls(list(columns), few, list(_confoundings(distinct, columns)))


def bilinear(z: Array) -> Array:
    """1, zᵢ, zⱼ and zᵢzⱼ for points (m, 2), scaled to be orthonormal over the box: (4, m)."""
    a, b = np.sqrt(12) * z.T
    return np.array([np.ones(len(z)), a, b, a * b])


def _confoundings(z: Array, columns: Mapping[int, int]) -> Iterator[Confounding]:
    """Among the distinct runs z, which have the inputs in these `columns`."""
    for pair in combinations(columns if len(z) >= _FEWEST_RUNS else (), 2):
        own = z[:, [columns[i] for i in pair]]
        # In their own box, so that runs which fill a small part of the whole are not mistaken.
        terms = bilinear((own - own.min(axis=0)) / np.ptp(own, axis=0) - 0.5)
        # Sums and not means, so that one run off the pattern breaks it, among however many.
        least = _VANISHES**2 * _FEWEST_RUNS
        if count := int((np.linalg.eigvalsh(gram := terms @ terms.T) < least).sum()):
            unseen = np.linalg.svd(np.linalg.qr(bilinear(own).T, mode="r"))[2][-count:]
            yield Confounding(pair, unseen, bool(np.linalg.eigvalsh(gram[:3, :3])[0] < least))
