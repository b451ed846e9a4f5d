"""A level whose runs have no exact partner in the level below.

The level below is then known here only by its predictive mean m and covariance V, and

    y ~ N(Hβ + Γm, ΓVΓ + σ²R),   Γ = diag(Kζ).

β integrates out, but σ² and ζ do not, so they follow the ranges in θ. They need proper priors:
V alone can explain y, which makes the posterior under 1/σ² improper at zero.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.gls import Pairs, jitter, whiten
from bayes_arcokrig.regression import Regression

# The prior sd of log σ², around the log of y's variance. Smooth codes have σ far above y's spread.
LOG_VARIANCE_SD = 6.0
# The prior sd of γ, in units of the ratio of y's spread to that of the level below.
SCALE_SD = 2.0


@dataclass(frozen=True, eq=False)
class Latent:
    """What the extra parameters (log σ², then one for each term of ζ) stand for.

    Variances are in the units of the reduced regression, where y's residual has length one.
    """

    pairs: Pairs
    regression: Regression
    covariance: Array  # V, packed
    scale: Array  # K, (n, s); it has no columns when γ is fixed
    gamma: float  # the fixed γ, or zero
    variance: float  # y's
    zeta_sd: Array  # (s,)

    @classmethod
    def build(
        cls,
        pairs: Pairs,
        regression: Regression,
        scale: Array,
        gamma: float,
        y: Array,
        mean: Array,
        covariance: Array,
    ) -> "Latent":
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, jitter(pairs.n) * values[-1])
        unit = regression.spread[0] ** 2
        packed = ((vectors * values) @ vectors.T)[pairs.indices] / unit
        variance = max(y.var(), unit / pairs.n)
        ratio = np.sqrt(variance / (mean.var() + values.mean()))
        zeta_sd = SCALE_SD * ratio / np.sqrt((scale**2).mean(axis=0))
        return cls(pairs, regression, packed, scale, gamma, variance / unit, zeta_sd)

    @property
    def dim(self) -> int:
        return 1 + self.scale.shape[1]

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(size=(count, self.dim)) * np.r_[LOG_VARIANCE_SD, np.ones(self.dim - 1)]

    def unpack(self, correlation: Array, extra: Array) -> tuple[Array, Array, Array]:
        """σ², ζ's reduced coefficients c (B, s), and the log prior of `extra`.

        ζ given the rest can be a thousand times tighter in one place than in another. So `extra`
        holds its offset from a Gaussian approximation of that conditional, in standard deviations.
        """
        sigma2 = self.variance * np.exp(extra[:, 0])
        log_prior = -0.5 * (extra[:, 0] / LOG_VARIANCE_SD) ** 2
        s, regression = self.scale.shape[1], self.regression
        if not s:
            return sigma2, extra[:, 1:], log_prior
        rows = np.broadcast_to(regression.rows, (len(extra), *regression.rows.shape))
        start = np.zeros((len(extra), s))
        gls = regression.fit(whiten(self.widen(correlation, sigma2, start), rows)[1])
        sigma = np.sqrt(sigma2)[:, None, None]
        # One least-squares problem holds both the data's and the prior's view of c.
        data = np.concatenate([gls.triangle[:, 0, -s:, -s:], gls.projection[:, 0, -s:, None]], 2)
        to_zeta = regression.unmix[0, -s:, -s:] * regression.spread[0]
        prior = np.column_stack([to_zeta, -self.zeta(start[:1])[0]]) / self.zeta_sd[:, None]
        failed = np.isnan(data).any(axis=(1, 2))
        both = np.concatenate([np.nan_to_num(data) / sigma, np.broadcast_to(prior, data.shape)], 1)
        factor = np.asarray(np.linalg.qr(both, mode="r"))[:, :s]
        factor *= np.sign(factor.diagonal(0, 1, 2))[:, :, None]
        c = np.linalg.solve(factor[:, :, :s], (factor[:, :, s] + extra[:, 1:])[..., None])[..., 0]
        log_prior -= 0.5 * ((self.zeta(c) / self.zeta_sd) ** 2).sum(axis=1)
        log_prior -= np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
        return sigma2, c, np.where(failed, -np.inf, log_prior)

    def zeta(self, c: Array) -> Array:
        h = len(self.regression.trend)
        return self.regression.coefficients(np.pad(c, ((0, 0), (h, 0)))[:, None])[:, 0, h:]

    def gammas(self, c: Array) -> Array:
        """γ at the runs, (B, n)."""
        return self.gamma + self.zeta(c) @ self.scale.T

    def widen(self, correlation: Array, sigma2: Array, c: Array) -> Array:
        """R + ΓVΓ/σ², packed."""
        i, j = self.pairs.indices
        gammas = self.gammas(c) / np.sqrt(sigma2)[:, None]
        return correlation + gammas[:, i] * gammas[:, j] * self.covariance

    def rows(self, c: Array) -> Array:
        """H and what is left of y once Γm is taken off, (B, h + 1, n)."""
        trend, own = self.regression.trend, self.regression.own[0]
        left = own[-1] - c @ own[:-1]
        return np.concatenate([np.broadcast_to(trend, (len(c), *trend.shape)), left[:, None]], 1)
