"""One Cholesky factorisation for each θ of a batch, and least squares on top of it.

Symmetric matrices are held packed, as the n(n + 1)/2 entries of one triangle. Vectors over the
runs lie along the last axis.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import blas

from bayes_arcokrig import _lapack
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.covariance.points import packed_positions

# What one core gets through in a microsecond: n³ of a factorisation, and n² of copying.
_FLOPS_RATE, _COPY_RATE = 9e4, 1e3
# Up to this order, one call for the whole batch beats a Python loop over LAPACK.
_SMALL = 40


def cholesky_cost(n: int) -> float:
    """Roughly the microseconds of one factorisation, with the copying around it."""
    return n**3 / _FLOPS_RATE + n**2 / _COPY_RATE


def cholesky(packed: Array, n: int) -> Array | None:
    """The lower factor L in Fortran order, with zeros above it, or
    None if the matrix is not positive definite."""
    return _lapack.factorise(packed, np.zeros((n, n), order="F"))


def solve_rows(chol: Array, rows: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ (or L⁻ᵀ) applied to each row of (c, n)."""
    return blas.dtrsm(1.0, chol, rows.T, 0, 1, int(transposed)).T


def whiten(packed: Array, rows: Array, first: int = 0) -> tuple[Array, Array]:
    """½ log|R|, (B,), and L⁻¹ applied to `rows`, (B, c, n). Both are NaN where R fails.

    They are those of the runs from `first` on, given the runs before them.
    """
    count, c, n = rows.shape
    if n + c <= _SMALL:
        # The factor of [[R, Zᵀ], [Z, ∞]] has Z L⁻ᵀ as its lower left block.
        corner = np.broadcast_to([0.0, 1e200], (count, 2))
        entries = np.concatenate([packed, rows.reshape(count, -1), corner], axis=1)
        try:
            factor = np.linalg.cholesky(entries.take(_bordered(n, c), axis=1))
            return np.log(factor.diagonal(0, 1, 2)[:, first:n]).sum(axis=1), factor[:, n:, first:n]
        except np.linalg.LinAlgError:
            pass  # one failure spoils the batch: find it below
    pivots, white = np.full((count, n), np.nan), np.full(rows.shape, np.nan)
    space = np.zeros((n, n), order="F")
    for k in range(count):
        if (chol := _lapack.factorise(packed[k], space)) is not None:
            pivots[k], white[k] = chol.diagonal(), solve_rows(chol, rows[k])
    return np.log(pivots[:, first:]).sum(axis=1), white[..., first:]


@cache
def _bordered(n: int, c: int) -> Index:
    size = n * (n + 1) // 2
    positions = np.full((n + c, n + c), size + c * n)
    positions[:n, :n] = packed_positions(n)
    positions[n:, :n] = size + np.arange(c * n).reshape(c, n)
    positions[n:, n:] += np.eye(c, dtype=int)
    return positions


@dataclass(frozen=True)
class Gls:
    """Least squares of whitened y on whitened X = basisᵀ · triangle, for any leading axes."""

    basis: Array  # orthonormal rows, (..., q, n)
    triangle: Array  # upper, (..., q, q)
    projection: Array  # of y on the basis, (..., q)
    residual: Array  # L⁻¹(y − X b̂), (..., n)

    @property
    def s2(self) -> Array:
        # Not yᵀQy, which cancels when the fit is close.
        return np.vecdot(self.residual, self.residual)

    @property
    def half_log_det(self) -> Array:
        """½ log|XᵀR⁻¹X|."""
        return np.log(self.triangle.diagonal(0, -2, -1)).sum(axis=-1)


def least_squares(columns: Array) -> Gls:
    """Modified Gram–Schmidt on the rows [X; y], (..., q + 1, n), which it overwrites.

    A row of zeros stands for a term that is left out: its coefficient comes out as zero.
    """
    q = columns.shape[-2] - 1
    factor = np.zeros((*columns.shape[:-2], q, q + 1))
    for k in range(q):
        unit, rest = columns[..., k, None, :], columns[..., k + 1 :, :]
        norm = np.sqrt(np.vecdot(unit, unit))
        norm += norm == 0
        unit /= norm[..., None]
        overlap = np.vecdot(rest, unit)
        rest -= overlap[..., None] * unit
        factor[..., k, k, None], factor[..., k, k + 1 :] = norm, overlap
    return Gls(columns[..., :q, :], factor[..., :q], factor[..., q], columns[..., q, :])
