"""An approximation q of the posterior that is cheap to draw from and to evaluate.

It is a mixture of multivariate t's after a skewing of each axis. The skewing matters: an input that
hardly acts has a long tail toward infinite range and a wall on the other side.

Points are (n, dim), but are worked on in Fortran order: NumPy is slow along a short last axis.
"""

from dataclasses import dataclass
from math import lgamma

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property

_DOF = 7.0  # heavier tails are safer, and are accepted less often
# Two guard components keep π/q bounded where the fit saw few points. One is broad. The other
# lies where all ranges grow together: the likelihood is flat there, and the tail is the prior's.
_GUARD_WEIGHTS = np.array([0.07, 0.04])
_BROAD_VARIANCE = 5.0  # times that of the others
_TAIL_LENGTH = 4.0
_SKEWS = np.linspace(-0.8, 0.8, 9)
_POINTS = 10  # a component needs so many effective points
_POINTS_EACH = 8  # and so many more for each parameter
_COMPONENTS = 2, 8  # the fewest and the most
_EM_STEPS = 7  # later ones gain less than the next round of the pilot does


@dataclass(frozen=True)
class Skewing:
    """z = u + κ√(u² + 1), with u = (θ − centre) / scale: slope 1 − κ on the left, 1 + κ right."""

    centre: Array
    scale: Array
    skew: Array

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Skewing":
        """The skews under which each axis is most nearly Gaussian."""
        offsets = np.asfortranarray(points) - (centre := weights @ points)
        u = offsets / (scale := np.sqrt(weights @ offsets**2) + 1e-6)
        root, skews = np.sqrt(u * u + 1), _SKEWS[:, None]
        variance = weights @ (u * u) + 2 * skews * (weights @ (u * root)) + 1e-12
        variance += skews**2 * (weights @ (root - weights @ root) ** 2)
        slopes = (1 + skews[:, None] * (u / root).T).astype(np.float32)  # for a faster logarithm
        score = np.log(slopes) @ weights - np.log(variance) / 2
        return cls(centre, scale, _SKEWS[score.argmax(axis=0)])

    def forward(self, theta: Array) -> tuple[Array, Array]:
        """z, and the log Jacobian."""
        u = (np.asfortranarray(theta) - self.centre) / self.scale
        root = np.sqrt(u * u + 1)
        slopes = (1 + self.skew * u / root).prod(axis=1)
        return u + self.skew * root, np.log(slopes) - np.log(self.scale).sum()

    def carry(self, theta: Array, gradient: Array) -> Array:
        """The gradient of a log density in z, from that of the same distribution's in θ."""
        u = (theta - self.centre) / self.scale
        root = np.sqrt(u * u + 1)
        slope = 1 + self.skew * u / root
        return (gradient * self.scale - self.skew / (root**3 * slope)) / slope

    def inverse(self, z: Array) -> Array:
        z, room = np.asfortranarray(z), 1 - self.skew**2
        theta = self.centre + self.scale / room * (z - self.skew * np.sqrt(z * z + room))
        return np.ascontiguousarray(theta)


