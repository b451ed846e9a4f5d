"""What prediction needs of a batch of draws, from one factorisation each."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.gls import cholesky, jitter, least_squares, solve_rows
from bayes_arcokrig.kernels import Kernel
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.options import Candidate
from bayes_arcokrig.posterior import Density


@dataclass(frozen=True)
class Factors:
    """K draws of one candidate, for p outputs, in the units of the reduced regression.

    The first f of the q coefficients are integrated out: all of them, or on a latent level
    the trend's.
    """

    kernel: Kernel
    rate: Array  # inverse ranges, (K, d)
    nugget: Array  # (K,)
    upper: Array  # Lᵀ, so that upper[k].T is L in Fortran order, (K, n, n)
    basis: Array  # orthonormal rows that span L⁻¹X, (K, p, f, n)
    root: Array  # (XᵀR⁻¹X)⁻¹ = root rootᵀ, (K, p, f, f)
    coefficients: Array  # ĉ, (K, p, q)
    weights: Array  # R⁻¹(y − X ĉ), (K, p, n)
    scale2: Array  # S²/ν, or σ² on a latent level, (K, p)

    def __len__(self) -> int:
        return len(self.rate)

    def __getitem__(self, draws: slice) -> "Factors":
        kernel, *arrays = vars(self).values()
        return Factors(kernel, *(array[draws] for array in arrays))


def factorise(model: LevelModel, candidate: Candidate, theta: Array) -> Factors:
    density, regression, latent = Density.of(model, candidate), model.regression, model.latent
    rate, nugget, extra = density.split(theta[:, : density.dim])
    count, n = len(theta), model.pairs.n
    packed = model.pairs.correlation(candidate.kernel, rate, nugget)
    if latent:
        sigma2, given, _ = latent.unpack(packed, extra)
        packed, white = latent.widen(packed, sigma2, given), latent.rows(given)
    else:
        white = regression.rows[None].repeat(count, axis=0)
    upper = np.empty((count, n, n))
    for k in range(count):
        upper[k] = _cholesky_regardless(packed[k], model).T
        white[k] = solve_rows(upper[k].T, white[k])

    gls = least_squares(white[:, None]) if latent else regression.fit(white)
    root = np.linalg.inv(gls.triangle)
    coefficients = (root @ gls.projection[..., None])[..., 0]
    if latent:
        coefficients, scale2 = np.dstack([coefficients, given[:, None]]), sigma2[:, None]
    else:
        scale2 = gls.s2 / model.dof
    weights = [
        solve_rows(u.T, r, transposed=True) for u, r in zip(upper, gls.residual, strict=True)
    ]
    parts = gls.basis.copy(), root, coefficients, np.array(weights), scale2
    return Factors(candidate.kernel, rate, nugget, upper, *parts)


def _cholesky_regardless(packed: Array, model: LevelModel) -> Array:
    """A prediction must exist even at ranges where the usual jitter is too little."""
    for power in range(1, 14):
        if (chol := cholesky(packed, model.pairs.n)) is not None:
            return chol
        packed[model.pairs.diagonal] *= 1 + 10**power * jitter(model.pairs.n)
    raise FloatingPointError(
        f"{model.level.label}: the correlation matrix is not positive definite."
    )
