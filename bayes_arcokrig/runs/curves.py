"""Outputs that are the points of a curve, and levels that have it on grids of their own.

The outputs lie on the top level's grid. Each other level is interpolated to it, and so gives every
output something to rest on. Detail that its grid is too coarse for is left to the levels above.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.runs.level import GivenRuns

_FEWEST_FOR_CUBIC = 7  # half of them must be enough for a trial
_MORE_EVEN = 2  # the factor by which logarithms must shrink the largest step


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    positions: Array  # in the order of the outputs

    @property
    def is_logarithmic(self) -> bool:
        ordered = np.sort(self.positions)
        if ordered[0] <= 0 or len(ordered) < 3:
            return False
        plain, logs = (np.diff(v).max() / np.ptp(v) for v in (ordered, np.log(ordered)))
        return bool(plain > _MORE_EVEN * logs)

    @property
    def unit(self) -> Array:
        """The positions from 0 to 1, by their logarithms if that is how they are spaced."""
        places = np.log(self.positions) if self.is_logarithmic else self.positions
        return (places - places.min()) / (np.ptp(places) or 1)

    def spread(self, count: int) -> Index:
        """At most `count` of the outputs, evenly along the axis."""
        if len(self.positions) <= count:
            return np.arange(len(self.positions))
        return np.unique(np.abs(self.unit - np.linspace(0, 1, count)[:, None]).argmin(axis=1))


@dataclass(frozen=True, eq=False)
class Curve:
    name: str
    grids: tuple[Array, ...]  # each level's positions, in the order of its columns
    degrees: tuple[int, ...]  # of the spline through each level's values

    @classmethod
    def on_one_grid(cls, name: str, positions: Array, levels: int) -> "Curve":
        return cls(name, (positions,) * levels, (1,) * levels)

    @property
    def axis(self) -> Axis:
        return Axis(self.name, self.grids[-1])

    @property
    def interpolated(self) -> list[int]:
        """The levels that have a grid of their own."""
        return [t for t, grid in enumerate(self.grids) if not np.array_equal(grid, self.grids[-1])]

    def with_best_degrees(self, sources: Sequence[GivenRuns]) -> "Curve":
        """Cubic for each exact level where that better restores every other position's values."""
        degrees = list(self.degrees)
        for t in self.interpolated:
            y, order = sources[t].y[~sources[t].failed.any(axis=1)], self.grids[t].argsort()
            if len(order) < _FEWEST_FOR_CUBIC or sources[t].sd is not None or not len(y):
                continue
            grid, wanted = self._places(t)
            kept, held = order[::2], order[1:-1:2]
            changes = y - y.mean(axis=0)  # an error that all runs share does no harm
            trials = (changes[:, kept] @ _weights(grid[kept], grid[held], k) for k in (1, 3))
            linear, cubic = (np.abs(each - changes[:, held]).sum() for each in trials)
            keeps_sign = y.min() < 0 or (y @ _weights(grid, wanted, 3)).min() > 0
            degrees[t] = 3 if cubic < linear and keeps_sign else 1
        return replace(self, degrees=tuple(degrees))

    def on_top_grid(self, t: int, y: Array, sd: Array | None) -> tuple[Array, Array | None]:
        """Some runs of level t. A value that failed takes with it those that lie next to it."""
        if t not in self.interpolated:
            return y, sd
        (grid, wanted), found = self._places(t), np.full((len(y), len(self.grids[-1])), np.nan)
        linear = _weights(grid, wanted, 1)
        patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        for k, done in enumerate(patterns):
            if done.any():
                weights = _weights(grid[done], wanted, min(self.degrees[t], done.sum() - 1))
                rows = which.ravel() == k
                found[rows] = np.where(~done @ linear > 0, np.nan, y[rows][:, done] @ weights)
        return found, None if sd is None else np.where(np.isnan(found), 0, sd @ linear)

    def shortfalls(self) -> Iterator[int]:
        """The levels whose grid stops short of the top level's by more than one of its steps."""
        for t in self.interpolated:
            grid, wanted = map(np.sort, self._places(t))
            if wanted[0] < 2 * grid[0] - grid[1] or wanted[-1] > 2 * grid[-1] - grid[-2]:
                yield t

    def _places(self, t: int) -> tuple[Array, Array]:
        grid, wanted = self.grids[t], self.grids[-1]
        if Axis(self.name, grid).is_logarithmic and wanted.min() > 0:
            return np.log(grid), np.log(wanted)
        return grid, wanted


def _weights(grid: Array, wanted: Array, degree: int) -> Array:
    """The matrix (grid, wanted) that interpolates a curve. Beyond its ends, it keeps its last
    value."""
    # Imported here because it is slow to load, and few fits need it.
    from scipy.interpolate import make_interp_spline

    order = grid.argsort()
    spline = make_interp_spline(grid[order], np.eye(len(grid))[order], degree)
    wanted = wanted.clip(grid.min(), grid.max())
    is_node = grid[:, None] == wanted
    return np.where(is_node.any(axis=0), is_node, spline(wanted).T)
