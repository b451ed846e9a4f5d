"""Warped inputs, for a response that changes faster at one end of an input than at the other."""

import numpy as np
from scipy.special import exprel

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.covariance.stationary import Deformed

WARP = "warp"
# At this a, the range at one end of an input is about twice that at the other.
_SCALE = 0.8
# Each input is as likely to be warped as not. That is what choosing some of them costs.
_LOG_CHANCE = np.log(0.5)
# exp(a z) stops growing at this exponent, far outside the box, so that it stays finite.
_LARGEST_EXPONENT = 50
# Below this |a z|, the derivative in a is its limit at zero, to which it would otherwise cancel.
_SMALL_EXPONENT = 1e-6


class Warped(Deformed):
    """R on (exp(aᵢzᵢ) − 1) / aᵢ in place of zᵢ, for some of the inputs."""

    def __init__(self, design: Design, kernel: Kernel, inputs: tuple[int, ...]) -> None:
        super().__init__(design, kernel)
        self.name, self.moved = f"{kernel.name}+warp", list(inputs)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*super().parameters, StudentT(WARP, len(self.moved), 0.0, _SCALE))

    def coordinates(self, theta: Theta, points: Points) -> Array:
        z, exponent, rate = self._parts(theta, points)
        return rate * z * exprel(exponent)

    def coordinate_derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        z, exponent, rate = self._parts(theta, points)
        small = np.abs(exponent) < _SMALL_EXPONENT
        ratio = (np.exp(exponent) - exprel(exponent)) / np.where(small, 1, exponent)
        return list(range(len(z))), rate * z**2 * np.where(small, 0.5, ratio)

    def coordinate_slopes(self, theta: Theta, points: Points) -> dict[int, Array]:
        _, exponent, rate = self._parts(theta, points)
        return dict(zip(self.moved, (rate * np.exp(exponent)).swapaxes(0, 1), strict=True))

    def range_prior(self, theta: Theta) -> Array:
        return super().range_prior(theta) + len(self.moved) * _LOG_CHANCE

    def variables(self, theta: Theta) -> dict[str, Array]:
        geometry = self.design.geometry
        warp = np.zeros((len(theta), geometry.width))
        warp[:, geometry.columns[self.moved]] = theta[WARP]
        return super().variables(theta) | {WARP: warp}

    def _parts(self, theta: Theta, points: Points) -> tuple[Array, Array, Array]:
        z = points.z.T[self.moved]
        exponent = np.minimum(theta[WARP][..., None] * z, _LARGEST_EXPONENT)
        return z, exponent, np.exp(theta[RANGES][:, self.moved, None])
