"""An approximation q of the posterior that is cheap to draw from and to evaluate.

It is a mixture of multivariate t's after a skewing of each axis. The skewing matters: an input that
hardly acts has a long tail toward infinite range and a wall on the other side.
"""

from dataclasses import dataclass
from functools import cached_property
from math import lgamma

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._types import Array, Index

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
        centre = weights @ points
        scale = np.sqrt(weights @ (points - centre) ** 2) + 1e-6
        u = (points - centre) / scale
        root, skews = np.sqrt(u * u + 1), _SKEWS[:, None]
        variance = weights @ (u * u) + 2 * skews * (weights @ (u * root)) + 1e-12
        variance += skews**2 * (weights @ (root - weights @ root) ** 2)
        score = weights @ np.log1p(skews[:, None] * (u / root)) - np.log(variance) / 2
        return cls(centre, scale, _SKEWS[score.argmax(axis=0)])

    def forward(self, theta: Array) -> tuple[Array, Array]:
        """z, and the log Jacobian."""
        u = (theta - self.centre) / self.scale
        root = np.sqrt(u * u + 1)
        return u + self.skew * root, np.log((1 + self.skew * u / root) / self.scale).sum(axis=1)

    def carry(self, theta: Array, gradient: Array) -> Array:
        """The gradient of a log density in z, from that of the same distribution's in θ."""
        u = (theta - self.centre) / self.scale
        root = np.sqrt(u * u + 1)
        slope = 1 + self.skew * u / root
        return (gradient * self.scale - self.skew / (root**3 * slope)) / slope

    def inverse(self, z: Array) -> Array:
        room = 1 - self.skew**2
        return self.centre + self.scale / room * (z - self.skew * np.sqrt(z * z + room))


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
        shares = _seed_clusters(z, weights, count, rng)
        for _ in range(_EM_STEPS):
            mass = (shares * weights + 1e-300).sum(axis=1)
            local = shares * weights / mass[:, None]
            means = local @ z
            offsets = z - means[:, None]
            covariances = (offsets.mT * local[:, None]) @ offsets
            # A component that holds few points borrows its shape from the others.
            pooled = np.tensordot(mass, covariances, 1)
            pooled += np.diag(pooled.diagonal() * dim / size + 1e-8)
            trust = (mass * size / (mass * size + dim + 2))[:, None, None]
            covariances = trust * covariances + (1 - trust) * pooled
            mixture = cls(skewing, mass, means, np.linalg.cholesky(covariances))
            shares = softmax(mixture._log_terms(z), axis=0)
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
        spread = np.tensordot(self.weights, self.factors @ self.factors.mT, 1)
        spread += (offsets.T * self.weights) @ offsets
        tail = _TAIL_LENGTH * (1 - self.skewing.skew) / np.maximum(self.skewing.scale, 1e-3)
        guards = np.array([_BROAD_VARIANCE * spread, spread + np.outer(tail, tail)])
        return Proposal(
            self.skewing,
            np.r_[self.weights * (1 - _GUARD_WEIGHTS.sum()), _GUARD_WEIGHTS],
            np.vstack([self.means, centre, centre - tail]),
            np.vstack([self.factors, np.linalg.cholesky(guards)]),
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        which = np.cumsum(self.weights[:-1]).searchsorted(rng.random(count))
        spread = np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        return self.skewing.inverse(self.means[which] + spread * self._noise(which, rng))

    def nudge(self, theta: Array, step: Array, rng: np.random.Generator) -> Array:
        """A Crank–Nicolson step, (B, 1) long, that is reversible under q. At 1 it is a new draw.

        Given its component and its t's hidden variance, a point is Gaussian. Both are drawn from
        their conditionals, and the step is the usual one for that Gaussian.
        """
        z = self.skewing.forward(theta)[0]
        terms = self._log_terms(z)
        which = (terms + rng.gumbel(size=terms.shape)).argmax(axis=0)
        offset = z - self.means[which]
        white = (offset[:, None] @ self._whiteners[which])[:, 0]
        variance = (_DOF + np.vecdot(white, white)) / rng.chisquare(_DOF + z.shape[1], len(z))
        noise = step * np.sqrt(variance)[:, None] * self._noise(which, rng)
        return self.skewing.inverse(self.means[which] + np.sqrt(1 - step**2) * offset + noise)

    def log_density(self, theta: Array) -> Array:
        z, log_jacobian = self.skewing.forward(theta)
        terms = self._log_terms(z)
        top = terms.max(axis=0)
        return log_jacobian + top + np.log(np.exp(terms - top).sum(axis=0))

    def _noise(self, which: Index, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((len(which), self.means.shape[1]))
        return (normal @ self.factors.mT)[which, np.arange(len(which))]

    def _log_terms(self, z: Array) -> Array:
        white = (z - self.means[:, None]) @ self._whiteners
        squares = np.einsum("kni,kni->kn", white, white)
        return self._log_constants - (_DOF + z.shape[1]) / 2 * np.log1p(squares / _DOF)

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.factors).mT.copy()

    @cached_property
    def _log_constants(self) -> Array:
        dim = self.means.shape[1]
        shared = lgamma((_DOF + dim) / 2) - lgamma(_DOF / 2) - dim / 2 * np.log(_DOF * np.pi)
        volumes = np.log(self.factors.diagonal(0, 1, 2)).sum(axis=1)
        return (shared + np.log(self.weights) - volumes)[:, None]


def _seed_clusters(z: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """k-means++, which gives a far and light mode a component of its own: (count, n)."""
    squares, chance = [], weights
    for _ in range(count):
        total = np.cumsum(chance)
        offsets = z - z[total.searchsorted(rng.random() * total[-1])]
        squares.append(np.einsum("ni,ni->n", offsets, offsets))
        chance = weights * np.min(squares, axis=0)
    return (np.argmin(squares, axis=0) == np.arange(count)[:, None]).astype(float)
