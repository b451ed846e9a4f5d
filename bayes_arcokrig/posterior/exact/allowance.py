"""The default model's allowance for being wrong: σ² is the larger of S²/ν and the mean square of
the standardised leave-one-out errors, (Qy)ᵢ² / Qᵢᵢ. Under a true model the two are alike."""

import numpy as np
from scipy.linalg import lapack

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.algebra.regression import LEAST_LEFT


def precisions(upper: Array) -> Array:
    """The diagonal of R⁻¹, (K, n), from Lᵀ."""
    inverses = np.array([lapack.dtrtri(each.T, 1)[0] for each in upper])
    return np.einsum("kij,kij->kj", inverses, inverses)


def leave_one_out_scale2(weights: Array, diagonal: Array, precision: Array) -> Array:
    """From Qy and the diagonals of Q and R⁻¹, each (..., n)."""
    usable = diagonal > LEAST_LEFT * precision
    squares = np.where(usable, weights**2 / np.where(usable, diagonal, 1), 0)
    return squares.sum(axis=-1) / np.maximum(usable.sum(axis=-1), 1)
