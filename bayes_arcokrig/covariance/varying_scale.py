"""A scale γ(x) that is itself a process."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import Split
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.points import Block, Pairs, Points
from bayes_arcokrig.covariance.stationary import Stationary

VARYING_SCALE = "varying_scale"
# Of log τ. γ's variation most likely adds a third of δ's variance, give or take a factor of twelve.
_CENTRE, _SCALE = -1.0, 2.5


class VaryingScale(Stationary):
    """R ⊙ (1 + τ w̃ w̃ᵀ), where w̃ is the level below, standardised over the runs."""

    reads_below = True

    def __init__(self, design: Design, kernel: Kernel) -> None:
        super().__init__(design, kernel)
        self.name = f"{kernel.name}+varying_scale"
        self._mean, self._sd = design.runs.below.mean(), design.runs.below.std()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*super().parameters, StudentT(VARYING_SCALE, 1, _CENTRE, _SCALE))

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return super().values(theta, pairs) * self._factor(theta, pairs)

    def diagonal(self, theta: Theta, points: Points) -> Array:
        return 1 + np.exp(theta[VARYING_SCALE]) * self._standard(points) ** 2

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        own = super().split(theta, pairs)
        rest = own.rest * self._factor(theta, pairs)
        if own.left is None:
            return Split(rest)
        # R's constant, times the factor's two terms.
        left = np.exp(theta[VARYING_SCALE])[..., None] * self._standard(pairs.a)[:, None]
        right = np.vstack([np.ones(len(pairs.b)), self._standard(pairs.b)])
        return Split(rest, np.dstack([own.left, own.left * left]), right)

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        scaled = np.exp(theta[VARYING_SCALE])[..., None] * self._standard(pairs.a) * weights
        total = super().slopes(theta, pairs, weights)
        total += super().slopes(theta, pairs, scaled) * self._standard(pairs.b)
        total[-1] += scaled @ super().values(theta, pairs) / self._sd
        return total

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        own = np.vecdot(smooth - super().values(theta, self.design.pairs)[:, 0], weights)
        return np.column_stack([super().gradient(theta, smooth, weights), own])

    def variables(self, theta: Theta) -> dict[str, Array]:
        return super().variables(theta) | {VARYING_SCALE: np.exp(theta[VARYING_SCALE][:, 0])}

    def _standard(self, points: Points) -> Array:
        return (points.below - self._mean) / self._sd

    def _factor(self, theta: Theta, pairs: Pairs) -> Array:
        return 1 + np.exp(theta[VARYING_SCALE])[..., None] * np.multiply(*pairs.of(self._standard))
