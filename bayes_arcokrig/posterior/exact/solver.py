"""The likelihood, from one Cholesky factorisation for each θ."""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.points import CACHE_SIZE
from bayes_arcokrig.posterior.exact.factors import factorise
from bayes_arcokrig.posterior.exact.solution import ExactSolution
from bayes_arcokrig.posterior.least_squares import cholesky_cost, whiten
from bayes_arcokrig.posterior.solver import Solution, Solver

# A smaller batch would spend its time reading the distances, which its members share.
_SMALLEST_BATCH = 4
# Microseconds of Python for one evaluation in a batch, and the pairs × inputs done in one.
_OVERHEAD, _KERNEL_RATE = 2, 8e3
# Of a difference in θ. It is long because a near-singular matrix makes the likelihood noisy.
_STEP = 0.01


class ExactSolver(Solver):
    @property
    def batch(self) -> int:
        n = self.covariance.design.pairs.n
        return max(_SMALLEST_BATCH, CACHE_SIZE // (n * (n + 1)))

    @property
    def cost(self) -> float:
        design = self.covariance.design
        n = design.pairs.n
        return _OVERHEAD + cholesky_cost(n) + n**2 * design.inputs / _KERNEL_RATE

    def log_likelihood(self, theta: Array) -> Array:
        matrix = self.covariance.at_runs(self.covariance.unpack(theta))
        rows = self.regression.rows_given(matrix.given.coefficients)
        half_log_det, white = whiten(matrix.packed, rows)
        gls = self.regression.fit(white)
        terms, n = gls.basis.shape[-2:]
        if matrix.given.variance is None:
            misfit = (n - terms) * np.log(gls.s2 + (self.powers == 0))
        else:
            sigma2 = matrix.given.variance[:, None]
            misfit = (n - terms) * np.log(sigma2) + gls.s2 / sigma2
        deviance = half_log_det[:, None] + gls.half_log_det + misfit / 2
        return matrix.log_prior - deviance @ self.powers

    def gradient(self, theta: Array) -> Array:
        """½ tr(W ∂R), with W = Σ power · (ν/S² · Qy yᵀQ − Q) over the outputs."""
        covariance = self.covariance
        factors, pairs = factorise(replace(self, cautious=False), theta), covariance.design.pairs
        share = np.sqrt(self.powers / np.where(factors.scale2 > 0, factors.scale2, 1))
        fit = share[..., None] * factors.weights
        terms = np.sqrt(self.powers)[:, None, None] * factors.solve(factors.basis, transposed=True)
        rows = np.hstack([fit, terms.reshape(len(theta), -1, pairs.n)])
        inverse = np.array([lapack.dpotri(upper.T, 1)[0].T for upper in factors.upper])
        weights = (rows.mT @ rows - self.powers.sum() * inverse)[:, *pairs.indices]
        weights[:, pairs.diagonal] /= 2  # the other entries stand for two
        smooth = covariance.values(factors.theta, pairs)[:, 0]
        blocks = covariance.derivatives(factors.theta, smooth)
        last = self._by_differences(theta, sum(block.shape[1] for block in blocks))
        weights += covariance.through_given(factors.theta, last)
        return np.hstack([*(np.vecdot(block, weights[:, None]) for block in blocks), last])

    def _by_differences(self, theta: Array, first: int) -> Array:
        """The gradient in the columns from `first` on."""
        steps = _STEP * np.eye(theta.shape[1])[first:]
        if not len(steps):
            return theta[:, :0]
        up, down = (
            np.array([self.log_likelihood(row + s) for row in theta]) for s in (steps, -steps)
        )
        return (up - down) / (2 * _STEP)

    def at(self, theta: Array) -> Solution:
        return ExactSolution(factorise(self, theta))
