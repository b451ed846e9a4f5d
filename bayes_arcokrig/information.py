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
from bayes_arcokrig.gls import Pairs, correlate, packed_positions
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
        self.basis = np.roll(complete, -q, axis=1)[:, : self.size].copy()  # T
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

        result = np.full(len(rate), -np.inf)
        for k, matrix in enumerate(rotated):
            chol, failed = lapack.dpotrf(matrix.T, 1, 1, 1)
            if failed:
                continue
            # The rounding of an entry over the smallest eigenvalue, by LAPACK's estimate.
            noise = error[k] / max(lapack.dpocon(chol, 1.0, "L")[0], 1e-300)
            if noise < _TRUSTED:
                slopes = self.kernel._slopes(distance, prepared, rate[k, None])[0]
                slopes *= deficit[k] + 1
                result[k] = self._likelihood(chol) + self._prior(
                    chol, slopes.take(positions, axis=1), nugget is not None, noise
                )
        return result if nugget is None else result + np.log(nugget)

    def _likelihood(self, chol: Array) -> float:
        m = self.contrasts
        white, logs = blas.dtrsv(chol, self.y, lower=1)[:m], np.log(chol.diagonal())
        # Jeffreys 2's factor |XᵀR⁻¹X|^½ is ∝ (|K| / |R|)^½.
        return -logs[: None if self.prior.joint else m].sum() - self.dof / 2 * np.log(white @ white)

    def _prior(self, chol: Array, derivatives: Array, nugget: bool, noise: float) -> float:
        (d, n, _), m = derivatives.shape, self.size
        half = blas.dtrsm(1.0, chol, self.basis, 1, 1, 1)  # T L⁻ᵀ
        terms = np.empty((d + nugget + 1, m, m))
        np.matmul(half.T, (derivatives.reshape(-1, n) @ half).reshape(d, n, m), out=terms[:d])
        if nugget:
            terms[d] = half.T @ half
        terms[-1] = np.eye(m)
        flat = terms.reshape(len(terms), -1)
        gram = flat @ flat.T
        lengths = np.sqrt(gram.diagonal())
        if lengths.min() < 1e-130:  # ∂R/∂θ underflows at short ranges
            return -np.inf
        squares = np.linalg.eigvalsh(gram / lengths / lengths[:, None])
        if squares[0] > 1e-10:
            singular = np.sqrt(squares)
        else:  # the Gram matrix has lost the digits that tell the terms apart
            singular = np.linalg.svd(flat.T / lengths, compute_uv=False)
        if singular.min() * _TRUSTED < noise + n * EPS:
            return -np.inf
        return np.log(lengths).sum() + np.log(singular).sum()
