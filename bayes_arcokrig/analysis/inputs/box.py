"""The region of the inputs that a search covers."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig.analysis.inputs.allowed import spread_within
from bayes_arcokrig.analysis.inputs.joint import InputDistribution
from bayes_arcokrig.analysis.inputs.marginals import Marginal
from bayes_arcokrig.analysis.inputs.ties import LinearTies

_DIGITS = 4


@dataclass(eq=False)
class Box(InputDistribution):
    """The uniform distribution on an interval of each number and some labels of each other input,
    projected on any linear ties among the numbers."""

    ends: Array  # (d, 2); for an input of labels, its lowest and highest code
    codes: Mapping[int, Array] = field(default_factory=dict)  # those in the box, by input
    logged: tuple[int, ...] = ()  # the inputs that are uniform in their logarithms
    whole: tuple[int, ...] = ()  # those that take whole numbers, as their ends are
    ties: LinearTies | None = None
    allowed: Callable[[Array], Mask] | None = None  # which points `holds` and `spread` may have
    blanked: Callable[[Array], Array] | None = None  # puts NaN for inputs that a label lacks

    def __post_init__(self) -> None:
        super().__init__([*map(self._marginal, range(len(self.ends)))])

    def _marginal(self, i: int) -> Marginal:
        low, high = self.ends[i].tolist()
        if i in self.codes and low < high:
            return Marginal.among(self.codes[i], np.ones(len(self.codes[i])))
        if i in self.whole and i not in self.logged:
            return Marginal.whole_numbers(range(int(low), int(high) + 1))
        return Marginal.uniform(low, high, in_logs=i in self.logged)

    def by_logs(self, inputs: Iterable[int]) -> "Box":
        """With those of the inputs logged that are positive throughout."""
        return replace(self, logged=tuple(i for i in inputs if self.ends[i, 0] > 0))

    def from_unit(self, unit: Array) -> Array:
        x = super().from_unit(unit)
        x[:, self.whole] = np.rint(x[:, self.whole])
        return x if self.ties is None else self.ties.nearest(x, *self.ends.T)

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        """Shares that `from_unit` takes to evenly spread points that are allowed."""
        if (allowed := self.allowed) is None:
            return sobol(len(self.free), count, rng)
        return spread_within(lambda unit: allowed(self.from_unit(unit)), len(self.free), count, rng)

    def to_unit(self, x: Array) -> Array:
        """Shares that `from_unit` takes back to some points of the box."""
        unit = self.scaled(x)
        for k, i in enumerate(self.free.tolist()):
            if (codes := self.codes.get(i)) is not None:
                unit[:, k] = (codes.searchsorted(x[:, i]) + 0.5) / len(codes)
        return unit

    def rounded(self, x: Array) -> Array:
        """Points of the box with no more digits than tell a ten-thousandth of each interval.

        Tied inputs are rounded in turn, and those that are left make up the difference. One that
        cannot be rounded so stays as it is.
        """
        x = x.copy()
        low, high = (np.tile(end, (len(x), 1)) for end in self.ends.T)
        for i in sorted(self.free, key=lambda i: (i not in self.whole, -np.ptp(self.ends[i]))):
            values = self._rounded_values(x[:, i], i)
            if self.ties is None or i not in self.ties.inputs:
                x[:, i] = values
                continue
            own_low, own_high = low.copy(), high.copy()
            own_low[:, i] = own_high[:, i] = values
            moved = self.ties.nearest(x, own_low, own_high)
            kept = self.ties.hold_as_well(moved, x)
            x[kept], low[kept], high[kept] = moved[kept], own_low[kept], own_high[kept]
        return x

    def _rounded_values(self, values: Array, i: int) -> Array:
        lengths = np.full(len(values), np.ptp(self.ends[i]))
        lengths = np.minimum(lengths, values) if i in self.logged else lengths
        decimals = (_DIGITS - np.floor(np.log10(lengths)).astype(int)) * (i not in self.whole)
        return np.clip([*map(round, values.tolist(), decimals.tolist())], *self.ends[i])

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

    def with_whole_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table that starts with the inputs, with integers for those that are `whole`."""
        names = table.columns[list(self.whole)]
        return table.astype({v: "Int64" if table[v].hasnans else np.int64 for v in names})

    def holds(self, x: Array, inputs: Index) -> Mask:
        """Which points lie inside, as far as some inputs tell."""
        inside = x.clip(*self.ends.T) == x
        inside[:, self.whole] &= x[:, self.whole] % 1 == 0
        inside |= np.isnan(self.blanked(x)) if self.blanked else False
        for i, codes in self.codes.items():
            inside[:, i] = np.isin(x[:, i], codes)
        held = np.asarray(inside[:, inputs].all(axis=1) & (self.ties is None or self.ties.hold(x)))
        if self.allowed and held.any():
            held[held] = self.allowed(x[held])
        return held
