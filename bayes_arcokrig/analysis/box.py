"""A region of the inputs: an interval for each number, and some labels for each other input."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_arcokrig._types import Array, Index, Mask

_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Box:
    ends: Array  # (d, 2); for an input of labels, its lowest and highest code
    codes: Mapping[int, Array] = field(default_factory=dict)  # those in the box, by input
    logged: tuple[int, ...] = ()  # the inputs that it fills evenly in their logarithms
    whole: tuple[int, ...] = ()  # those that take whole numbers, as their ends are

    def by_logs(self, inputs: Iterable[int]) -> "Box":
        """With those of the inputs logged that are positive throughout."""
        return replace(self, logged=tuple(i for i in inputs if self.ends[i, 0] > 0))

    @property
    def free(self) -> Index:
        """The inputs that the box does not hold fixed."""
        return np.flatnonzero(self.ends[:, 0] < self.ends[:, 1])

    def from_unit(self, unit: Array) -> Array:
        """Points of the free inputs' unit cube, moved into the box: (m, d). Labels share their
        axis equally."""
        x, varied = np.tile(self.ends[:, 0], (len(unit), 1)), self.free
        x[:, varied] += unit * np.ptp(self.ends[varied], axis=1)
        for i, shares in zip(varied.tolist(), unit.T, strict=True):
            if i in self.logged:
                x[:, i] = self.ends[i, 0] * (self.ends[i, 1] / self.ends[i, 0]) ** shares
            elif i in self.whole:
                x[:, i] = self.ends[i, 0] + np.floor(shares * (np.ptp(self.ends[i]) + 1))
            elif (codes := self.codes.get(i)) is not None:
                x[:, i] = codes.take((shares * len(codes)).astype(np.intp), mode="clip")
        x[:, self.whole] = np.rint(x[:, self.whole])
        return np.minimum(x, self.ends[:, 1])

    def to_unit(self, x: Array) -> Array:
        """Shares that `from_unit` takes back to some points of the box."""
        unit = self.scaled(x)
        for k, i in enumerate(self.free.tolist()):
            if (codes := self.codes.get(i)) is not None:
                unit[:, k] = (codes.searchsorted(x[:, i]) + 0.5) / len(codes)
        return unit

    def rounded(self, x: Array) -> Array:
        """Points of the box with no more digits than tell a ten-thousandth of each interval."""
        result = x.copy()
        for i in self.free:
            lengths = np.full(len(x), np.ptp(self.ends[i]))
            lengths = np.minimum(lengths, x[:, i]) if i in self.logged else lengths
            decimals = _DIGITS - np.floor(np.log10(lengths)).astype(int)
            decimals *= i not in self.whole
            result[:, i] = [*map(round, x[:, i].tolist(), decimals.tolist())]
        return result.clip(*self.ends.T)

    def scaled(self, x: Array) -> Array:
        """The free inputs, with intervals of length one, and labels at least that far apart."""
        x, ends = x.copy(), self.ends.T.copy()
        for values in (x, ends):
            values[:, self.logged] = np.log(
                np.maximum(values[:, self.logged], np.finfo(float).tiny)
            )
        lengths = np.ptp(ends, axis=0)
        lengths[list(self.codes)] = 1
        return (x - ends[0])[:, self.free] / lengths[self.free]

    def holds(self, x: Array, inputs: Index) -> Mask:
        """Which points lie inside, as far as some inputs tell."""
        inside = x.clip(*self.ends.T) == x
        inside[:, self.whole] &= x[:, self.whole] % 1 == 0
        for i, codes in self.codes.items():
            inside[:, i] = np.isin(x[:, i], codes)
        return np.asarray(inside[:, inputs].all(axis=1))
