"""Kriging in blocks, as a blend of the local experts'.

Locations and spreads are averaged with the cells' weights. The experts' errors are taken to be
independent, and enter with the weights' square roots, which keeps the variance that of the average
and the covariance positive definite.
"""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, group_blocks
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.blocks.experts import LocalExperts, in_turn
from bayes_arcokrig.posterior.exact.kriging import ExactKriging, gram
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE, Kriging


class BlendedKriging(Kriging):
    def __init__(self, experts: LocalExperts, draws: slice, sites: Sites) -> None:
        self._experts, self._draws, self.sites = experts, draws, sites

    @property
    def location(self) -> Array:
        return self.location_and_slope[0]

    @cached_property
    def location_and_slope(self) -> Array:
        """(2, K, p, m)."""
        total = np.zeros((2, len(self._experts.theta[self._draws]), *self.sites.base.shape))
        for kriging, points, weights in self.by_expert(with_factor=False):
            total[..., points] += weights * np.array([kriging.location, kriging.slope])
        return total

    def fill(self, out: Array, noise: bool) -> None:
        out[:] = 0
        for kriging, points, weights in self.by_expert(with_factor=len(out) > 1):
            kriging.fill(own := np.empty((*out.shape[:-1], len(points))), noise)
            out[..., points] += weights * own

    def covariance(self, other: Kriging, groups: int = 1) -> Array:
        assert isinstance(other, BlendedKriging)
        # A cell's points form no equal groups, so all pairs are formed, for a few groups at a time.
        rows, columns = (np.arange(len(each.sites)).reshape(groups, -1) for each in (self, other))
        step, parts = max(POINTS_AT_ONCE // rows.shape[1], 1), []
        for start in range(0, groups, step):
            here, there = self._at(rows[start : start + step]), other._at(columns[start:][:step])
            whole = here._with_all(here if other is self else there)
            parts.append(group_blocks(whole, min(step, groups - start)))
        return np.concatenate(parts, axis=2)

    def response(self) -> tuple[Array, Array]:
        return self.location_and_slope[1].sum(axis=0), np.empty((len(self.sites), 0))

    def by_expert(self, *, with_factor: bool) -> Iterator[tuple[ExactKriging, Index, Array]]:
        """Each expert's kriging at some of its points, those points, and its weights there."""
        for cell in in_turn(self._cells):
            points, weights = self._cells[cell]
            expert = self._experts.of_cell(cell, with_factor=with_factor)[self._draws]
            for start in range(0, len(points), POINTS_AT_ONCE):
                some = slice(start, start + POINTS_AT_ONCE)
                yield expert.predict(self.sites.at(points[some])), points[some], weights[some]

    @cached_property
    def _cells(self) -> dict[int, tuple[Index, Array]]:
        return self._experts.layout.points_by_cell(self.sites.points)

    def _at(self, points: Index) -> "BlendedKriging":
        return BlendedKriging(self._experts, self._draws, self.sites.at(points.ravel()))

    def _with_all(self, other: "BlendedKriging") -> Array:
        """`covariance` in one group."""
        carried = gram(*(each.location_and_slope[1][:, :, None] for each in (self, other)))
        total = np.array([np.zeros_like(carried), carried])
        for cell in in_turn(self._cells.keys() & other._cells.keys()):
            (rows, weights), (columns, other_weights) = self._cells[cell], other._cells[cell]
            expert = self._experts.of_cell(cell)[self._draws]
            here = expert.predict(self.sites.at(rows))
            there = here if other is self else expert.predict(other.sites.at(columns))
            local = here.covariance(there)
            local[1] -= gram(here.slope[:, :, None], there.slope[:, :, None])
            total[..., rows[:, None], columns] += np.sqrt(np.outer(weights, other_weights)) * local
        return total
