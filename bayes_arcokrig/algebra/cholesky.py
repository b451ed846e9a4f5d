"""The one place where a covariance is factorised.

Symmetric matrices are held packed, as the n(n + 1)/2 entries of one triangle.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.algebra import lapack_calls

T = TypeVar("T")

# The jitter grows tenfold this many times, to about the size of the diagonal, before giving up.
_MOST_RAISES = 13
_LEAST_JITTER = 1e-11  # of a stack, as a share of each variance


def cholesky(packed: Array, n: int) -> Array | None:
    """The lower factor L in Fortran order, with zeros above it, or
    None if the matrix is not positive definite."""
    return lapack_calls.factorise(packed, np.zeros((n, n), order="F"))


def cholesky_of_square(matrix: Array) -> Array | None:
    """`cholesky` of a full matrix, which it may overwrite."""
    chol, failed = lapack.dpotrf(matrix.T, 1, 1, 1)
    return None if failed else chol


def pivoted(matrix: Array, tolerance: float) -> tuple[Array, Index]:
    """For a matrix that may be singular: L, (n, rank), and the order of its rows. It stops when no
    variance above the `tolerance` is left, but always takes one that is positive."""
    chol, order, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, lower=1)
    return np.tril(chol[:, :rank]), order - 1


def with_enough_jitter(attempt: Callable[[float], T | None]) -> T:
    """A prediction must exist even at a θ where the usual jitter is too little. `attempt(k)` adds
    k times the usual jitter, and gives None if it fails."""
    for raises in range(_MOST_RAISES):
        if (result := attempt((10**raises - 1) * 10 / 9)) is not None:
            return result
    raise FloatingPointError(
        "The covariance of the runs is not positive definite. If the kernel is your own, check "
        "that it is a valid correlation function."
    )


def solve_rows(chol: Array, rows: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ (or L⁻ᵀ) applied to each row of (c, n)."""
    return blas.dtrsm(1.0, chol, rows.T, 0, 1, int(transposed)).T


def whiten(
    packed: Array, rows: Array, first: int = 0, kept: list[Array | None] | None = None
) -> tuple[Array, Array]:
    """Return ½ log|R| of the runs from `first` on, given those before them, (B,), and L⁻¹ applied
    to `rows`, (B, c, n). Both are NaN where R fails. Each L, or None, is added to any list `kept`.
    """
    count, _, n = rows.shape
    pivots, white = np.full((count, n), np.nan), np.full(rows.shape, np.nan)
    space = np.empty((n, n), order="F")  # only its lower triangle is read
    for k in range(count):
        if kept is None:
            chol = lapack_calls.factorise(packed[k], space)
        else:
            kept.append(chol := cholesky(packed[k], n))
        if chol is not None:
            pivots[k], white[k] = chol.diagonal(), solve_rows(chol, rows[k])
    return np.log(pivots[:, first:]).sum(axis=1), white


def of_stack(matrices: Array) -> Array:
    """The lower factors of many small covariances (..., n, n), with jitter only for those that
    rounding has left short of positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        if matrices.size > matrices.shape[-1] ** 2:
            halves = np.array_split(matrices.reshape(-1, *matrices.shape[-2:]), 2)
            return np.concatenate([*map(of_stack, halves)]).reshape(matrices.shape)
    matrix = matrices.reshape(matrices.shape[-2:])
    unit = _LEAST_JITTER * np.diag(np.abs(matrix.diagonal()) + np.finfo(float).tiny)
    found = with_enough_jitter(lambda more: cholesky_of_square(matrix + (1 + more) * unit))
    return found.reshape(matrices.shape)
