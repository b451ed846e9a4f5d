"""One level's predictive process over a set of draws, given the level below."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.gls import BLOCK, correlate, distances, jitter, solve_rows
from bayes_arcokrig.kernels import Kernel
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.matching import find
from bayes_arcokrig.predictive.factors import Factors, factorise
from bayes_arcokrig.predictive.layers import Layer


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
        self._prepared: dict[tuple[str, bool], Array] = {}

    def correlation(self, kernel: Kernel, rate: Array, *, within: bool = False) -> Array:
        """With the runs, (K, n, m), or `within` the new points, (K, m, m)."""
        other, key = self.z if within else self.model.pairs.z, (kernel.name, within)
        if key not in self._prepared:
            self._prepared[key] = kernel._prepare(distances(other, self.z))
        return correlate(kernel, self._prepared[key], rate).reshape(len(rate), len(other), -1)

    @cached_property
    def same(self) -> Array:
        """Which points share a nugget: equal ones, unless it is noise."""
        if self.model.options.noisy:
            return np.eye(len(self.z))
        group = np.unique(self.z + 0.0, axis=0, return_inverse=True)[1].ravel()
        return (group[:, None] == group).astype(float)


class Kriging:
    """K draws at m points. Given the level below, the error has covariance

    scale² · [r(x, x′) − v(x)ᵀv(x′) + u(x)ᵀu(x′)],   u = u₀ + u₁ e.
    """

    def __init__(self, factors: Factors, sites: Sites) -> None:
        self.factors, self.sites, self.model = factors, sites, sites.model
        spread = self.model.regression.spread
        self.scale2 = (factors.scale2 * spread**2)[..., None]  # (K, p, 1)
        self._r = sites.correlation(factors.kernel, factors.rate)
        if self.model.latent:
            self._r += self.slope * self.inherited / self.scale2
        reduced = (factors.coefficients[:, :, None] @ sites.terms)[:, :, 0]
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


class Process:
    """A level's model with K equally likely draws of its candidate and θ."""

    def __init__(self, model: LevelModel, candidate: Index, theta: Array) -> None:
        self.model, self.size = model, len(theta)
        self.factors: list[Factors] = []
        step = max(model.pairs.batch, 4_000_000 // model.pairs.n**2)
        for k, which in enumerate(model.options.candidates):
            rows = theta[candidate == k]
            starts = range(0, len(rows), step)
            self.factors += [factorise(model, which, rows[j : j + step]) for j in starts]

    def krige(self, sites: Sites, width: int) -> Iterator[Kriging]:
        """All draws, a few at a time, for work on arrays of `width` numbers per draw and point."""
        step = max(4, 2 * BLOCK // (width * len(sites.z)))
        for factors in self.factors:
            for k in range(0, len(factors), step):
                yield Kriging(factors[k : k + step], sites)

    def layer(self, x: Array, below: Below, spread: bool, noise: bool) -> Layer:
        locations, spreads = [], []
        for block in self.krige(Sites(self.model, x, below), self.model.pairs.n):
            locations.append(block.location)
            if spread:
                spreads.append(block.spread(noise))
        numbers = np.concatenate(spreads, axis=1) if spread else None
        return Layer(np.concatenate(locations), self.model.dof, numbers)

    def moments(self, x: Array, below: Below, lower: Array, noise: bool) -> tuple[Array, Array]:
        """The mean (p, m) and covariance (p, m, m) of the average over draws, for ν > 2, when the
        level below has covariance `lower`, (p, m, m)."""
        sites, inflation = Sites(self.model, x, below), 1 / (1 - 2 / self.model.dof)
        own, carried, locations = np.zeros_like(lower), np.zeros_like(lower), []

        def gram(rows: Array) -> Array:
            """Σ aaᵀ over the draws and terms of (K, p, terms, m)."""
            flat = rows.swapaxes(0, 1).reshape(len(lower), -1, len(x))
            return flat.mT @ flat

        for block in self.krige(sites, self.model.pairs.n + len(x)):
            sigma2 = inflation * block.scale2
            u0, u1 = (np.sqrt(sigma2)[..., None] * u for u in block.u)
            own += np.tensordot(sigma2[..., 0].T, block.residual(noise), 1) + gram(u0)
            carried += gram(block.slope[:, :, None]) + gram(u1)
            locations.append(block.location)
        layer = Layer(np.concatenate(locations), self.model.dof)
        total = (
            own + carried * lower + gram((layer.location - layer.mean)[:, :, None])
        ) / self.size
        return layer.mean, total * np.outer(~sites.known, ~sites.known)

    def paths(self, x: Array, lower: Array, below: Below, rng: np.random.Generator) -> Array:
        """Paths (size, p, m) through the level below's, and then their noise: (2, size, p, m).

        On a latent level, `lower` goes on over this level's own runs, as its error there.
        """
        sites, model, m = Sites(self.model, x, below), self.model, len(x)
        size, p = lower.shape[:2]
        # Every draw gets its share of the paths, in a random order.
        slots = (np.arange(size) + rng.random()) * self.size / size
        draw = rng.permutation(slots.astype(int))
        result, first = np.zeros((2, size, p, m)), 0
        for factors in self.factors:
            for k in np.unique(draw[(first <= draw) & (draw < first + len(factors))]):
                rows = np.flatnonzero(draw == k)
                block = Kriging(factors[k - first : k - first + 1], sites)
                e = lower[rows, :, :m] - below.mean
                sigma = np.sqrt(block.scale2) * np.ones((len(rows), 1, 1))
                if model.latent:
                    error = _latent_error(block, lower[rows, 0, m:], rng)
                else:
                    sigma *= np.sqrt(model.dof / rng.chisquare(model.dof, sigma.shape))
                    (u0,), (u1,) = block.u
                    z = rng.standard_normal((len(rows), p, 1, u0.shape[1]))
                    error = (z @ u0)[:, :, 0] + (z @ u1)[:, :, 0] * e
                    error += _normal(block.residual(noise=False)[0], (len(rows), p), rng)
                result[0, rows] = block.location + block.slope * e + sigma * error
                if model.options.noisy:
                    result[1, rows] = sigma * rng.normal(0, block.factors.nugget**0.5, e.shape)
            first += len(factors)
        result[0][..., sites.known] = sites.values
        return result


def _latent_error(block: Kriging, at_runs: Array, rng: np.random.Generator) -> Array:
    """δ at the points, less what kriging would make of δ + Γe at the runs, over σ: (size, 1, m)."""
    factors, sites, pairs = block.factors, block.sites, block.model.pairs
    runs = pairs.correlation(factors.kernel, factors.rate, factors.nugget)[0]
    points = sites.correlation(factors.kernel, factors.rate, within=True)[0]
    cross = sites.correlation(factors.kernel, factors.rate)[0]
    corner = np.zeros((pairs.n, pairs.n))
    corner[pairs.indices] = corner[pairs.indices[::-1]] = runs
    joint = np.block(
        [[points + block.floor(noise=False)[0] * sites.same, cross.T], [cross, corner]]
    )
    here, there = np.split(_normal(joint, (len(at_runs),), rng), [len(points)], axis=1)
    there += block.run_gammas * at_runs / np.sqrt(block.scale2[0])
    return (here - solve_rows(factors.upper[0].T, there) @ block.white_weights[0])[:, None]


def _normal(covariance: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Gaussian vectors, (*shape, m). Pivoting copes with a covariance that is singular."""
    rounding = 8 * np.finfo(float).eps  # entries are differences of numbers near one
    chol, order, rank, _ = lapack.dpstrf(covariance, tol=rounding, lower=1)
    root = np.tril(chol[:, :rank])[order.argsort()]
    return rng.standard_normal((*shape, rank)) @ root.T
