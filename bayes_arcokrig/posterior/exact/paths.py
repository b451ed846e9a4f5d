"""Posterior paths by Matheron's rule: the prediction, plus a draw from the prior, less what kriging
would make of that draw. The flat prior on the coefficients needs no draw, as its error cancels."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import SplitBlock
from bayes_arcokrig.covariance.points import Block, Points
from bayes_arcokrig.posterior.exact.factors import Factors, cholesky_regardless
from bayes_arcokrig.posterior.exact.kriging import ExactKriging
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import PathSampler, Residual
from bayes_arcokrig.posterior.variates import Variates


class ExactResidual(Residual):
    """The prior given its values at all the runs, whose matrix has the Cholesky factor `chol`."""

    def __init__(self, factors: Factors, chol: Array, points: Points) -> None:
        super().__init__(factors.covariance, factors.theta, points)
        # Not `split`, whose last digits take most of the time and are lost in a path's spread.
        self.with_runs = self.kernel.values(self.theta, Block(self.kernel.design.runs, points))
        self.v = blas.dtrsm(1.0, chol, self.with_runs[0].T, side=1, lower=1, trans_a=1).T

    @property
    def variance(self) -> Array:
        return self.prior - np.einsum("nm,nm->m", self.v, self.v)

    def covariance(self, other: Residual) -> Array:
        assert isinstance(other, ExactResidual)
        [prior] = self.kernel.values(self.theta, Block(self.points, other.points))
        return blas.dgemm(-1.0, other.v.T, self.v.T, 1.0, prior.T, trans_b=1, overwrite_c=1).T


class ExactPathSampler(PathSampler):
    """It draws the prior at the runs once. Each path then has kriging weights and coefficients of
    its own: the prediction's, less those of its draw."""

    def __init__(self, factors: Factors, errors: Array, variates: Variates) -> None:
        self._factors, self._chol, [basis] = factors, factors.upper[0].T, factors.basis
        stretch = variates.stretch(factors.solver.dof)
        self._sigma = np.sqrt(factors.user_scale2.T) * stretch[:, None, None]  # (paths, p, 1)
        self._white = white = np.ascontiguousarray(variates.normal("runs", len(self._chol)))
        if errors.size:  # the runs' matrix then holds the errors below, beside the level's own
            matrix = factors.covariance.matrix(factors.theta)[0]
            self._chol = cholesky_regardless(matrix, factors.covariance.design)
            at_runs = white @ self._chol.T + factors.sampled.loading * errors / self._sigma
            [white] = factors.solve(at_runs[None])
        overlap = np.vecdot(basis, white[..., None, :])  # (paths, p, f)
        left = white - (overlap[..., None, :] @ basis)[..., 0, :]
        spread, left = factors.regression.spread[:, None], self._sigma * left
        weights = spread * factors.weights - factors.solve(left[None], transposed=True)[0]
        self._weights = weights.reshape(1, -1, len(self._chol))
        # They multiply `Sites.regression`, whose last term is the least-squares prediction.
        own = np.ones((*overlap.shape[:2], factors.coefficients.shape[-1] + 1))
        own[..., :-1] = spread * factors.coefficients
        own[..., : overlap.shape[-1]] -= self._sigma * np.vecdot(
            factors.root, overlap[..., None, :]
        )
        self._coefficients = own.swapaxes(0, 1)

    def residual(self, points: Points) -> ExactResidual:
        return ExactResidual(self._factors, self._chol, points)

    def paths(self, sites: Sites, below: Array, draw: Callable[[Residual], Array]) -> Array:
        # A covariance that reads the level below is linear in it. So the prior is drawn at each
        # point twice, the second time one step higher.
        reads_below, m = self._factors.candidate.reads_below, len(sites)
        residual = self.residual(sites.with_raised if reads_below else sites.points)
        prior = draw(residual)
        prior += (self._white.reshape(-1, len(self._chol)) @ residual.v).reshape(prior.shape)
        kriging = ExactKriging(self._factors, sites, SplitBlock(residual.with_runs[..., :m]))
        location, slope = (self._coefficients @ sites.regression).swapaxes(1, 2)
        location += kriging.weigh(self._weights).reshape(below.shape)
        if kriging.along:
            slope += (self._weights @ kriging.along.with_runs).reshape(below.shape)
            slope += self._sigma * (prior[..., m:] - prior[..., :m]) / sites.step
        return location + slope * (below - sites.below.mean) + self._sigma * prior[..., :m]

    def noise_sd(self, sites: Sites) -> Array:
        noise = self._factors.covariance.noise(self._factors.theta, sites.points)
        return self._sigma * np.sqrt(noise)
