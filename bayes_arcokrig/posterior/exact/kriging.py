"""Kriging of one level at new points, for a few draws at once."""

import numpy as np

from bayes_arcokrig._support.arrays import Array, pair_inner
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.covariance.base import SplitBlock
from bayes_arcokrig.posterior.exact.along_below import SlopeCovariances
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Kriging


class ExactKriging(Kriging):
    """With r the covariance with the runs and v = L⁻¹r, the error has the covariance

        scale² · [k(x, x′) − v(x)ᵀv(x′) + u(x)ᵀu(x′)],   u = u₀ + u₁ e,

    and carries γ(x) e from the level below. If the runs load on that level's error too, r has a
    part that comes through it.
    """

    def __init__(self, factors: Factors, sites: Sites, own: SplitBlock | None = None) -> None:
        """`own` is the covariance of the runs with the sites, if that is at hand."""
        self.factors, self.sites = factors, sites
        self._is_loaded = bool(factors.sampled.loading.size)
        if own:
            self._own = own

    @cached_property
    def scale2(self) -> Array:
        """(K, p, 1)."""
        return self.factors.user_scale2[..., None]

    @cached_property
    def _own(self) -> SplitBlock:
        factors, sites = self.factors, self.sites
        return factors.covariance.split(factors.theta, factors.against_runs(sites))

    @cached_property
    def location(self) -> Array:
        location = _by_output(self.factors.coefficients, self.sites.terms)
        location += self.weigh(self.factors.weights)
        location *= self.factors.regression.spread[:, None]
        location += self.sites.base
        return location

    @cached_property
    def slope(self) -> Array:
        """γ̂(x), or more generally the location's slope in the level below, (K, p, m)."""
        reduced = _by_output(self.factors.coefficients, self.sites.per_unit)
        if self.along:
            reduced = reduced + self.factors.weights @ self.along.with_runs
        return self.sites.base_slope + self.factors.regression.spread[:, None] * reduced

    @cached_property
    def along(self) -> SlopeCovariances | None:
        reads_below = self.factors.candidate.reads_below
        return SlopeCovariances(self.factors, self.sites, self._own) if reads_below else None

    def weigh(self, weights: Array) -> Array:
        """weights @ r, for (K, c, n)."""
        total = self._own.weighed(weights)
        if self._is_loaded and self.sites.below.with_runs.any():
            total += weights @ self._through_below * self.slope / self.scale2
        return total

    def fill(self, out: Array, noise: bool) -> None:
        out[0] = self.location
        if len(out) == 1:
            return
        (u0, u1), slope = self.u, self.slope
        own = self.smooth_variance + self.white(noise) - np.einsum("knm,knm->km", self.v, self.v)
        c0 = self.scale2 * (own[:, None] + (u0 * u0).sum(axis=2))
        if self._is_loaded:
            slope, c0 = self._with_what_the_runs_tell(c0)
        c1, c2 = 2 * self.scale2 * (u0 * u1).sum(axis=2), self.scale2 * (u1 * u1).sum(axis=2)
        if self.along:
            with_value, variance = self.along.pointwise()
            shared = with_value - (self.v * self.v1).sum(axis=1)
            left = np.maximum(variance - (self.v1 * self.v1).sum(axis=1), 0)
            c1, c2 = c1 + 2 * self.scale2 * shared[:, None], c2 + self.scale2 * left[:, None]
        out[1:] = slope, np.maximum(c0, 0), c1, c2

    def covariance(self, other: Kriging, groups: int = 1) -> Array:
        assert isinstance(other, ExactKriging)
        sigma2 = self.factors.inflation * self.scale2
        smooth = self._prior(self.sites, other.sites, groups)
        white = self.white(noise=False) if other.sites.rough else self._jitter
        left = smooth + white[..., None] * self.sites.same(other.sites, groups)
        left -= pair_inner(self.v, other.v, groups)
        (u0, u1), (other_u0, other_u1) = self.u, other.u
        own = _summed(sigma2, left)
        own += gram(sigma2[..., None] * u0, other_u0, groups)
        carried = gram(self.slope[:, :, None], other.slope[:, :, None], groups)
        if self.along:
            here, there = self.sites, other.sites
            left = smooth - self._prior(here, there.raised, groups)
            left -= self._prior(here.raised, there, groups)
            left += self._prior(here.raised, there.raised, groups)
            left = left / here.step**2 - pair_inner(self.v1, other.v1, groups)
            carried += _summed(sigma2, left)
        return np.stack([own, carried + gram(sigma2[..., None] * u1, other_u1, groups)])

    def response(self) -> tuple[Array, Array]:
        through_runs = np.empty((len(self.sites), 0))
        if self._is_loaded:
            weights = self.factors.solve(self._white_weights.mT, transposed=True)
            through_runs = (weights * self.factors.sampled.loading[:, None]).sum(axis=0)
        return self.slope.sum(axis=0), through_runs

    def _prior(self, here: Sites, there: Sites, groups: int) -> Array:
        """The smooth k(x, x′), (K, m, m′)."""
        pairs = there.against(here.points, groups)
        return self.factors.covariance.values(self.factors.theta, pairs)

    @cached_property
    def v(self) -> Array:
        r = self._own.dense()
        r = r.copy() if r is self._own.rest else r  # as it is overwritten
        if self._is_loaded:
            r += self._through_below * self.slope / self.scale2
        return self.factors.whiten(r)

    @cached_property
    def u(self) -> tuple[Array, Array]:
        """u₀ and u₁, each (K, p, f, m)."""
        basis, root = self.factors.basis, self.factors.root.mT
        count, p, f, n = basis.shape

        def explained(v: Array) -> Array:
            return (basis.reshape(count, p * f, n) @ v).reshape(count, p, f, v.shape[-1])

        u0 = root @ self.sites.terms[:, :f] - explained(self.v)
        u1 = root @ self.sites.per_unit[:, :f]
        return u0, u1 - explained(self.v1) if self.along else u1

    @cached_property
    def v1(self) -> Array:
        """v's slope in the level below, for a covariance that reads it."""
        assert self.along
        return self.factors.whiten(self.along.with_runs.copy())

    @cached_property
    def smooth_variance(self) -> Array:
        return self.factors.covariance.diagonal(self.factors.theta, self.sites.points)

    def white(self, noise: bool) -> Array:
        """The variance that a point shares with no other, which broadcasts to (K, m)."""
        covariance, theta = self.factors.covariance, self.factors.theta
        white, points = self._jitter, self.sites.points
        white = white + covariance.roughness(theta, points) if self.sites.rough else white
        return white + covariance.noise(theta, points) if noise else white

    @property
    def _jitter(self) -> Array:
        return self.factors.covariance.design.jitter * self.smooth_variance

    @cached_property
    def _through_below(self) -> Array:
        """The covariance of the runs with the level below at the points, (K, n, m)."""
        return self.factors.sampled.loading[..., None] * self.sites.below.with_runs

    @cached_property
    def _white_weights(self) -> Array:
        """Lᵀ times the weights that the prediction gives the runs, for one output: (K, n, m)."""
        return self.v + self.factors.basis[:, 0].mT @ self.u[0][:, 0]

    def _with_what_the_runs_tell(self, c0: Array) -> tuple[Array, Array]:
        """The runs also inform the level below at the points, which weakens the slope on it."""
        below = self.sites.below.variance
        assert below is not None
        shared = self.factors.whiten(self._through_below.copy())
        learnt = (self._white_weights * shared).sum(axis=1)[:, None]
        total = np.maximum(c0 + self.slope**2 * below, 0)
        safe = np.where(below > 0, below, np.inf)
        limit = np.sqrt(total / safe)
        slope = np.clip(self.slope - learnt / safe, -limit, limit)
        return slope, total - slope**2 * below


def _by_output(coefficients: Array, terms: Array) -> Array:
    """(K, p, q) times (p, q, m), as one product for each output: (K, p, m)."""
    return (coefficients.swapaxes(0, 1) @ terms).swapaxes(0, 1)


def _summed(sigma2: Array, blocks: Array) -> Array:
    """(K, p, 1) times (K, m, m′), summed over the draws: (p, m, m′)."""
    return (sigma2[..., 0].T @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])


def gram(a: Array, b: Array, groups: int = 1) -> Array:
    """Σ abᵀ over the draws and terms of (K, p, terms, m) and (K, p, terms, m′): (p, m, m′)."""
    count, p, terms, _ = a.shape
    left, right = (v.swapaxes(0, 1).reshape(p, count * terms, v.shape[-1]) for v in (a, b))
    return pair_inner(left, right, groups)