@dataclass(frozen=True)
class Proposal:
    skewing: Skewing
    weights: Array  # (k,)
    means: Array  # (k, dim)
    factors: Array  # lower Cholesky factors, (k, dim, dim)

    @classmethod
    def around(cls, points: Array, covariances: Array, weights: Array) -> "Proposal":
        dim = points.shape[1]
        identity = Skewing(np.zeros(dim), np.ones(dim), np.zeros(dim))
        return cls(identity, weights, points, np.linalg.cholesky(covariances))._guarded()

    @classmethod
    def fit(
        cls, points: Array, weights: Array, size: float, rng: np.random.Generator
    ) -> "Proposal":
        """Expectation–maximisation on weighted points that are worth `size` independent ones."""
        dim = points.shape[1]
        skewing = Skewing.fit(points, weights)
        z = skewing.forward(points)[0]
        count = int(np.clip(size / (_POINTS + _POINTS_EACH * dim), *_COMPONENTS))
        shares, widening = _seed_clusters(z, weights, count, rng), 1 + np.eye(dim) * dim / size
        for step in range(1, _EM_STEPS + 1):
            mass = shares @ weights + 1e-300
            local = shares * weights / mass[:, None]
            means = local @ z
            offsets = z.T - means[..., None]
            covariances = (offsets * local[:, None]) @ offsets.mT
            # A component that holds few points borrows its shape from the others.
            pooled = covariances.T @ mass * widening + 1e-8 * np.eye(dim)
            trust = (mass * size / (mass * size + dim + 2))[:, None, None]
            covariances = trust * covariances + (1 - trust) * pooled
            mixture = cls(skewing, mass, means, np.linalg.cholesky(covariances))
            if step < _EM_STEPS:
                terms = _below_largest(mixture._log_terms(z))[1]
                shares = terms / terms.sum(axis=0)
        return mixture._guarded()

    @classmethod
    def of_draws(cls, draws: Array, size: float, rng: np.random.Generator) -> "Proposal":
        return cls.fit(draws, np.full(len(draws), 1 / len(draws)), size, rng)

    @property
    def overall_factor(self) -> Array:
        """The Cholesky factor of the spread in z of all components but the guards."""
        return self.factors[-len(_GUARD_WEIGHTS)] / np.sqrt(_BROAD_VARIANCE)

    def _guarded(self) -> "Proposal":
        centre = self.weights @ self.means
        offsets = self.means - centre
        spread = (self.factors @ self.factors.mT).T @ self.weights
        spread += (offsets.T * self.weights) @ offsets
        tail = _TAIL_LENGTH * (1 - self.skewing.skew) / np.maximum(self.skewing.scale, 1e-3)
        guards = np.array([_BROAD_VARIANCE * spread, spread + np.outer(tail, tail)])
        return Proposal(
            self.skewing,
            np.append(self.weights * (1 - _GUARD_WEIGHTS.sum()), _GUARD_WEIGHTS),
            np.vstack([self.means, centre, centre - tail]),
            np.vstack([self.factors, np.linalg.cholesky(guards)]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        which = np.cumsum(self.weights[:-1]).searchsorted(rng.random(count))
        spread = np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        return self.skewing.inverse(self.means.take(which, 0) + spread * self._noise(which, rng))

    def nudge(self, theta: Array, step: Array, rng: np.random.Generator) -> Array:
        """A Crank–Nicolson step, (B, 1) long, that is reversible under q. At 1 it is a new draw.

        Given its component and its t's hidden variance, a point is Gaussian. Both are drawn from
        their conditionals, and the step is the usual one for that Gaussian.
        """
        z = self.skewing.forward(theta)[0]
        terms = self._log_terms(z)
        which = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        offset = z - self.means[which]
        white = (self._whiteners[which] @ offset[..., None])[..., 0]
        variance = (_DOF + np.vecdot(white, white)) / rng.chisquare(_DOF + z.shape[1], len(z))
        noise = step * np.sqrt(variance)[:, None] * self._noise(which, rng)
        return self.skewing.inverse(self.means[which] + np.sqrt(1 - step**2) * offset + noise)

    def log_density(self, theta: Array) -> Array:
        z, log_jacobian = self.skewing.forward(theta)
        top, terms = _below_largest(self._log_terms(z))
        return log_jacobian + top + np.log(terms.sum(axis=0))

    def nearest(self, theta: Array) -> Index:
        """The component, other than a guard, that is likeliest to have given each point."""
        return self._log_terms(self.skewing.forward(theta)[0])[: -len(_GUARD_WEIGHTS)].argmax(
            axis=0
        )

    def _noise(self, which: Index, rng: np.random.Generator) -> Array:
        count, dim = self.means.shape
        by_each = rng.standard_normal((len(which), dim)) @ self.factors.reshape(-1, dim).T
        return by_each.reshape(-1, dim).take(count * np.arange(len(which)) + which, axis=0)

    def _log_terms(self, z: Array) -> Array:
        """Each component's weight times its density, (k, n)."""
        white = (self._whiteners.reshape(-1, z.shape[1]) @ z.T).reshape(*self.means.shape, -1)
        white -= self._whiteners @ self.means[..., None]
        squares = np.einsum("kin,kin->kn", white, white)
        return self._log_constants - (_DOF + z.shape[1]) / 2 * np.log(1 + squares / _DOF)

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.factors)

    @cached_property
    def _log_constants(self) -> Array:
        dim = self.means.shape[1]
        shared = lgamma((_DOF + dim) / 2) - lgamma(_DOF / 2) - dim / 2 * np.log(_DOF * np.pi)
        volumes = np.log(self.factors.diagonal(0, 1, 2)).sum(axis=1)
        return (shared + np.log(self.weights) - volumes)[:, None]


def _below_largest(log_terms: Array) -> tuple[Array, Array]:
    """The largest log term of each point, and its terms over that one."""
    top = log_terms.max(axis=0)
    return top, np.exp(log_terms - top)


def _seed_clusters(z: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++, which gives a far and light mode a component of its own: (count, n)."""
    nearest, least, chance = np.zeros(len(z), int), np.full(len(z), np.inf), weights
    for k in range(count):
        total = np.cumsum(chance)
        squares = ((z - z[total.searchsorted(rng.random() * total[-1])]) ** 2).sum(axis=1)
        nearest[squares < least], least = k, np.minimum(least, squares)
        chance = weights * least
    return (nearest == np.arange(count)[:, None]).astype(float)
