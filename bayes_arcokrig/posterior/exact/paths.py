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
    """It draws the prior at the runs once, and keeps what kriging makes of those draws."""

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
        self._coefficients = np.vecdot(factors.root, overlap[..., None, :]).swapaxes(0, 1)
        self._weights = factors.solve(left.reshape(1, -1, left.shape[-1]), transposed=True)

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
        e, f = below - sites.below.mean, self._coefficients.shape[-1]
        kriged = kriging.weigh(self._weights).reshape(e.shape)
        if kriging.along:
            prior = prior[..., :m] + (prior[..., m:] - prior[..., :m]) / sites.step * e
            kriged += (self._weights @ kriging.along.with_runs).reshape(e.shape) * e
        kriged += (self._coefficients @ sites.terms[:, :f]).swapaxes(0, 1)
        kriged += (self._coefficients @ sites.per_unit[:, :f]).swapaxes(0, 1) * e
        return kriging.location + kriging.slope * e + self._sigma * (prior - kriged)

    def noise_sd(self, sites: Sites) -> Array:
        noise = self._factors.covariance.noise(self._factors.theta, sites.points)
        return self._sigma * np.sqrt(noise)
