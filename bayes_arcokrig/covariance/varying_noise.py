"""A nugget that changes over the inputs, as the noise of many codes does."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.description import Field
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import Features, has_label, inputs, stack
from bayes_arcokrig.covariance.nugget import SUFFIX, Nugget
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta

VARYING_NOISE = "varying_noise"
# The sd over the box of a typical linear, quadratic and cubic term in log η. The first makes the
# noise's sd at one end of an input about ten times that at the other.
_SIZES = np.array([[1.3], [0.7], [0.4]])
# In a corner with no runs, the inputs' terms can add up to far more than any run shows. With this
# headroom in log η, the sd is nowhere over twice that of the noisiest run.
_HEADROOM = np.log(4)


def noise_terms(design: Design, i: int) -> Features:
    """Input i's terms in log η: Legendre polynomials, which stay as they are at the edge of the box
    beyond it, or one centred indicator for each label."""
    if count := design.runs.labels.get(i):
        return has_label(i, range(count)) - 1 / count
    t = np.maximum(np.minimum(2 * inputs(i), 1), -1)
    legendre = stack(3**0.5 * t, 5**0.5 * (1.5 * t * t - 0.5), 7**0.5 * t * (2.5 * t * t - 1.5))
    return legendre * _SIZES


@dataclass(frozen=True)
class VaryingNugget(Nugget):
    """R + diag η(x), with log η(x) = log η + Σ bₖtₖ(x) over the `noise_terms` of some inputs."""

    inputs: tuple[int, ...]
    name = VARYING_NOISE + SUFFIX

    def parameters(self, design: Design) -> list[Parameter]:
        chance = -len(self.inputs) * np.log(2 * design.inputs)  # any input was as likely
        size = sum(design.runs.labels.get(i, len(_SIZES)) for i in self.inputs)
        return [*super().parameters(design), StudentT(VARYING_NOISE, size, log_chance=chance)]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        """By input, the largest sd of the noise along it over the smallest, as a logarithm."""
        change, start = np.zeros((len(theta), design.geometry.width)), 0
        for i in self.inputs:
            terms = np.unique(noise_terms(design, i)(design.runs).round(2), axis=1)
            b = theta[VARYING_NOISE][:, start : (start := start + len(terms))]
            change[:, design.geometry.columns[i]] = np.ptp(b @ terms, axis=1) / 2
        return super().variables(theta, design) | {VARYING_NOISE: change}

    def _eta(self, design: Design) -> Field:
        terms, first = stack(*(noise_terms(design, i) for i in self.inputs)), (VARYING_NOISE, 0)
        return replace(super()._eta(design), terms=terms, first=first, headroom=_HEADROOM)
