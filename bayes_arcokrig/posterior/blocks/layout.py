"""Which runs go together: in blocks for the likelihood, and in cells for prediction.

Nearness is measured with each input divided by a first estimate of its range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.points import Points

_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Shares:
    """The cells that predict each of m points, and their weights there, which sum to one."""

    cells: Index  # nearest first, and the last with no weight, (m, sharing + 1)
    weights: Array

    def by_cell(self) -> dict[int, tuple[Index, Array]]:
        """Each cell's points, and its weights at them."""
        point, place = np.nonzero(self.weights)
        order = np.argsort(cells := self.cells[point, place], kind="stable")
        used, starts = np.unique(cells[order], return_index=True)
        groups = np.split(order, starts[1:])
        weights = self.weights[point, place]
        return {int(c): (point[k], weights[k]) for c, k in zip(used, groups, strict=False)}


@dataclass(frozen=True, eq=False)
class Cells:
    centres: Array
    size: int  # each predicts from so many runs
    margin: float  # it has weight while its centre is no farther than the nearest by this much
    sharing: int  # up to so many share a point


@dataclass(frozen=True, eq=False)
class Arrangement:
    rates: Array  # the inverse ranges that define nearness, (d,)
    blocks: list[tuple[Index, int]]  # each one's rows, with its neighbours first, and their number
    cells: Cells | None  # with None, a prediction uses all the runs
    jitter: float


@dataclass(frozen=True, eq=False)
class Layout(Caching):
    """An arrangement, with its runs."""

    design: Design
    arrangement: Arrangement
    leading: Index  # runs that a crowd would hide; they come first, and every cell has them

    @property
    def blocks(self) -> list[tuple[Index, int]]:
        return self.arrangement.blocks

    @property
    def _cells(self) -> Cells:
        assert self.arrangement.cells
        return self.arrangement.cells

    @cached_property
    def designs(self) -> list[Design]:
        """Of the blocks. All candidates share them."""
        return [self.design.of_runs(rows) for rows, _ in self.blocks]

    @cached_property
    def counted(self) -> Index:
        """The runs whose density is in the likelihood, in the order of the blocks."""
        return np.concatenate([rows[first:] for rows, first in self.blocks])

    def shares(self, points: Points) -> Shares:
        u = points.embedded(self.arrangement.rates)
        starts = range(0, max(len(u), 1), _POINTS_AT_ONCE)
        parts = [self._shares(u[start : start + _POINTS_AT_ONCE]) for start in starts]
        return Shares(*map(np.concatenate, zip(*parts, strict=True)))

    def share_slopes(self, points: Points, shares: Shares) -> Array:
        """The derivatives of the weights in each input, (d, m, cells). Labels have none."""
        centres, margin, rates = self._cells.centres, self._cells.margin, self.arrangement.rates
        offsets = points.embedded(self.arrangement.rates)[:, None] - centres[shares.cells]
        distances = np.linalg.norm(offsets, axis=2)
        numeric = np.delete(np.arange(len(rates)), list(points.labels))
        directions = np.zeros((len(rates), *distances.shape))
        along = offsets[..., : len(numeric)] * rates[numeric]
        directions[numeric] = np.moveaxis(along, 2, 0) / np.where(distances > 0, distances, np.inf)
        behind, change = distances - distances[:, :1], directions - directions[..., :1]
        limit = _limit(behind, margin)
        ratio = np.minimum(behind, limit) / limit
        of_limit = change[..., -1:] * (limit < margin)
        raw = -4 * ratio * (1 - ratio**2) * (change - ratio * of_limit) / limit
        total = ((1 - ratio**2) ** 2).sum(axis=1, keepdims=True)
        return (raw - shares.weights * raw.sum(axis=2, keepdims=True)) / total

    def rows(self, cell: int) -> Index:
        """The runs that a cell predicts from: those where it has weight, and then the nearest."""
        if cell not in self._rows:
            [distances] = cdist(self._cells.centres[[cell]], self._runs)
            if cell in self._served:
                own = self._served[cell][0]
                distances[own] = -1 / (1 + distances[own])
            wanted = np.clip((distances < 0).sum(), self._cells.size, 2 * self._cells.size)
            self._rows[cell] = np.union1d(smallest(distances, int(wanted)), self.leading)
        return self._rows[cell]

    def _shares(self, u: Array) -> tuple[Index, Array]:
        """The weights are continuous: a cell's has reached zero when another takes its place."""
        distances, margin = cdist(u, self._cells.centres), self._cells.margin
        count = min(self._cells.sharing + 1, distances.shape[1])
        cells = np.argpartition(distances, range(count), axis=1)[:, :count]
        behind = np.take_along_axis(distances, cells, axis=1)
        behind -= behind[:, :1]
        limit = _limit(behind, margin)
        weights = (1 - (np.minimum(behind, limit) / limit) ** 2) ** 2
        return cells, weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _runs(self) -> Array:
        return self.design.runs.embedded(self.arrangement.rates)

    @cached_property
    def _served(self) -> dict[int, tuple[Index, Array]]:
        return self.shares(self.design.runs).by_cell()

    @cached_property
    def _rows(self) -> dict[int, Index]:
        return {}


def _limit(behind: Array, margin: float) -> Array:
    """How far behind the nearest centre another may be, and still have some weight."""
    return np.maximum(np.minimum(behind[:, -1:], margin), np.finfo(float).tiny)


def smallest(values: Array, count: int) -> Index:
    """Ties go to the earlier one, so that every machine picks the same."""
    if count >= len(values):
        return np.arange(len(values))
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return near[np.argsort(values[near], kind="stable")[:count]]
