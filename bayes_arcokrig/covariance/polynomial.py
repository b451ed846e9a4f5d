"""Linear and quadratic terms with random coefficients, which cost no degree of freedom."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled.tables import LOADING
from bayes_arcokrig.covariance.base import Covariance, Split, Wrapper
from bayes_arcokrig.covariance.formula import Field, Formula
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.points import Block, Pairs, Points

POLYNOMIAL = "polynomial"
# Of log τ. It is wide because a code may be a polynomial to within rounding, or not at all.
_SCALE = 6.0


class PolynomialTerms(Wrapper):
    """K + τ₁L + τ₂Q, where L and Q are the Gram matrices of the linear and quadratic terms."""

    def __init__(self, inner: Covariance) -> None:
        super().__init__(inner)
        self.name = f"{inner.name}+{POLYNOMIAL}"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.inner.parameters, StudentT(POLYNOMIAL, 2, 0.0, _SCALE))

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        grams = self._grams if pairs is self.design.pairs else _grams(pairs)
        return self.inner.values(theta, pairs) + np.tensordot(np.exp(theta[POLYNOMIAL]), grams, 1)

    def formula(self) -> Formula | None:
        inner = self.inner.formula()
        own = [
            Field(LOADING, (POLYNOMIAL, k), _ones, power=0.5, basis=basis)
            for k, basis in enumerate([_linear, _quadratic])
        ]
        return inner and inner.plus(*own)

    def diagonal(self, theta: Theta, points: Points) -> Array:
        squares = [(terms**2).sum(axis=0) for terms in _terms(points)]
        return self.inner.diagonal(theta, points) + np.exp(theta[POLYNOMIAL]) @ squares

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        own, tau = self.inner.split(theta, pairs), np.exp(theta[POLYNOMIAL]).T[..., None, None]
        lefts = [each * terms.T for each, terms in zip(tau, _terms(pairs.a), strict=True)]
        rights = list(_terms(pairs.b))
        if own.left is not None and own.right is not None:
            lefts, rights = [*lefts, own.left], [*rights, own.right]
        return Split(own.rest, np.dstack(lefts), np.vstack(rights))

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        total, b = self.inner.slopes(theta, pairs, weights), pairs.b
        taus = np.exp(theta[POLYNOMIAL]).T[..., None, None]
        coefficients = [
            tau * weights @ of_a.T for tau, of_a in zip(taus, _terms(pairs.a), strict=True)
        ]
        for i, step in enumerate(np.eye(b.z.shape[1]) / 2):
            if i not in b.labels:  # a central difference of a quadratic is exact
                up, down = (_terms(replace(b, z=b.z + sign * step)) for sign in (1, -1))
                total[i] += sum(c @ (u - d) for c, u, d in zip(coefficients, up, down, strict=True))
        return total

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        tau, grams = np.exp(theta[POLYNOMIAL]), self._grams[:, 0]
        inner = self.inner.values(theta, self.design.pairs)[:, 0]
        return np.hstack([self.inner.gradient(theta, inner, weights), tau * (weights @ grams.T)])

    def variables(self, theta: Theta) -> dict[str, Array]:
        linear, quadratic = np.exp(theta[POLYNOMIAL]).T
        return self.inner.variables(theta) | {"linear": linear, "quadratic": quadratic}

    @cached_property
    def _grams(self) -> Array:
        return _grams(self.design.pairs)


def _grams(pairs: Pairs) -> Array:
    both = zip(_terms(pairs.a), _terms(pairs.b), strict=True)
    return np.array([pairs.inner(of_a, of_b) for of_a, of_b in both])


@lru_cache(maxsize=3)  # draw after draw asks for those of the same points
def _terms(points: Points) -> tuple[Array, Array]:
    """(terms, m). Over the box each set has mean zero, and variances that add up to one."""
    return _linear(points), _quadratic(points)


def _linear(points: Points) -> Array:
    numbers, offsets = _effects(points)
    return np.vstack([numbers, *offsets]) / np.sqrt(points.z.shape[1])


def _quadratic(points: Points) -> Array:
    numbers, offsets = _effects(points)
    products = [own * numbers[i + 1 :] for i, own in enumerate(numbers)]
    slopes = [each * own for each in offsets for own in numbers]
    pairs = len(numbers) * (len(numbers) + 1) // 2 + len(slopes)
    return np.vstack([(numbers**2 - 1) / np.sqrt(0.8), *products, *slopes]) / np.sqrt(max(pairs, 1))


def _effects(points: Points) -> tuple[Array, list[Array]]:
    """A label has an offset, and a slope along each number. Its terms count as one input."""
    numeric = [i for i in range(points.z.shape[1]) if i not in points.labels]
    offsets = [_contrasts(points.z[:, i], count) for i, count in points.labels.items()]
    return np.sqrt(12) * points.table[numeric], offsets


def _ones(points: Points) -> Array:
    return np.ones(len(points))


def _contrasts(codes: Array, count: int) -> Array:
    return ((np.arange(count)[:, None] == codes) - 1 / count) / np.sqrt(1 - 1 / count)
