"""Mixtures for adaptive importance sampling, fitted to weighted points by expectation–maximisation.

A `StudentMixture` learns each component's covariance, which suits a posterior. A `SphericalMixture`
learns only the means, which keeps the weights tame in any number of standard normal inputs.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import lgamma
from typing import Self

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import sobol

_DOF = 7.0  # of a Student-t component; heavier tails are safer, and are accepted less often
# Log weights that rest on an approximation are divided by this, so that more points or modes count.
TEMPERATURE = 3
_EM_STEPS = 7  # later ones gain less than another round of draws does


def effective_size(log_weights: Array) -> float:
    """Kish's effective size of an importance sample."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def truncated(log_weights: Array, size: float) -> Array:
    """The log weights, with the largest capped until the effective size reaches `size`, or all
    that are finite are equal. This keeps a poor round of draws from collapsing the next mixture."""
    caps = np.sort(log_weights[np.isfinite(log_weights)])[::-1]
    # With the cap at the kth largest weight, the k before it count as that one does.
    weights, capped = caps - caps[0], np.arange(len(caps))
    sums, squares = (np.logaddexp.accumulate(p * weights[::-1])[::-1] - p * weights for p in (1, 2))
    enough = (capped + np.exp(sums)) ** 2 >= size * (capped + np.exp(squares))
    return np.minimum(log_weights, caps[enough.argmax() if enough.any() else -1])


@dataclass(frozen=True, eq=False)
class Mixture(ABC):
    weights: Array  # (k,)
    means: Array  # (k, dim)
    scales: Array  # each component's, in the form that the subclass states

    @classmethod
    def fit(
        cls, points: Array, weights: Array, count: int, size: float, rng: np.random.Generator
    ) -> Self:
        """Up to `count` components, for points (n, dim) whose weights sum to 1 and that are worth
        `size` independent ones."""
        shares = _seed_clusters(points, weights, count, rng)
        for step in range(1, _EM_STEPS + 1):
            mass = shares @ weights
            shares, mass = shares[mass > 0], mass[mass > 0]
            mixture = cls._m_step(points, shares * weights / mass[:, None], mass, size)
            if step < _EM_STEPS:
                terms = mixture.log_terms(points)
                terms = np.exp(terms - terms.max(axis=0))
                shares = terms / terms.sum(axis=0)
        return mixture

    @classmethod
    def joined(cls, parts: Sequence[Self], shares: Sequence[float]) -> Self:
        """The mixture of some mixtures."""
        return cls(
            np.concatenate([v.weights * share for v, share in zip(parts, shares, strict=True)]),
            np.concatenate([each.means for each in parts]),
            np.concatenate([each.scales for each in parts]),
        )

    def log_density(self, points: Array) -> Array:
        top = (terms := self.log_terms(points)).max(axis=0)  # SciPy's logsumexp is slower
        return top + np.log(np.exp(terms - top).sum(axis=0))

    @abstractmethod
    def log_terms(self, points: Array) -> Array:
        """The log of each component's weight times its density, (k, n)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Array: ...

    @classmethod
    @abstractmethod
    def _m_step(cls, points: Array, weights: Array, mass: Array, size: float) -> Self:
        """From each component's weights on the points (k, n), which sum to 1, and its mass (k,)."""

    def _components(self, uniform: Array) -> Index:
        return np.cumsum(self.weights[:-1]).searchsorted(uniform)


class StudentMixture(Mixture):
    """Of multivariate t's. The `scales` are lower Cholesky factors, (k, dim, dim). It is fitted to
    standardised points, whose moments need no centring."""

    def log_terms(self, points: Array) -> Array:
        dim = self.means.shape[1]
        white = (self._whiteners.reshape(-1, dim) @ points.T).reshape(*self.means.shape, -1)
        white -= self._whiteners @ self.means[..., None]
        squares = np.einsum("kin,kin->kn", white, white)
        return self._log_constants - (_DOF + dim) / 2 * np.log(1 + squares / _DOF)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        which, (components, dim) = self._components(rng.random(count)), self.means.shape
        spread = np.sqrt(_DOF / rng.chisquare(_DOF, (count, 1)))
        by_each = rng.standard_normal((count, dim)) @ self.scales.reshape(-1, dim).T
        noise = by_each.reshape(-1, dim).take(components * np.arange(count) + which, axis=0)
        return self.means.take(which, axis=0) + spread * noise

    @classmethod
    def _m_step(cls, points: Array, weights: Array, mass: Array, size: float) -> Self:
        means, dim = weights @ points, points.shape[1]
        weighed = (points.T * weights[:, None]).reshape(-1, len(points))
        covariances = (weighed @ points).reshape(-1, dim, dim) - means[:, None] * means[..., None]
        # A component that holds few points borrows its shape from the others.
        pooled = covariances.T @ mass * (1 + np.eye(dim) * dim / size) + 1e-8 * np.eye(dim)
        trust = (mass * size / (mass * size + dim + 2))[:, None, None]
        return cls(mass, means, np.linalg.cholesky(trust * covariances + (1 - trust) * pooled))

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self.scales)

    @cached_property
    def _log_constants(self) -> Array:
        dim = self.means.shape[1]
        shared = lgamma((_DOF + dim) / 2) - lgamma(_DOF / 2) - dim / 2 * np.log(_DOF * np.pi)
        volumes = np.log(self.scales.diagonal(0, 1, 2)).sum(axis=1)
        return (shared + np.log(self.weights) - volumes)[:, None]


class SphericalMixture(Mixture):
    """Of isotropic normals. The `scales` are standard deviations (k,), which `fit` leaves at 1."""

    def log_terms(self, points: Array) -> Array:
        variances, dim = self.scales[:, None] ** 2, self.means.shape[1]
        constants = np.log(self.weights[:, None]) - dim / 2 * np.log(2 * np.pi * variances)
        return constants - cdist(self.means, points, "sqeuclidean") / (2 * variances)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """By a scrambled Sobol sequence."""
        unit = sobol(self.means.shape[1] + 1, count, rng).clip(1e-10)
        which = self._components(unit[:, 0])
        return self.means[which] + self.scales[which, None] * special.ndtri(unit[:, 1:])

    @classmethod
    def _m_step(cls, points: Array, weights: Array, mass: Array, size: float) -> Self:
        # James–Stein shrinkage: a coordinate within its own Monte Carlo error goes to zero, as most
        # should among many inputs.
        means, noise = weights @ points, np.vecdot(weights, weights)[:, None]
        means *= (1 - noise / np.maximum(means**2, 1e-12)).clip(0)
        return cls(mass, means, np.ones(len(mass)))


def _seed_clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Memberships (count, n) by k-means++, which gives a far and light mode its own component."""
    nearest, least, chance = np.zeros(len(points), int), np.full(len(points), np.inf), weights
    for k in range(count):
        total = np.cumsum(chance)
        squares = ((points - points[total.searchsorted(rng.random() * total[-1])]) ** 2).sum(axis=1)
        nearest[squares < least], least = k, np.minimum(least, squares)
        chance = weights * least
    return (nearest == np.arange(count)[:, None]).astype(float)
