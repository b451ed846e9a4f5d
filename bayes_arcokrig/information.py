"""The posterior under the reference and Jeffreys priors, kept right in both tails.

At long ranges R ≈ 11ᵀ, and rounding in R acts as a nugget that makes false modes. So R is never
formed: R − 11ᵀ is rotated to a basis T whose first n − q vectors are contrasts (orthogonal to X),
and 11ᵀ is added back where it belongs. The leading block K of TᵀRT gives the likelihood, since
|R||XᵀR⁻¹X| ∝ |K|. With TᵀRT = LLᵀ, the information is the Gram matrix of the identity and the
matrices L⁻¹Tᵀ(∂R/∂θ)TL⁻ᵀ, cut to the contrasts for the reference prior.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.gls import BLOCK, Pairs, correlate, jitter, packed_positions
from bayes_arcokrig.kernels import Kernel
from bayes_arcokrig.priors import Objective
from bayes_arcokrig.regression import Regression

# With u below this for every pair, R − 1 is built through expm1.
_LONG_RANGE = 0.3
# The density is reported only while rounding is below this share of what it is computed from.
_TRUSTED = 0.1


class ObjectiveDensity:
    """log π(θ | y) of one output, or -inf where float64 cannot tell what it is."""

    def __init__(
        self, pairs: Pairs, regression: Regression, kernel: Kernel, prior: Objective
    ) -> None:
        self.pairs, self.kernel, self.prior = pairs, kernel, prior
        n, q = pairs.n, regression.q
        self.contrasts = n - q
        self.size = self.contrasts if prior.restricted else n
        self.dof = self.contrasts + q * prior.joint
        complete = np.linalg.qr(regression.rows[:q].T, mode="complete")[0]
        self.basis = np.roll(complete, -q, axis=1)[:, : self.size].copy("F")  # T
        self.y = regression.rows[q] @ self.basis
        ones = self.basis.sum(axis=0)
        if np.abs(ones[: self.contrasts]).max() < 1e-10:
            ones[: self.contrasts] = 0  # X holds a constant, so this is exact
        self.ones = np.outer(ones, ones)

    @cached_property
    def _layout(self) -> tuple[Array, Index]:
        return self.pairs.distance(), packed_positions(self.pairs.n)

    def __call__(self, rate: Array, nugget: Array | None) -> Array:
        distance, positions = self._layout
        prepared = self.pairs.prepared(self.kernel)
        deficit = correlate(self.kernel, prepared, rate) - 1
        error = np.full(len(rate), EPS)
        long = (rate * np.ptp(self.pairs.z, axis=0)).max(axis=1) < _LONG_RANGE
        if long.any():
            logs = self.kernel.log_correlation(rate[long, :, None] * distance)
            deficit[long] = np.expm1(logs.sum(axis=1))
            error[long] = -EPS * deficit[long].min(axis=1)
        error += self.kernel._error_at_zero + EPS * self.ones[: self.contrasts].max()
        rotated = self.basis.T @ deficit.take(positions, axis=1) @ self.basis + self.ones
        if nugget is not None:
            rotated += nugget[:, None, None] * np.eye(self.size)

        result, noise = np.full(len(rate), -np.inf), np.full(len(rate), np.inf)
        halves = np.empty((len(rate), self.size, self.pairs.n))  # L⁻¹Tᵀ
        for k, matrix in enumerate(rotated):
            chol, failed = lapack.dpotrf(matrix.T, 1, 1, 1)
            if not failed:
                # The rounding of an entry over the smallest eigenvalue, by LAPACK's estimate.
                noise[k] = error[k] / max(lapack.dpocon(chol, 1.0, "L")[0], 1e-300)
                result[k] = self._likelihood(chol)
                halves[k] = blas.dtrsm(1.0, chol, self.basis, 1, 1, 1).T
        # Prediction works with R itself, so it cannot follow to where R − 11ᵀ is mere jitter.
        if nugget is None:
            noise[-deficit.min(axis=1) < 100 * jitter(self.pairs.n)] = np.inf
        result[noise >= _TRUSTED] = -np.inf

        good, step = np.flatnonzero(noise < _TRUSTED), 1 + BLOCK // (positions.size * len(distance))
        for rows in (good[k : k + step] for k in range(0, len(good), step)):
            slopes = self.kernel._slopes(distance, prepared, rate[rows])
            slopes *= deficit[rows, None] + 1
            derivatives = slopes.take(positions, axis=2)
            result[rows] += _log_volume(halves[rows], derivatives, nugget is not None, noise[rows])
        return result if nugget is None else result + np.log(nugget)

    def _likelihood(self, chol: Array) -> float:
        m = self.contrasts
        white, logs = blas.dtrsv(chol, self.y, lower=1)[:m], np.log(chol.diagonal())
        # Jeffreys 2's factor |XᵀR⁻¹X|^½ is ∝ (|K| / |R|)^½.
        return -logs[: None if self.prior.joint else m].sum() - self.dof / 2 * np.log(white @ white)


def _log_volume(half: Array, derivatives: Array, nugget: bool, noise: Array) -> Array:
    """½ log|I| from L⁻¹Tᵀ, (B, m, n), and ∂R/∂ξ, (B, d, n, n); -inf where it drowns in noise."""
    (count, d, n, _), m = derivatives.shape, half.shape[1]
    terms, right = np.empty((count, d + nugget + 1, m, m)), half.mT.copy()
    partial = (derivatives.reshape(count, -1, n) @ right).reshape(count, d, n, m)
    np.matmul(half[:, None], partial, out=terms[:, :d])
    if nugget:
        terms[:, d] = half @ right
    terms[:, -1] = np.eye(m)
    flat = terms.reshape(count, -1, m * m)
    gram = flat @ flat.mT
    lengths = np.sqrt(gram.diagonal(0, 1, 2))
    vanishes = lengths.min(axis=1) < 1e-130  # ∂R/∂θ underflows at short ranges
    lengths[vanishes] = 1
    singular = np.sqrt(np.abs(np.linalg.eigvalsh(gram / lengths[:, None] / lengths[..., None])))
    # Where the Gram matrix has lost the digits that tell the terms apart, go back to the terms.
    if (close := (singular.min(axis=1) < 1e-5) & ~vanishes).any():
        singular[close] = np.linalg.svd(flat[close].mT / lengths[close, None], compute_uv=False)
    drowned = vanishes | (singular.min(axis=1) * _TRUSTED < noise + n * EPS)
    return np.where(drowned, -np.inf, np.log(lengths * singular).sum(axis=1))
