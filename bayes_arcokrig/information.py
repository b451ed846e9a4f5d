"""The posterior under the reference and Jeffreys priors, kept right in both tails.

At long ranges R ≈ 11ᵀ, and rounding in R acts as a nugget that makes false modes. So R is never
formed: R − 11ᵀ is rotated to a basis T whose first n − q vectors are contrasts (orthogonal to X),
and 11ᵀ is added back where it belongs. The leading block K of TᵀRT gives the likelihood, since
|R||XᵀR⁻¹X| ∝ |K|. With TᵀRT = LLᵀ, the information is the Gram matrix of the identity and the
matrices L⁻¹Tᵀ(∂R/∂θ)TL⁻ᵀ, cut to the contrasts for the reference prior.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack, rq

from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.gls import Pairs, correlate, jitter, packed_positions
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
        self.dof = self.contrasts + q * prior.joint
        own, contrasts = np.split(np.linalg.qr(regression.rows[:q].T, mode="complete")[0], [q], 1)
        # The reference prior needs only the contrasts. Turned to a staircase behind q columns of
        # zeros, they make T and TL⁻ᵀ upper triangular, which halves the cost of products.
        self.skip = q * prior.restricted
        parts = (0 * own, rq(contrasts)[0]) if prior.restricted else (contrasts, own)
        self.basis = np.hstack(parts).copy("F")  # T
        self.y = (regression.rows[q] @ self.basis)[self.skip :]
        ones = self.basis.sum(axis=0)[self.skip :]
        if np.abs(ones[: self.contrasts]).max() < 1e-10:
            ones[: self.contrasts] = 0  # X holds a constant, so this is exact
        self.ones = np.outer(ones, ones)
        self.error = kernel._error_at_zero + EPS * self.ones[: self.contrasts].max()

    @cached_property
    def _layout(self) -> tuple[Array, Index]:
        return self.pairs.distance(), packed_positions(self.pairs.n)

    def __call__(self, rate: Array, nugget: Array | None) -> Array:
        (count, d), n = rate.shape, self.pairs.n
        deficit, error = self._deficit(rate)
        if nugget is None:
            # Prediction works with R itself, so it cannot follow to where R − 11ᵀ is mere jitter.
            error[-deficit.min(axis=1) < 100 * jitter(n)] = np.inf
        stack = np.empty((d + (nugget is not None) + 1, n, n))
        stack[-1] = np.diag(np.arange(n) >= self.skip)
        half = np.zeros((n, n), order="F")  # TL⁻ᵀ

        def whiten(k: int) -> tuple[float, float]:
            """Fill the stack for one θ, and give its likelihood and its terms' relative noise."""
            rotated = self._sandwich(self.basis, deficit[k : k + 1].take(self._layout[1], axis=1))
            matrix = rotated[0, self.skip :, self.skip :] + self.ones
            if nugget is not None:
                matrix.flat[:: len(matrix) + 1] += nugget[k]
            chol, failed = lapack.dpotrf(matrix.T, 1, 0, 1)
            if failed:
                return -np.inf, np.inf
            half[:, self.skip :] = blas.dtrsm(1.0, chol, self.basis[:, self.skip :], 1, 1, 1)
            self._derivatives(rate[k], deficit[k] + 1, half, stack[:-1])
            # The rounding of an entry over the smallest eigenvalue, which the trace bounds.
            return self._likelihood(chol), error[k] * np.vdot(half.T, half.T) + n * EPS

        flat, gram = stack.reshape(len(stack), -1), np.zeros((count, len(stack), len(stack)))
        result, noise = np.empty((2, count))
        for k in range(count):
            result[k], noise[k] = whiten(k)
            if noise[k] < _TRUSTED:
                for i, row in enumerate(flat):  # faster than one product, whose shape is poor
                    gram[k, i:, i] = flat[i:] @ row
        lengths = np.sqrt(gram.diagonal(0, 1, 2))
        lost = ~(lengths.min(axis=1) > 1e-130)  # as well, ∂R/∂θ underflows at short ranges
        lengths[lost], gram[lost] = 1, 0
        singular = np.abs(np.linalg.eigvalsh(gram / lengths[:, None] / lengths[..., None])) ** 0.5
        # Where the Gram matrix has lost the digits that tell the terms apart, go back to the terms.
        for k in np.flatnonzero((singular.min(axis=1) < 1e-5) & ~lost).tolist():
            whiten(k)
            singular[k] = np.linalg.svd(flat.T / lengths[k], compute_uv=False)
        result += np.log(lengths * singular).sum(axis=1)
        result[lost | (singular.min(axis=1) * _TRUSTED < noise)] = -np.inf
        return result if nugget is None else result + np.log(nugget)

    def _derivatives(self, rate: Array, correlation: Array, half: Array, out: Array) -> None:
        """L⁻¹Tᵀ(∂R/∂θ)TL⁻ᵀ for each range, and for η if `out` has room for it."""
        (distance, positions), d = self._layout, len(rate)
        slopes = self.kernel._slopes(distance, self.pairs.prepared(self.kernel), rate[None])[0]
        slopes *= correlation
        slopes.take(positions, axis=1, out=out[:d], mode="clip")
        if len(out) > d:
            out[d] = np.eye(self.pairs.n)
        self._sandwich(half, out)

    def _deficit(self, rate: Array) -> tuple[Array, Array]:
        """R − 11ᵀ, packed, and the rounding error of its entries."""
        deficit = correlate(self.kernel, self.pairs.prepared(self.kernel), rate) - 1
        error = np.full(len(rate), EPS)
        long = (rate * np.ptp(self.pairs.z, axis=0)).max(axis=1) < _LONG_RANGE
        if long.any():
            logs = self.kernel.log_correlation(rate[long, :, None] * self._layout[0])
            deficit[long] = np.expm1(logs.sum(axis=1))
            error[long] = -EPS * deficit[long].min(axis=1)
        return deficit, error + self.error

    def _sandwich(self, u: Array, stack: Array) -> Array:
        """UᵀAU for each symmetric A of (k, n, n), in place."""
        if not self.prior.restricted or self.pairs.n < 24:
            return np.matmul(u.T @ stack, u, out=stack)
        blas.dtrmm(1.0, u, stack.reshape(-1, len(u)).T, 0, 0, 1, 0, 1)
        for matrix in stack:
            blas.dtrmm(1.0, u, matrix.T, 1, 0, 0, 0, 1)
        return stack

    def _likelihood(self, chol: Array) -> float:
        m = self.contrasts
        white, logs = blas.dtrsv(chol, self.y, lower=1)[:m], np.log(chol.diagonal())
        # Jeffreys 2's factor |XᵀR⁻¹X|^½ is ∝ (|K| / |R|)^½.
        return -logs[: None if self.prior.joint else m].sum() - self.dof / 2 * np.log(white @ white)
