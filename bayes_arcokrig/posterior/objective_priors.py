"""The posterior under the reference and Jeffreys priors, kept right in both tails.

At long ranges R ≈ 11ᵀ, and rounding in R acts as a nugget that makes false modes. So R is never
formed: R − 11ᵀ is rotated to a basis T whose first n − q vectors are contrasts (orthogonal to X),
and 11ᵀ is added back where it belongs. The leading block K of TᵀRT gives the likelihood, since
|R||XᵀR⁻¹X| ∝ |K|. With TᵀRT = LLᵀ, the information is the Gram matrix of the identity and the
matrices L⁻¹Tᵀ(∂R/∂θ)TL⁻ᵀ, cut to the contrasts for the reference prior.
"""

import numpy as np
from scipy.linalg import blas, rq

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import EPS, Array
from bayes_arcokrig.algebra.cholesky import cholesky_of_square
from bayes_arcokrig.algebra.regression import REDUNDANT, Regression
from bayes_arcokrig.covariance.base import NUGGET, Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.engine import kernel_code
from bayes_arcokrig.covariance.kernels import Kernel, RationalQuadratic, Spherical
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.posterior.priors import ObjectivePrior

# The density is reported only while rounding is below this share of what it is computed from.
_TRUSTED = 0.1
# Prediction works with R itself, so it fails where R − 11ᵀ is below this many jitters.
_FEWEST_JITTERS = 100
# ∂R/∂θ underflows at short ranges. Below this length, its square would.
_SHORTEST_TERM = 1e-130
# Below this singular value, the Gram matrix has lost the digits that tell its terms apart.
_RESOLVED = 1e-5
# With every gap below this many ranges, subtracting one from R would lose too many digits.
_CANCELS = 0.3
_USUAL_ERROR = 30 * EPS  # see `error_at_zero`


class ObjectiveDensity:
    """log π(θ | y) of one output, or -inf where float64 cannot tell what it is."""

    def __init__(self, candidate: Candidate, regression: Regression, prior: ObjectivePrior) -> None:
        self.candidate, self.pairs, self.prior = candidate, candidate.design.pairs, prior
        n, q = self.pairs.n, regression.q
        self.extra_cost = costs.objective_prior(n, candidate.design.inputs)
        self.contrasts = n - q
        self.dof = prior.dof(n, q)
        own, contrasts = np.split(np.linalg.qr(regression.rows[:q].T, mode="complete")[0], [q], 1)
        # The reference prior needs only the contrasts. Turned to a staircase behind q columns of
        # zeros, they make T and TL⁻ᵀ upper triangular, which halves the cost of products.
        self.skip = q if prior.restricted else 0
        parts = (0 * own, rq(contrasts)[0]) if prior.restricted else (contrasts, own)
        self.basis = np.hstack(parts).copy("F")  # T
        self.y = (regression.rows[q] @ self.basis)[self.skip :]
        ones = self.basis.sum(axis=0)[self.skip :]
        if np.linalg.norm(ones[: self.contrasts]) < REDUNDANT * np.sqrt(n):
            ones[: self.contrasts] = 0  # X holds a constant, so this is exact
        self.ones = np.outer(ones, ones)
        self.error = EPS * self.ones[: self.contrasts].max()

    def __call__(self, array: Array) -> Array:
        covariance, count, n = self.candidate.covariance, len(array), self.pairs.n
        theta = self.candidate.unpack(array)
        deficit, error = _less_one(covariance, theta)
        error += self.error
        runs = self.pairs.a
        nugget = (covariance.roughness(theta, runs) + covariance.noise(theta, runs))[:, 0]
        too_flat = -deficit.min(axis=1) < _FEWEST_JITTERS * covariance.design.jitter
        error[too_flat & (nugget == 0)] = np.inf
        derivatives = covariance.product.log_slopes(theta)
        derivatives *= deficit[:, None] + 1
        if NUGGET in theta.places:
            in_log_nugget = nugget[:, None, None] * np.equal(*self.pairs.indices)
            derivatives = np.hstack([derivatives, in_log_nugget])
        stack = np.empty((self.candidate.dim + 1, n, n))
        stack[-1] = np.diag(np.arange(n) >= self.skip)
        half = np.zeros((n, n), order="F")  # TL⁻ᵀ

        def whiten(k: int) -> tuple[float, float]:
            """Fill the stack for one θ, and give its likelihood and its terms' relative noise."""
            square = deficit[k : k + 1].take(self.pairs.positions, axis=1)
            rotated = self._sandwich(self.basis, square)
            matrix = rotated[0, self.skip :, self.skip :] + self.ones
            matrix.flat[:: len(matrix) + 1] += nugget[k]
            if (chol := cholesky_of_square(matrix)) is None:
                return -np.inf, np.inf
            half[:, self.skip :] = blas.dtrsm(1.0, chol, self.basis[:, self.skip :], 1, 1, 1)
            derivatives[k].take(self.pairs.positions, axis=1, out=stack[:-1], mode="clip")
            self._sandwich(half, stack[:-1])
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
        lost = ~(lengths.min(axis=1) > _SHORTEST_TERM)
        lengths[lost], gram[lost] = 1, 0
        singular = np.abs(np.linalg.eigvalsh(gram / lengths[:, None] / lengths[..., None])) ** 0.5
        for k in np.flatnonzero((singular.min(axis=1) < _RESOLVED) & ~lost).tolist():
            whiten(k)  # and go back to the terms themselves
            singular[k] = np.linalg.svd(flat.T / lengths[k], compute_uv=False)
        result += np.log(lengths * singular).sum(axis=1)
        result[lost | (singular.min(axis=1) * _TRUSTED < noise)] = -np.inf
        return result

    def _sandwich(self, u: Array, stack: Array) -> Array:
        """UᵀAU for each symmetric A of (k, n, n), in place."""
        if not self.prior.restricted:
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


def error_at_zero(kernel: Kernel) -> float:
    """The absolute error of log r(u) as u → 0. It is zero for the formulas whose error is relative,
    and otherwise that of a Bessel function, or of the logarithm of a number near one."""
    relative = RationalQuadratic.log_correlation, Spherical.log_correlation
    return 0.0 if kernel_code(kernel) or type(kernel).log_correlation in relative else _USUAL_ERROR


def _less_one(covariance: Covariance, theta: Theta) -> tuple[Array, Array]:
    """The packed R − 11ᵀ without any nugget, and a bound on its rounding error, (B,)."""
    product, pairs = covariance.product, covariance.design.pairs
    deficit, error = product(theta, pairs)[:, 0] - 1, np.full(len(theta), EPS)
    spans = product.coordinates.scales(theta) * np.ptp(pairs.a.z, axis=0)
    if (long := spans.max(axis=1) < _CANCELS).any():
        deficit[long] = np.expm1(product.log(theta.take(long), pairs)[:, 0])
        error[long] = -EPS * deficit[long].min(axis=1)
    return deficit, error + error_at_zero(covariance.kernel)
