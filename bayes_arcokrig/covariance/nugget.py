"""A nugget η: white noise between repeats, or roughness that no two inputs share."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import EXPONENTIAL, LOADING, NOISE, ROUGHNESS, VARIANCE
from bayes_arcokrig.covariance.base import NUGGET
from bayes_arcokrig.covariance.description import Field, Part
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.excess_noise import SPARED
from bayes_arcokrig.covariance.features import RUN, Features, constant
from bayes_arcokrig.covariance.parameters import Parameter, Theta

SUFFIX = "+nugget"
# A search starts with log η between this and zero. Below it, η is lost in the jitter.
_SMALLEST = -26


class _LogNugget(Parameter):
    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return _SMALLEST * rng.random((count, 1)) ** 2


@dataclass(frozen=True)
class Nugget(Part):
    """R + ηI. It is noise between repeats of a run, or else roughness of a deterministic code."""

    noisy: bool
    name = NUGGET

    def parameters(self, design: Design) -> list[Parameter]:
        return [_LogNugget(NUGGET, 1), *([SPARED] if self.noisy and design.sparing else [])]

    def fields(self, design: Design) -> list[Field]:
        eta = self._eta(design)
        if self.noisy and design.sparing and design.stated is not None:
            eta, relative = replace(eta, sparing=(SPARED.name, 0)), design.sparing.relative
            # A new run is like one at its input, and elsewhere (−1) like a typical one.
            of_new = Features(np.take, np.r_[relative(design.sparing.stated), 1], RUN)
            at_runs = replace(eta, role=VARIANCE, x=constant(relative(design.stated)))
            return [at_runs, replace(eta, role=NOISE, x=of_new)]
        if self.noisy:
            at_runs = replace(eta, role=VARIANCE, x=constant(design.has_noise))
            return [at_runs, replace(eta, role=NOISE)]
        if design.runs.run is None:
            return [eta]
        # The runs also have a stated noise, and may be repeated. All those at one input share its
        # roughness with the prediction there, which thus comes as near to them as the noise allows.
        shared = replace(eta, role=LOADING, power=0.5, terms=eta.terms / 2, groups=RUN)
        return [shared, replace(eta, x=1.0 * (RUN < 0))]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        return {NUGGET: np.exp(theta[NUGGET][:, 0])}

    def _eta(self, design: Design) -> Field:
        return Field(ROUGHNESS, (NUGGET, 0), shape=EXPONENTIAL)
