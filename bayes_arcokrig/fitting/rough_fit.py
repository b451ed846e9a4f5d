"""Kriging under the likeliest of a few fixed kernels: a hint for the price of least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array
from bayes_arcokrig.algebra.least_squares import least_squares
from bayes_arcokrig.covariance.kernels import matern52

# Each kernel's range, over the diagonal of the runs' box, and its nugget.
_RANGES, _NUGGETS = np.transpose([(0.2, 1e-4), (0.7, 1e-7), (3, 1e-9), (0.7, 1e-2), (1, 1)])


class RoughKriging:
    """Some runs at standardised inputs z, with a Cholesky factor for each kernel."""

    def __init__(self, z: Array) -> None:
        self.z = z
        noise = _NUGGETS[:, None, None] * np.eye(len(z))
        self.factors = np.linalg.cholesky(self.correlations(z, _RANGES[:, None, None]) + noise)
        self.whiteners = np.array([linalg.lapack.dtrtri(v, lower=1)[0] for v in self.factors])

    def correlations(self, z: Array, ranges: Array) -> Array:
        return matern52(cdist(z, self.z) / (ranges * np.sqrt(z.shape[1])))

    def fit(self, y: Array, terms: Array) -> "RoughFit":
        """Values (n,), whose trend is a constant and some `terms` (n, k)."""
        basis = _with_constant(terms)
        # An orthonormal basis gives the same evidence in any units, and drops repeated terms.
        lengths = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        left, sizes, right = np.linalg.svd(basis / lengths, full_matrices=False)
        kept = sizes > ARITHMETIC_ERROR**0.5 * sizes[0]
        gls = least_squares(np.vstack([left.T[kept], y]) @ self.whiteners.mT)
        dof = len(y) - int(kept.sum())
        s2 = np.maximum(gls.s2, ARITHMETIC_ERROR**2 * (y @ y) + np.finfo(float).tiny)
        half_log_dets = np.log(self.factors.diagonal(0, 1, 2)).sum(axis=1) + gls.half_log_det
        k = int((evidence := -half_log_dets - dof / 2 * np.log(s2)).argmax())
        rotated = np.linalg.solve(gls.triangle[k], gls.projection[k])
        whitener = self.whiteners[k]
        return RoughFit(
            runs=self,
            kernel=k,
            log_evidence=float(evidence[k]),
            dof=dof,
            coefficients=(rotated / sizes[kept]) @ right[kept] / lengths,
            weights=gls.residual[k] @ whitener,
            precisions=(whitener**2).sum(axis=0) - ((gls.basis[k] @ whitener) ** 2).sum(axis=0),
        )


@dataclass(frozen=True)
class RoughFit:
    runs: RoughKriging
    kernel: int
    log_evidence: float  # of the residual from the trend
    dof: int
    coefficients: Array  # of the constant and the terms
    weights: Array  # R⁻¹(y − X b̂), (n,)
    precisions: Array  # of each run given the others, times σ², (n,)

    def predict(self, z: Array, terms: Array) -> Array:
        correlations = self.runs.correlations(z, _RANGES[self.kernel])
        return _with_constant(terms) @ self.coefficients + correlations @ self.weights

    @property
    def errors(self) -> Array:
        """Each run less its prediction from the others. It is zero where they give none."""
        return self.weights / np.where(self.precisions > ARITHMETIC_ERROR, self.precisions, np.inf)


def _with_constant(terms: Array) -> Array:
    return np.column_stack([np.ones(len(terms)), terms])
