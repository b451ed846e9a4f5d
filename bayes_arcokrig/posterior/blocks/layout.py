"""Which runs go together: in blocks for the likelihood, and in cells for prediction.

Nearness is measured with each input divided by a first estimate of its range.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import STEP
from bayes_arcokrig.covariance.points import Points


@dataclass(frozen=True, eq=False)
class PredictionCells:
    centres: Array
    size: int  # the number of runs that each predicts from
    margin: float  # it has weight while its centre is no farther than the nearest by this much
    sharing: int  # the most cells that have weight at one point

    def weights(self, distances: Array) -> Array:
        """From each point's distances to its nearest cells, in order, (m, sharing + 1). They sum to
        one, and are continuous: a cell's has reached zero when another takes its place."""
        behind = distances - distances[:, :1]
        limit = np.minimum(behind[:, -1:], self.margin).clip(np.finfo(float).tiny)
        weights = (1 - (np.minimum(behind, limit) / limit) ** 2) ** 2
        return weights / weights.sum(axis=1)[:, None]


@dataclass(frozen=True, eq=False)
class BlockArrangement:
    rates: Array  # the inverse ranges that define nearness, (d,)
    blocks: list[tuple[Index, int]]  # each one's rows, with its neighbours first, and their number
    cells: PredictionCells | None  # with None, a prediction uses all the runs
    jitter: float


@dataclass(frozen=True, eq=False)
class BlockLayout(Caching):
    """An arrangement, with its runs."""

    design: Design
    arrangement: BlockArrangement
    leading: Index  # runs that a crowd would hide; they come first, and every cell has them

    @property
    def blocks(self) -> list[tuple[Index, int]]:
        return self.arrangement.blocks

    @property
    def cells(self) -> PredictionCells:
        assert self.arrangement.cells
        return self.arrangement.cells

    @cached_property
    def designs(self) -> list[Design]:
        """Each block's design, which all candidates share."""
        return [self.design.of_runs(rows) for rows, _ in self.blocks]

    @cached_property
    def counted(self) -> Index:
        """The runs whose density is in the likelihood, in the order of the blocks."""
        return np.concatenate([rows[first:] for rows, first in self.blocks])

    def points_by_cell(self, points: Points) -> dict[int, tuple[Index, Array]]:
        """For each cell that has weight at some of the points: those, and its weights there."""
        cells, weights = self._weights(points)
        point, place = np.nonzero(weights)
        cells, weights = cells[point, place], weights[point, place]
        return {cell: (point[k], weights[k]) for cell, k in _positions_by_value(cells).items()}

    def weight_slopes(self, cell: int, points: Points) -> Array:
        """The derivatives of a cell's weight in each input, (d, m). Labels have none."""
        m, d = points.z.shape
        steps = np.diag([STEP * (i not in points.labels) for i in range(d)])[:, None]
        z = np.array([points.z + steps, points.z - steps]).reshape(-1, d)
        cells, weights = self._weights(Points(z, np.zeros(len(z)), points.labels))
        up, down = (weights * (cells == cell)).sum(axis=1).reshape(2, d, m)
        return (up - down) / (2 * STEP)

    def rows(self, cell: int) -> Index:
        """The runs that a cell predicts from: those where it has weight, and then the nearest."""
        if cell not in self._rows:
            [distances] = cdist(self.cells.centres[[cell]], self._runs)
            if cell in self._served:
                own = self._served[cell][0]
                distances[own] = -1 / (1 + distances[own])
            wanted = np.clip((distances < 0).sum(), self.cells.size, 2 * self.cells.size)
            self._rows[cell] = np.union1d(smallest(distances, int(wanted)), self.leading)
        return self._rows[cell]

    def _weights(self, points: Points) -> tuple[Index, Array]:
        """Each point's nearest cells, and their weights: (m, sharing + 1)."""
        count = min(self.cells.sharing + 1, len(self.cells.centres))
        distances, cells = self._tree.query(points.embedded(self.arrangement.rates), count)
        return cells, self.cells.weights(distances)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.cells.centres)

    @cached_property
    def _runs(self) -> Array:
        return self.design.runs.embedded(self.arrangement.rates)

    @cached_property
    def _served(self) -> dict[int, tuple[Index, Array]]:
        return self.points_by_cell(self.design.runs)

    @cached_property
    def _rows(self) -> dict[int, Index]:
        return {}


def _positions_by_value(values: Index) -> dict[int, Index]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def smallest(values: Array, count: int) -> Index:
    """Ties go to the earlier one, so that every machine picks the same."""
    if count >= len(values):
        return np.arange(len(values))
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return near[np.argsort(values[near], kind="stable")[:count]]
