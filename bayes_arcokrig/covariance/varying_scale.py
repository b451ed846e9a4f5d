"""A scale γ(x) that is itself a process."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import LOADING, SCALE
from bayes_arcokrig.covariance.base import Covariance, Split, Wrapper
from bayes_arcokrig.covariance.formula import Field, Formula
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.points import Block, Pairs, Points

VARYING_SCALE = "varying_scale"
# Of log τ. γ's variation most likely adds a third of δ's variance, give or take a factor of twelve.
_CENTRE, _SCALE = -1.0, 2.5


class VaryingScale(Wrapper):
    """K ⊙ (1 + τ w̃ w̃ᵀ), where w̃ is the level below, standardised over the runs."""

    def __init__(self, inner: Covariance) -> None:
        super().__init__(inner)
        self.name = f"{inner.name}+{VARYING_SCALE}"
        self._mean, self._sd = self.design.runs.below.mean(), self.design.runs.below.std()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.inner.parameters, StudentT(VARYING_SCALE, 1, _CENTRE, _SCALE))

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return self.inner.values(theta, pairs) * self._factor(theta, pairs)

    def formula(self) -> Formula | None:
        """The loops multiply one scale into the product kernel alone."""
        if (inner := self.inner.formula()) is None or inner.having(SCALE, LOADING).fields:
            return None
        return inner.plus(Field(SCALE, (VARYING_SCALE, 0), self._standard, power=0.5))

    def diagonal(self, theta: Theta, points: Points) -> Array:
        factor = 1 + np.exp(theta[VARYING_SCALE]) * self._standard(points) ** 2
        return self.inner.diagonal(theta, points) * factor

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        own = self.inner.split(theta, pairs)
        rest = own.rest * self._factor(theta, pairs)
        if own.left is None or own.right is None:
            return Split(rest)
        # K's part of low rank, times the factor's two terms.
        left = np.exp(theta[VARYING_SCALE])[..., None] * self._standard(pairs.a)[:, None]
        right = np.vstack([own.right, own.right * self._standard(pairs.b)])
        return Split(rest, np.dstack([own.left, own.left * left]), right)

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        scaled = np.exp(theta[VARYING_SCALE])[..., None] * self._standard(pairs.a) * weights
        total = self.inner.slopes(theta, pairs, weights)
        total += self.inner.slopes(theta, pairs, scaled) * self._standard(pairs.b)
        total[-1] += scaled @ self.inner.values(theta, pairs) / self._sd
        return total

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        inner = self.inner.values(theta, self.design.pairs)[:, 0]
        scaled = weights * self._factor(theta, self.design.pairs)[:, 0]
        own = np.vecdot(smooth - inner, weights)
        return np.column_stack([self.inner.gradient(theta, inner, scaled), own])

    def variables(self, theta: Theta) -> dict[str, Array]:
        return self.inner.variables(theta) | {VARYING_SCALE: np.exp(theta[VARYING_SCALE][:, 0])}

    def _standard(self, points: Points) -> Array:
        return (points.below - self._mean) / self._sd

    def _factor(self, theta: Theta, pairs: Pairs) -> Array:
        return 1 + np.exp(theta[VARYING_SCALE])[..., None] * np.multiply(*pairs.of(self._standard))
