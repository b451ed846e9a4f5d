"""A region of the inputs: an interval for each number, and some labels for each other input."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayes_arcokrig._types import Array, Index, Mask

_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Box:
    ends: Array  # (d, 2); for an input of labels, its lowest and highest code
    codes: Mapping[int, Array] = field(default_factory=dict)  # those in the box, by input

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
            if (codes := self.codes.get(i)) is not None:
                x[:, i] = codes.take((shares * len(codes)).astype(np.intp), mode="clip")
        return np.minimum(x, self.ends[:, 1])

    def rounded(self, x: Array) -> Array:
        """Points of the box with no more digits than tell a ten-thousandth of each interval."""
        result = x.copy()
        for i in self.free:
            decimals = _DIGITS - int(np.floor(np.log10(np.ptp(self.ends[i]))))
            result[:, i] = [round(value, decimals) for value in x[:, i].tolist()]
        return result.clip(*self.ends.T)

    def scaled(self, x: Array) -> Array:
        """The free inputs, with intervals of length one, and labels at least that far apart."""
        lengths = np.ptp(self.ends, axis=1)
        lengths[list(self.codes)] = 1
        return (x - self.ends[:, 0])[:, self.free] / lengths[self.free]

    def holds(self, x: Array, inputs: Index) -> Mask:
        """Which points lie inside, as far as some inputs tell."""
        inside = x.clip(*self.ends.T) == x
        for i, codes in self.codes.items():
            inside[:, i] = np.isin(x[:, i], codes)
        return np.asarray(inside[:, inputs].all(axis=1))
