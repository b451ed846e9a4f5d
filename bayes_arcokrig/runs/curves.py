"""Outputs that are the points of a curve or a field, and levels that have grids of their own.

The outputs lie on the top level's grid. Each other level is interpolated to it, and so gives every
output something to rest on. Detail that its grid is too coarse for is left to the levels above.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import compact_groups
from bayes_arcokrig.runs.level import GivenRuns
from bayes_arcokrig.runs.pairs import Cells, Sampled, Samples, on_positions
from bayes_arcokrig.runs.resampling import spline

_FEWEST_FOR_CUBIC = 7  # half of them must be enough for a trial
_MORE_EVEN = 2  # the factor by which logarithms must shrink the largest step


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    positions: Array  # in the order of the outputs; those of a field only count its nodes
    coordinates: Array | None = None  # of a field, (p, k)

    @property
    def is_logarithmic(self) -> bool:
        ordered = np.sort(self.positions)
        if ordered[0] <= 0 or len(ordered) < 3:
            return False
        plain, logs = (np.diff(v).max() / np.ptp(v) for v in (ordered, np.log(ordered)))
        return bool(plain > _MORE_EVEN * logs)

    @property
    def unit(self) -> Array:
        """The positions from 0 to 1, (p, k). Those of a curve go by their logarithms if that is
        how they are spaced."""
        places = (np.log(self.positions) if self.is_logarithmic else self.positions)[:, None]
        places = places if self.coordinates is None else self.coordinates
        return (places - places.min(axis=0)) / (np.ptp(places, axis=0).max() or 1)

    def label(self, j: int) -> str:
        """Where an output lies, as in "time = 0.25"."""
        if self.coordinates is None:
            return f"{self.name} = {self.positions[j]:.6g}"
        return f"({', '.join(f'{each:.4g}' for each in self.coordinates[j])})"

    def spread(self, count: int) -> Index:
        """At most `count` of the outputs, evenly along the axis or among the nodes."""
        if len(self.positions) <= count:
            return np.arange(len(self.positions))
        if self.coordinates is not None:
            groups = compact_groups(
                self.unit, rows := np.arange(len(self.positions)), -(-len(rows) // count)
            )
            return np.sort([each[len(each) // 2] for each in groups])
        return np.unique(np.abs(self.unit.T - np.linspace(0, 1, count)[:, None]).argmin(axis=1))


@dataclass(frozen=True, eq=False)
class Curve:
    name: str
    grids: tuple[Array, ...]  # each level's positions, (p,) or (p, k), in the order of its columns
    degrees: tuple[int, ...]  # of the spline through each level's values
    cells: Cells = field(default_factory=dict)  # of the top level's mesh, if a file gave them

    @classmethod
    def on_one_grid(cls, name: str, positions: Array, levels: int) -> "Curve":
        return cls(name, (positions,) * levels, (1,) * levels)

    @property
    def is_field(self) -> bool:
        return self.grids[-1].ndim == 2

    @property
    def axis(self) -> Axis:
        if self.is_field:
            return Axis("node", np.arange(len(self.grids[-1]), dtype=float), self.grids[-1])
        return Axis(self.name, self.grids[-1])

    @property
    def interpolated(self) -> list[int]:
        """The levels that have a grid of their own."""
        return [t for t, grid in enumerate(self.grids) if not np.array_equal(grid, self.grids[-1])]

    def with_best_degrees(self, sources: Sequence[GivenRuns]) -> "Curve":
        """Cubic for each exact level where that better restores every other position's values."""
        degrees = list(self.degrees)
        for t in [] if self.is_field else self.interpolated:
            y, order = sources[t].y[~sources[t].failed.any(axis=1)], self.grids[t].argsort()
            if len(order) < _FEWEST_FOR_CUBIC or sources[t].sd is not None or not len(y):
                continue
            grid, wanted = self._places(t)
            kept, held = order[::2], order[1:-1:2]
            changes = y - y.mean(axis=0)  # an error that all runs share does no harm
            trials = (spline(grid[kept], changes[:, kept], grid[held], k) for k in (1, 3))
            linear, cubic = (np.abs(each - changes[:, held]).sum() for each in trials)
            keeps_sign = y.min() < 0 or spline(grid, y, wanted, 3).min() > 0
            degrees[t] = 3 if cubic < linear and keeps_sign else 1
        return replace(self, degrees=tuple(degrees))

    def placed(self, t: int, given: GivenRuns) -> GivenRuns:
        """Some runs of level t on the top grid. They remember what they were on their own."""
        if t not in self.interpolated:
            return given
        samples = self.samples_of(given, t)
        if self.is_field:
            y, sd = on_positions(samples, self.grids[-1], given.label)
        else:
            y, sd = self.on_top_grid(t, given.y, given.sd)
        return replace(given, y=y, sd=sd, samples=samples)

    def samples_of(self, given: GivenRuns, t: int = -1) -> Samples:
        """Each run at its own positions, which are level t's unless it remembers others."""
        if given.samples is not None:
            return given.samples
        grid = self.grids[t]
        order, samples = np.arange(len(grid)) if self.is_field else grid.argsort(), []
        for i, y in enumerate(given.y):
            rows = order[~np.isnan(y[order])]
            own = grid if self.is_field and len(rows) == len(grid) else grid[rows]
            noise = None if given.sd is None else given.sd[i, rows]
            samples.append(Sampled(own, y[rows], noise) if len(rows) > 1 else None)
        return tuple(samples)

    def on_top_grid(self, t: int, y: Array, sd: Array | None) -> tuple[Array, Array | None]:
        """Some runs of level t. A value that failed takes with it those that lie next to it."""
        (grid, wanted), found = self._places(t), np.full((len(y), len(self.grids[-1])), np.nan)
        patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        for k, done in enumerate(patterns):
            if done.any():
                rows, is_lost = which.ravel() == k, spline(grid, 1.0 - done[None], wanted, 1) > 0
                values = spline(grid[done], y[rows][:, done], wanted, self.degrees[t])
                found[rows] = np.where(is_lost, np.nan, values)
        return found, None if sd is None else ~np.isnan(found) * spline(grid, sd, wanted, 1)

    def shortfalls(self) -> Iterator[int]:
        """The levels whose grid stops short of the top level's by more than one of its steps."""
        for t in [] if self.is_field else self.interpolated:
            grid, wanted = map(np.sort, self._places(t))
            if wanted[0] < 2 * grid[0] - grid[1] or wanted[-1] > 2 * grid[-1] - grid[-2]:
                yield t

    def _places(self, t: int) -> tuple[Array, Array]:
        grid, wanted = self.grids[t], self.grids[-1]
        if Axis(self.name, grid).is_logarithmic and wanted.min() > 0:
            return np.log(grid), np.log(wanted)
        return grid, wanted
