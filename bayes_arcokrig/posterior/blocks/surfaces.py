"""Paths as functions for a level in blocks, from its covariances with some centres."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import solve_triangular

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.algebra.cholesky import pivoted
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates

if TYPE_CHECKING:
    from bayes_arcokrig.posterior.blocks.solution import BlockSolution

# A centre is used while the others leave it this share of the largest variance among them.
_RESOLVED = 1e-6


class BlockSurfaces:
    """`Surfaces` whose draws share one covariance, since among so many runs they hardly differ."""

    def __init__(
        self, solution: "BlockSolution", centres: Sites, variates: Variates, rough: bool
    ) -> None:
        self._solution, self._centres, self._rough = solution, solution.predict(centres), rough
        dof = solution.experts.whole.dof
        # The experts give the covariances of a t, and paths are stretched from its scale.
        self._to_scale = (1 - 2 / dof) / len(solution)
        own = self._centres.covariance(self._centres, noise=False)[0] * self._to_scale
        # The experts' rounding counts as a noise at the centres, so that it is not magnified.
        own += np.eye(len(centres)) * solution.jitter_variance(centres.points)[:, None]
        self._roots = [pivoted(each, _RESOLVED * each.diagonal().max()) for each in own]
        self._normal = variates.normal(len(centres))
        self._stretch = variates.stretch(dof)[:, None, None]

    def __call__(self, sites: Sites, lower: Array, detail: Array) -> Array:
        solution, blend = self._solution, self._solution.predict(sites)
        blend.fill(numbers := np.empty((5, len(solution), *sites.base.shape)), noise=False)
        left = numbers[2].mean(axis=0)
        if not self._rough:
            left -= solution.roughness(sites.points)
        with_centres = self._centres.covariance(blend, noise=False)[0] * self._to_scale
        error = np.zeros(lower.shape)
        for j, (root, order) in enumerate(self._roots):
            if len(used := order[: root.shape[1]]):
                v = solve_triangular(root[: len(used)], with_centres[j, used], lower=True)
                error[:, j] = self._normal[:, j, used] @ v
                left[j] -= np.vecdot(v.T, v.T)
        return blend.through(lower) + self._stretch * (error + np.sqrt(left.clip(0)) * detail)
