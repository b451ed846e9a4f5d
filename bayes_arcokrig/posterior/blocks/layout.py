"""Which runs go together: in blocks for the likelihood, and in cells for prediction.

Nearness is measured with each input divided by a first estimate of its range.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._spacing import compact_groups
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.points import Points

# A block has up to so many runs, and with its neighbours so many. Saved fits rely on this module's
# constants, and on its random order.
_BLOCK, _WITH_NEIGHBOURS = 48, 144
# So many blocks pin θ down at any size. With many inputs there are fewer, up to this many blocks ×
# inputs, which bounds the memory of their distances.
_MOST_BLOCKS, _BLOCKS_TIMES_INPUTS = 50, 1500
# A cell predicts from the most runs when the level has up to so many, and from fewer as it grows,
# down to the least. That keeps a sweep over all the cells short.
LARGEST_CELL, _SMALLEST_CELL, _FEW_RUNS = 1024, 512, 4000
# It has so many times as many of those as it has runs of its own, to keep its edges well inside.
_OVERLAP = 6
# Up to so many cells share a point. Each does so while its centre is no farther than the nearest by
# more than this share of a typical cell's radius.
_SHARING, _MARGIN = 3, 0.35
_POINTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Shares:
    """The cells that predict each of m points, and their weights there, which sum to one."""

    cells: Index  # nearest first, and the last with no weight, (m, _SHARING + 1)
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
class Layout(Caching):
    design: Design  # of all the runs
    rates: Array  # the inverse ranges that define nearness, (d,)
    leading: Index  # runs that a crowd would hide; they come first, and every cell has them

    def coordinates(self, points: Points) -> Array:
        """Each label has an axis of its own, so that any two are equally far apart."""
        numeric = np.delete(points.z * self.rates, list(points.labels), axis=1)
        labels = [
            (points.z[:, [i]] == np.arange(count)) * self.rates[i] / np.sqrt(2)
            for i, count in points.labels.items()
        ]
        return np.hstack([numeric, *labels])

    @cached_property
    def blocks(self) -> list[tuple[Index, int]]:
        """Each one's rows, with its neighbours first, and the number of those.

        The runs come in random order, in stages that double in size, so the early blocks span the
        whole box and later ones are ever more compact. A block's neighbours are the nearest of the
        runs before it. The list is in random order too, but for the first block.
        """
        rng, u = np.random.RandomState(0), self._runs  # whose stream is the same in every NumPy
        order = rng.permutation(len(u))
        order = order[np.argsort(~np.isin(order, self.leading), kind="stable")]
        blocks, start = [order[:_WITH_NEIGHBOURS]], _WITH_NEIGHBOURS
        while start < len(u):
            stage = compact_groups(u, order[start : (start := 2 * start)], _BLOCK)
            blocks += [stage[k] for k in rng.permutation(len(stage))]
        order, ends = np.concatenate(blocks), np.cumsum([len(block) for block in blocks])
        count = min(_MOST_BLOCKS, _BLOCKS_TIMES_INPUTS // self.design.inputs)
        result = [(blocks[0], 0)]
        later = 1 + rng.permutation(len(blocks) - 1)
        for k in sorted(later, key=lambda k: not np.isin(blocks[k], self.leading).any())[
            : count - 1
        ]:
            earlier, wanted = order[: ends[k - 1]], _WITH_NEIGHBOURS - len(blocks[k])
            distances = cdist(u[blocks[k]].mean(axis=0, keepdims=True), u)[0, earlier]
            result.append((np.r_[earlier[_smallest(distances, wanted)], blocks[k]], wanted))
        return result

    @cached_property
    def designs(self) -> list[Design]:
        """Of the blocks. All candidates share them, and so their distances."""
        return [self.design.of_runs(rows) for rows, _ in self.blocks]

    @cached_property
    def counted(self) -> Index:
        """The runs whose density is in the likelihood, in the order of the blocks."""
        return np.concatenate([rows[first:] for rows, first in self.blocks])

    @property
    def cell_size(self) -> int:
        shrunk = LARGEST_CELL * (_FEW_RUNS / self.design.pairs.n) ** 0.5
        return int(np.clip(shrunk, _SMALLEST_CELL, LARGEST_CELL))

    @property
    def cells(self) -> int:
        return 1 if self.design.pairs.n <= LARGEST_CELL else len(self._centres[0])

    def shares(self, points: Points) -> Shares:
        u = self.coordinates(points)
        starts = range(0, max(len(u), 1), _POINTS_AT_ONCE)
        parts = [self._shares(u[start : start + _POINTS_AT_ONCE]) for start in starts]
        return Shares(*map(np.concatenate, zip(*parts, strict=True)))

    def share_slopes(self, points: Points, shares: Shares) -> Array:
        """The derivatives of the weights in each input, (d, m, cells). Labels have none."""
        centres, radius = self._centres
        offsets = self.coordinates(points)[:, None] - centres[shares.cells]
        distances = np.linalg.norm(offsets, axis=2)
        numeric = np.delete(np.arange(len(self.rates)), list(points.labels))
        directions = np.zeros((len(self.rates), *distances.shape))
        along = offsets[..., : len(numeric)] * self.rates[numeric]
        directions[numeric] = np.moveaxis(along, 2, 0) / np.where(distances > 0, distances, np.inf)
        behind, change = distances - distances[:, :1], directions - directions[..., :1]
        limit = _limit(behind, radius)
        ratio = np.minimum(behind, limit) / limit
        of_limit = change[..., -1:] * (limit < _MARGIN * radius)
        raw = -4 * ratio * (1 - ratio**2) * (change - ratio * of_limit) / limit
        total = ((1 - ratio**2) ** 2).sum(axis=1, keepdims=True)
        return (raw - shares.weights * raw.sum(axis=2, keepdims=True)) / total

    def rows(self, cell: int) -> Index:
        """The runs that a cell predicts from: those where it has weight, and then the nearest."""
        if cell not in self._rows:
            [distances] = cdist(self._centres[0][[cell]], self._runs)
            if cell in self._served:
                own = self._served[cell][0]
                distances[own] = -1 / (1 + distances[own])
            wanted = np.clip((distances < 0).sum(), self.cell_size, 2 * self.cell_size)
            self._rows[cell] = np.union1d(_smallest(distances, int(wanted)), self.leading)
        return self._rows[cell]

    def _shares(self, u: Array) -> tuple[Index, Array]:
        """The weights are continuous: a cell's has reached zero when another takes its place."""
        centres, radius = self._centres
        distances = cdist(u, centres)
        count = min(_SHARING + 1, len(centres))
        cells = np.argpartition(distances, range(count), axis=1)[:, :count]
        behind = np.take_along_axis(distances, cells, axis=1)
        behind -= behind[:, :1]
        limit = _limit(behind, radius)
        weights = (1 - (np.minimum(behind, limit) / limit) ** 2) ** 2
        return cells, weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def _runs(self) -> Array:
        return self.coordinates(self.design.runs)

    @cached_property
    def _centres(self) -> tuple[Array, float]:
        """And the radius of a typical cell."""
        u = self._runs
        groups = compact_groups(u, np.arange(len(u)), self.cell_size // _OVERLAP)
        radius = np.median([np.sqrt(u[rows].var(axis=0).sum()) for rows in groups])
        return np.unique([u[rows].mean(axis=0) for rows in groups], axis=0), float(radius)

    @cached_property
    def _served(self) -> dict[int, tuple[Index, Array]]:
        return self.shares(self.design.runs).by_cell()

    @cached_property
    def _rows(self) -> dict[int, Index]:
        return {}


def _limit(behind: Array, radius: float) -> Array:
    """How far behind the nearest centre another may be, and still have some weight."""
    return np.maximum(np.minimum(behind[:, -1:], _MARGIN * radius), np.finfo(float).tiny)


def _smallest(values: Array, count: int) -> Index:
    """Ties go to the earlier one, so that every machine picks the same."""
    if count >= len(values):
        return np.arange(len(values))
    near = np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])
    return near[np.argsort(values[near], kind="stable")[:count]]
