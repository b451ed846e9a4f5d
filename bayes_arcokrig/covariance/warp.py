"""Warped inputs, for a response that changes faster at one end of an input than at the other."""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import LARGEST_WARP, NUMBER, WARPED
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.covariance.design import Geometry
from bayes_arcokrig.covariance.formula import Field, row
from bayes_arcokrig.covariance.mapped import Map
from bayes_arcokrig.covariance.parameters import StudentT, Theta
from bayes_arcokrig.covariance.points import Points

WARP = "warp"
# At this a, the range at one end of an input is about twice that at the other.
_SCALE = 0.8
# The prior ends near this |a|, at which that ratio is 150.
_BOUND = 5.0
# Each input is as likely to be warped as not. That is what choosing some of them costs.
_LOG_CHANCE = np.log(0.5)
# Below this |a z|, the derivative in a is its limit at zero, to which it would otherwise cancel.
_SMALL_EXPONENT = 1e-6


class Warp(Map):
    """(exp(aᵢzᵢ) − 1) / aᵢ in place of zᵢ, for some of the inputs."""

    name = WARP

    def __init__(self, inputs: Sequence[int]) -> None:
        self.sources = self.replaces = list(inputs)
        chance, bound = len(inputs) * _LOG_CHANCE, _BOUND / _SCALE
        self.parameters = (StudentT(WARP, len(inputs), 0.0, _SCALE, bound, log_chance=chance),)

    def coordinates(self, theta: Theta, points: Points) -> Array:
        z, exponent, rate = self._parts(theta, points)
        return rate * z * _exprel(exponent)

    def derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        z, exponent, rate = self._parts(theta, points)
        small = np.abs(exponent) < _SMALL_EXPONENT
        ratio = (np.exp(exponent) - _exprel(exponent)) / np.where(small, 1, exponent)
        return list(range(len(z))), rate * z**2 * np.where(small, 0.5, ratio)

    def fields(self) -> list[Field]:
        return [
            Field(NUMBER, (RANGES, i), row(i), shape=WARPED, terms=row(i), first=(WARP, k))
            for k, i in enumerate(self.sources)
        ]

    def slopes(self, theta: Theta, points: Points) -> Array:
        _, exponent, rate = self._parts(theta, points)
        return rate * np.exp(exponent)

    def variables(self, theta: Theta, geometry: Geometry) -> dict[str, Array]:
        warp = np.zeros((len(theta), geometry.width))
        warp[:, geometry.columns[self.sources]] = theta[WARP]
        return {WARP: warp}

    def _parts(self, theta: Theta, points: Points) -> tuple[Array, Array, Array]:
        z = points.z.T[self.sources]
        exponent = np.minimum(theta[WARP][..., None] * z, LARGEST_WARP)
        return z, exponent, np.exp(theta[RANGES][:, self.sources, None])


def _exprel(a: Array) -> Array:
    """(eᵃ − 1) / a. SciPy's is several times slower."""
    return np.divide(np.expm1(a), a, out=np.ones_like(a), where=a != 0)
