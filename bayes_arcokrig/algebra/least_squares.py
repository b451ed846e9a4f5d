"""Least squares on whitened rows. Vectors over the runs lie along the last axis."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array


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
