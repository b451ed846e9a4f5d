"""A level whose runs have no exact partner in the level below.

The level below is then known here only by its predictive mean m and covariance V, and

    y ~ N(Hβ + Γm, ΓVΓ + σ²R),   Γ = diag(Kζ).

β integrates out, but σ² and ζ do not, so they are part of θ. They need proper priors: V alone can
explain y, which makes the posterior under 1/σ² improper at zero.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import AtRuns, Covariance, Given, Wrapper
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.posterior.least_squares import whiten
from bayes_arcokrig.posterior.regression import Regression

# The prior sd of log σ², around the log of y's variance. Smooth codes have σ far above y's spread.
LOG_VARIANCE_SD = 6.0
# The prior sd of γ, in units of the ratio of y's spread to that of the level below.
SCALE_SD = 2.0
_VARIANCE, _SCALE = "log_variance", "scale_offset"


class _LogVariance(Parameter):
    """log σ², less the log of y's variance."""

    def log_prior(self, values: Array) -> Array:
        return -0.5 * (values[:, 0] / LOG_VARIANCE_SD) ** 2

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(0, LOG_VARIANCE_SD, (count, 1))


class _ScaleOffset(Parameter):
    """ζ given the rest can be a thousand times tighter in one place than in another. So θ holds
    its offset from a Gaussian approximation of that conditional, in standard deviations."""

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(size=(count, self.size))


@dataclass(frozen=True, eq=False)
class Inheritance:
    """What all candidates of such a level share. Variances are in the units of the reduced
    regression, where y's residual has length one."""

    regression: Regression
    covariance: Array  # V, packed
    scale: Array  # K, (n, s); it has no columns when γ is fixed
    gamma: float  # the fixed γ, or zero
    variance: float  # y's
    zeta_sd: Array  # (s,)

    @classmethod
    def of(
        cls,
        design: Design,
        regression: Regression,
        scale: Array,
        gamma: float,
        y: Array,
        mean: Array,
        covariance: Array,
    ) -> "Inheritance":
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, design.jitter * values[-1])
        unit = regression.spread[0] ** 2
        packed = ((vectors * values) @ vectors.T)[design.pairs.indices] / unit
        variance = max(y.var(), unit / len(y))
        ratio = np.sqrt(variance / (mean.var() + values.mean()))
        zeta_sd = SCALE_SD * ratio / np.sqrt((scale**2).mean(axis=0))
        return cls(regression, packed, scale, gamma, variance / unit, zeta_sd)

    @property
    def user_variance(self) -> float:
        return float(self.variance * self.regression.spread[0] ** 2)

    def zeta(self, c: Array) -> Array:
        """From its reduced coefficients, (B, s)."""
        h = len(self.regression.trend)
        return self.regression.coefficients(np.pad(c, ((0, 0), (h, 0)))[:, None])[:, 0, h:]

    def gammas(self, c: Array) -> Array:
        """γ at the runs, (B, n)."""
        return self.gamma + self.zeta(c) @ self.scale.T


class UncertainBelow(Wrapper):
    """R + ΓVΓ/σ²."""

    samples_variance = True

    def __init__(self, inner: Covariance, inheritance: Inheritance) -> None:
        super().__init__(inner)
        self.inheritance = inheritance

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        terms = self.inheritance.scale.shape[1]
        return (*self.inner.parameters, _LogVariance(_VARIANCE, 1), _ScaleOffset(_SCALE, terms))

    def at_runs(self, theta: Theta) -> AtRuns:
        own = self.inner.own_matrix(theta)
        sigma2 = self.inheritance.variance * np.exp(theta[_VARIANCE][:, 0])
        c, log_prior = self._scale(own, sigma2, theta[_SCALE])
        gammas = self.inheritance.gammas(c)
        return AtRuns(self._widened(own, sigma2, gammas), Given(sigma2, c, gammas), log_prior)

    def carried_over(self, theta: Theta, source: Covariance) -> Array:
        assert isinstance(source, UncertainBelow)
        moved = self.unpack(theta.array.copy())
        ratio = source.inheritance.user_variance / self.inheritance.user_variance
        moved[_VARIANCE][:] += np.log(ratio)
        return moved.array

    def _widened(self, own: Array, sigma2: Array, gammas: Array) -> Array:
        i, j = self.design.pairs.indices
        loading = gammas / np.sqrt(sigma2)[:, None]
        return own + loading[:, i] * loading[:, j] * self.inheritance.covariance

    def _scale(self, own: Array, sigma2: Array, offset: Array) -> tuple[Array, Array | float]:
        """ζ's reduced coefficients c (B, s), and the log prior of their `offset`."""
        inheritance, regression, s = self.inheritance, self.inheritance.regression, offset.shape[1]
        if not s:
            return offset, 0.0
        rows = np.broadcast_to(regression.rows, (len(offset), *regression.rows.shape))
        start = np.zeros_like(offset)
        gls = regression.fit(whiten(self._widened(own, sigma2, inheritance.gammas(start)), rows)[1])
        # One least-squares problem holds both the data's and the prior's view of c.
        data = np.concatenate([gls.triangle[:, 0, -s:, -s:], gls.projection[:, 0, -s:, None]], 2)
        to_zeta = regression.unmix[0, -s:, -s:] * regression.spread[0]
        prior = np.column_stack([to_zeta, -inheritance.zeta(start[:1])[0]])
        prior = np.broadcast_to(prior / inheritance.zeta_sd[:, None], data.shape)
        both = np.concatenate([np.nan_to_num(data) / np.sqrt(sigma2)[:, None, None], prior], axis=1)
        factor = np.asarray(np.linalg.qr(both, mode="r"))[:, :s]
        factor *= np.sign(factor.diagonal(0, 1, 2))[:, :, None]
        c = np.linalg.solve(factor[:, :, :s], (factor[:, :, s] + offset)[..., None])[..., 0]
        log_prior = -0.5 * ((inheritance.zeta(c) / inheritance.zeta_sd) ** 2).sum(axis=1)
        log_prior -= np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
        return c, np.where(np.isnan(data).any(axis=(1, 2)), -np.inf, log_prior)
