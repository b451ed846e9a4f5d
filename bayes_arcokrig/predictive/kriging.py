"""Kriging of one level at new points, for a few draws at once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas

from bayes_arcokrig._types import Array, Mask
from bayes_arcokrig.gls import correlate, distances, jitter
from bayes_arcokrig.kernels import LONG_RANGE, Kernel
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.matching import find
from bayes_arcokrig.predictive.factors import Factors

# Up to this many distances are kept between draws. More are computed again, in pieces.
_MOST_KEPT = 10_000_000


@dataclass(frozen=True)
class Below:
    """The level below at m points. A latent level also needs the covariance, over the same points
    and then its own n runs."""

    mean: Array  # (p, m)
    covariance: Array | None = None  # (m + n, m + n)


class Sites:
    """New points as one level sees them: all that is the same for every draw."""

    def __init__(self, model: LevelModel, x: Array, below: Below) -> None:
        self.model, self.below, self.z = model, below, model.standardise(x)
        self.x = x
        regression, active = model.regression, model.inputs.active
        trend, self.scale = model.options.trend(x), model.scale_terms(x)
        h, unmix = trend.shape[1], regression.unmix.mT
        # f(x) in the reduced basis, at the level below's mean and per unit above it: (p, q, m).
        self.per_unit = unmix[:, :, h:] @ self.scale.T
        self.terms = unmix[:, :, :h] @ trend.T + self.per_unit * below.mean[:, None]
        self.gamma = model.options.gamma or 0.0
        self.base = (regression.centre[:, None] @ self.terms)[:, 0] + self.gamma * below.mean
        # A deterministic code's runs are known exactly.
        row = find(x[:, active], model.level.x[:, active][: 0 if model.options.noisy else None])
        self.known: Mask = row >= 0
        self.values = model.level.y[row[self.known]].T
        self._prepared: dict[tuple[str, bool | str], Array] = {}

    def correlation(self, kernel: Kernel, rate: Array, *, within: bool = False) -> Array:
        """With the runs, (K, n, m), or `within` the new points, (K, m, m)."""
        other, key = self.z if within else self.model.pairs.z, (kernel.name, within)
        if (pieces := len(other) * self.z.size // _MOST_KEPT) > 0:
            blocks = (
                distances(rows, self.z) for rows in np.array_split(other, 50 * pieces) if len(rows)
            )
            flat = np.hstack([correlate(kernel, kernel._prepare(block), rate) for block in blocks])
            return flat.reshape(len(rate), len(other), -1)
        if key not in self._prepared:
            self._prepared[key] = kernel._prepare(distances(other, self.z))
        return correlate(kernel, self._prepared[key], rate).reshape(len(rate), len(other), -1)

    def less_constant(self, kernel: Kernel, rate: Array) -> tuple[Array, Array]:
        """The correlation with the runs as a constant (K, 1, 1) and the rest (K, n, m)."""
        runs = self.model.pairs.z
        extent = np.maximum(np.abs(self.z).max(axis=0) + 0.5, 1)
        long = (rate * extent).max(axis=1) < LONG_RANGE
        if not long.any():
            return np.zeros((len(rate), 1, 1)), self.correlation(kernel, rate)
        rest, series = np.empty((len(rate), len(runs), len(self.z))), kernel._at_long_range()
        if not long.all():
            rest[~long] = self.correlation(kernel, rate[~long])
        step = max(1, _MOST_KEPT // (25 * self.z.size))
        for k in range(0, len(runs), step):
            if (key := (kernel.name, "long")) not in self._prepared or step < len(runs):
                self._prepared[key] = series._prepare(distances(runs[k : k + step], self.z))
            logs = series._log_correlate(self._prepared[key], rate[long])
            rest[long, k : k + step] = np.expm1(logs).reshape(len(logs), -1, len(self.z))
        return 1.0 * long[:, None, None], rest

    @cached_property
    def same(self) -> Array:
        """Which points share a nugget: equal ones, unless it is noise."""
        if self.model.options.noisy:
            return np.eye(len(self.z))
        group = np.unique(self.x[:, self.model.inputs.active] + 0.0, axis=0, return_inverse=True)[
            1
        ].ravel()
        return (group[:, None] == group).astype(float)


class Kriging:
    """K draws at m points. Given the level below, the error has covariance

    scale² · [r(x, x′) − v(x)ᵀv(x′) + u(x)ᵀu(x′)],   u = u₀ + u₁ e.
    """

    def __init__(self, factors: Factors, sites: Sites) -> None:
        self.factors, self.sites, self.model = factors, sites, sites.model
        spread = self.model.regression.spread
        self.scale2 = (factors.scale2 * spread**2)[..., None]  # (K, p, 1)
        self._constant, self._r = sites.less_constant(factors.kernel, factors.rate)
        if self.model.latent:
            self._r += self.slope * self.inherited / self.scale2
        reduced = (factors.coefficients[:, :, None] @ sites.terms)[:, :, 0]
        reduced += self._constant * factors.weights.sum(axis=2, keepdims=True)
        self.location = sites.base + spread[:, None] * (reduced + factors.weights @ self._r)
        self.location[..., sites.known] = sites.values

    @cached_property
    def slope(self) -> Array:
        """γ̂(x), (K, p, m)."""
        regression = self.model.regression
        zeta = regression.coefficients(self.factors.coefficients)[..., len(regression.trend) :]
        return zeta @ self.sites.scale.T + self.sites.gamma

    @cached_property
    def run_gammas(self) -> Array:
        """γ at the runs of a latent level, (K, n)."""
        assert self.model.latent
        h = len(self.model.regression.trend)
        return self.model.latent.gammas(self.factors.coefficients[:, 0, h:])

    @cached_property
    def inherited(self) -> Array:
        """Cov(Γw at the runs, w at the points) on a latent level, (K, n, m)."""
        assert self.sites.below.covariance is not None
        m = len(self.sites.z)
        return self.run_gammas[..., None] * self.sites.below.covariance[m:, :m]

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ applied to (K, n, m), which it overwrites."""
        # A solve, not a product with L⁻¹: 1 − vᵀv is often below 1e-10.
        for upper, block in zip(self.factors.upper, columns, strict=True):
            blas.dtrsm(1.0, upper.T, block.T, 1, 1, 1, 0, 1)
        return columns

    @cached_property
    def v(self) -> Array:
        if self._constant.any():
            self._r += self._constant
        return self.whiten(self._r)

    @cached_property
    def u(self) -> tuple[Array, Array]:
        """u₀ and u₁, each (K, p, f, m)."""
        basis, root = self.factors.basis, self.factors.root.mT
        count, p, f, n = basis.shape
        explained = (basis.reshape(count, p * f, n) @ self.v).reshape(count, p, f, -1)
        return root @ self.sites.terms[:, :f] - explained, root @ self.sites.per_unit[:, :f]

    @cached_property
    def white_weights(self) -> Array:
        """Lᵀ times the weights that the prediction gives the runs, for one output: (K, n, m)."""
        return self.v + self.factors.basis[:, 0].mT @ self.u[0][:, 0]

    def floor(self, noise: bool) -> Array:
        """What a point's prior variance has on top of 1, (K, 1, 1)."""
        keep = noise or not self.model.options.noisy
        return (jitter(self.model.pairs.n) + keep * self.factors.nugget)[:, None, None]

    def spread(self, noise: bool) -> Array:
        """A layer's slope, c₀, c₁ and c₂."""
        (u0, u1), slope = self.u, self.slope
        own = 1 + self.floor(noise) - np.einsum("knm,knm->km", self.v, self.v)[:, None]
        c0 = self.scale2 * (own + (u0 * u0).sum(axis=2))
        if (covariance := self.sites.below.covariance) is not None:
            # The runs also inform the level below here, which weakens the slope on it.
            prior = covariance.diagonal()[: c0.shape[-1]]
            learnt = (self.white_weights * self.whiten(self.inherited.copy())).sum(axis=1)[:, None]
            total = np.maximum(c0 + slope**2 * prior, 0)
            safe = np.where(prior > 0, prior, np.inf)
            limit = np.sqrt(total / safe)
            slope = np.clip(slope - learnt / safe, -limit, limit)
            c0 = total - slope**2 * prior
        c1, c2 = 2 * self.scale2 * (u0 * u1).sum(axis=2), self.scale2 * (u1 * u1).sum(axis=2)
        spread = np.array([slope, np.maximum(c0, 0), c1, c2])
        spread[..., self.sites.known] = 0
        return spread

    def residual(self, noise: bool) -> Array:
        """r(x, x′) − v(x)ᵀv(x′), (K, m, m)."""
        prior = self.sites.correlation(self.factors.kernel, self.factors.rate, within=True)
        return prior + self.floor(noise) * self.sites.same - self.v.mT @ self.v
