"""A level that predicts in cells, at a traced point. It looks its nearest experts up in tables."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array, pair_ends, squared_distances
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.covariance.points import Block, Points
from bayes_arcokrig.export import tracing
from bayes_arcokrig.posterior.blocks.solution import BlockSolution
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.exact.kriging import ExactKriging, gram
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Kriging
from bayes_arcokrig.runs.arrays import LARGEST


class TracedCells(Kriging):
    """For one draw. Cells with fewer runs than the largest are padded with some that count for
    nothing."""

    def __init__(self, solution: Any, sites: Sites) -> None:
        self._solution: BlockSolution = solution
        self.sites, self._layout = sites, self._solution.experts.layout

    @cached_property
    def location(self) -> Array:
        location: Any = sum(weight * kriging.location for weight, kriging in self._experts)
        return location

    def fill(self, out: Array, noise: bool) -> None:
        for weight, kriging in self._experts:
            kriging.fill(own := np.zeros_like(out), noise)
            out += weight * own

    def covariance(self, other: Kriging, groups: int = 1) -> Array:
        """With itself, or with the same draw at the runs of a level above, as `BlendedKriging`."""
        carried = np.multiply(*pair_ends(self.response()[0], other.response()[0]))
        total = np.stack([np.zeros_like(carried), carried])
        for weight, here in self._experts:
            other_weights, there = (weight, here) if other is self else self._at_runs(other, here)
            local = here.covariance(there)
            local[1] -= gram(here.slope[:, :, None], there.slope[:, :, None])
            total += np.sqrt(weight * other_weights) * local
        return total

    def _at_runs(self, other: Any, here: Any) -> tuple[Array, ExactKriging]:
        """The weights of an expert at some real sites, and its kriging there."""
        weights, found = np.zeros((len(self._rows), len(other.sites))), []
        for cell, (rows, own) in self._layout.points_by_cell(other.sites.points).items():
            weights[cell, rows] = own
        for cell in range(len(self._rows)):
            found.append(ExactKriging(self._factors(cell, with_factor=True), other.sites).v.mT)
        there = ExactKriging(here.factors, other.sites)
        there.v = tracing.lookup(_padded(found), here.factors.cell).mT
        return tracing.lookup(weights, here.factors.cell), there

    def response(self) -> tuple[Array, Array]:
        slope: Any = sum(weight * kriging.slope for weight, kriging in self._experts)
        return slope[0], np.empty((len(self.sites), 0))

    @cached_property
    def triangles(self) -> Array:
        """Each cell's Cholesky factor, (cells, n, n)."""
        found = np.tile(LARGEST * np.eye(self._rows.shape[1]), (len(self._rows), 1, 1))
        for own, cell in zip(found, range(len(found)), strict=True):
            [upper] = self._factors(cell, with_factor=True).upper
            own[: len(upper), : len(upper)] = np.tril(upper.T)
        return found

    @cached_property
    def _rows(self) -> Array:
        cells = self._layout.cells
        return _padded([self._layout.rows(cell) for cell in range(len(cells.centres))])

    def _factors(self, cell: int, *, with_factor: bool = False) -> Factors:
        return self._solution.experts.of_cell(cell, with_factor=with_factor).factors[
            self._solution.draws
        ]

    @cached_property
    def _experts(self) -> list[tuple[Any, ExactKriging]]:
        """The nearest cells' weights and krigings."""
        cells = self._layout.cells
        runs, count = self._layout.design.runs, len(cells.centres)
        point = self.sites.points.embedded(self._layout.arrangement.rates)
        [squares], nearest, distances = squared_distances(point, cells.centres), [], []
        for _ in range(min(cells.sharing + 1, count)):
            distances.append(np.sqrt(least := squares.min(axis=0)))
            nearest.append(np.where(squares == least, np.arange(count), count - 1).min(axis=0))
            squares = np.where(np.arange(count) == nearest[-1], LARGEST, squares)
        [weights], found = cells.weights(np.stack(distances)[None]), []
        factors = [*map(self._factors, range(count))]
        tables = {
            "weights": _padded([each.weights for each in factors]),
            "scale2": np.array([each.scale2 for each in factors]),
        }
        for cell, weight in zip(nearest, weights, strict=True):
            rows = tracing.lookup(self._rows, cell)
            points = Points(
                tracing.lookup(runs.z, rows), tracing.lookup(runs.below, rows), runs.labels
            )
            own = {each.name: getattr(factors[0], each.name) for each in fields(Factors)}
            own |= {name: tracing.lookup(table, cell) for name, table in tables.items()}
            own["basis"] = np.empty((*factors[0].basis.shape[:-1], len(points)))
            expert = _Expert(**own, cells=self, cell=cell, runs=points)
            found.append((weight, ExactKriging(expert, self.sites)))
        return found[:-1] if len(found) > 1 else found  # the farthest has no weight


@dataclass(frozen=True)
class _Expert(Factors):
    cells: TracedCells
    cell: Any
    runs: Points

    def against_runs(self, sites: Sites) -> Block:
        return sites.against(self.runs)

    def whiten(self, columns: Array) -> Array:
        return tracing.solve(self.cells.triangles, self.cell, columns)


def _padded(arrays: list[Array]) -> Array:
    """Stacked, with zeros at the end of their last axes."""
    result = np.zeros((len(arrays), *arrays[0].shape[:-1], max(v.shape[-1] for v in arrays)))
    for row, own in zip(result, arrays, strict=True):
        row[..., : own.shape[-1]] = own
    return result
