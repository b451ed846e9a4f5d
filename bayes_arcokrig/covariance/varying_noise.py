"""A nugget that changes over the inputs, as the noise of many codes does."""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.covariance.base import NUGGET, Covariance
from bayes_arcokrig.covariance.formula import Field
from bayes_arcokrig.covariance.nugget import SUFFIX, Nugget
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.points import Points

VARYING_NOISE = "varying_noise"
# The sd over the box of a typical linear, quadratic and cubic term in log η. The first makes the
# noise's sd at one end of an input about ten times that at the other.
_SIZES = np.array([1.3, 0.7, 0.4])
_OF_A_LABEL = 1.0  # that of a label's own term
_BEYOND_THE_RUNS = np.log(4)  # of log η, so the sd is nowhere over twice the noisiest run's


def noise_terms(points: Points, i: int) -> Array:
    """Those of one input, (terms, m). Outside the box they stay as they are at its edge."""
    if i in points.labels:
        count = points.labels[i]
        return _OF_A_LABEL * ((np.arange(count)[:, None] == points.z[:, i]) - 1 / count)
    degrees = np.arange(1, len(_SIZES) + 1)
    polynomials = legendre.legvander(2 * points.z[:, i].clip(-0.5, 0.5), len(_SIZES))[:, 1:]
    return (polynomials * np.sqrt(2 * degrees + 1) * _SIZES).T


class VaryingNugget(Nugget):
    """R + diag η(x), with log η(x) = log η + Σ bₖtₖ(x) over the `noise_terms` of some inputs."""

    def __init__(self, inner: Covariance, inputs: tuple[int, ...], *, noisy: bool) -> None:
        super().__init__(inner, noisy=noisy)
        self.name, self._inputs = f"{inner.name}+{VARYING_NOISE}{SUFFIX}", inputs

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        chance = -len(self._inputs) * np.log(2 * self.design.inputs)  # any input was as likely
        own = StudentT(VARYING_NOISE, len(self._at_runs), 0.0, 1.0, log_chance=chance)
        return (*super().parameters, own)

    def eta(self, theta: Theta, points: Points) -> Array:
        logs = theta[VARYING_NOISE] @ self._at_runs
        if points is not self.design.runs:
            # In a corner with no runs, the inputs' terms can add up to far more than any run shows.
            most = logs.max(axis=1, keepdims=True) + _BEYOND_THE_RUNS
            logs = np.minimum(theta[VARYING_NOISE] @ self._terms(points), most)
        return np.exp(theta[NUGGET] + logs)

    def field(self) -> Field:
        return replace(super().field(), terms=lambda _: self._at_runs, first=(VARYING_NOISE, 0))

    def log_eta_slopes(self, theta: Theta) -> list[Array]:
        return [*super().log_eta_slopes(theta), self._at_runs[None]]

    def variables(self, theta: Theta) -> dict[str, Array]:
        """By input, the largest sd of the noise along it over the smallest, as a logarithm."""
        geometry, start = self.design.geometry, 0
        change = np.zeros((len(theta), geometry.width))
        for i in self._inputs:
            terms = noise_terms(self.design.runs, i)
            b = theta[VARYING_NOISE][:, start : (start := start + len(terms))]
            change[:, geometry.columns[i]] = np.ptp(b @ np.unique(terms.round(2), axis=1), 1) / 2
        return super().variables(theta) | {VARYING_NOISE: change}

    def _terms(self, points: Points) -> Array:
        return np.vstack([noise_terms(points, i) for i in self._inputs])

    @cached_property
    def _at_runs(self) -> Array:
        return self._terms(self.design.runs)
