"""σ² as a part of θ. It cannot be integrated out once the runs have a variance of known size."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import VARIANCE
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.description import Field, Part
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import constant
from bayes_arcokrig.covariance.parameters import Normal, Parameter, Theta

LOG_VARIANCE = "log_variance"  # log σ², less the log of y's variance
# Its prior sd. Smooth codes have σ far above y's spread. The prior must be proper: the known
# variance alone can explain y, so 1/σ² would diverge at zero.
LOG_VARIANCE_SD = 6.0


@dataclass(frozen=True)
class KnownVariance(Part):
    """R + D/σ², where D is the diagonal of the runs' known variances, if the design has any."""

    unit: float  # y's variance, in the units of the reduced regression
    sd: float  # of the prior of log σ²

    def parameters(self, design: Design) -> list[Parameter]:
        return [Normal(LOG_VARIANCE, 1, scale=self.sd)]

    def fields(self, design: Design) -> list[Field]:
        if not (known := [each for each in (design.stated, design.extra) if each is not None]):
            return []
        return [Field(VARIANCE, (LOG_VARIANCE, 0), constant(sum(known) / self.unit), power=-1.0)]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        return {}


class SampledVariance(Candidate):
    """A candidate with log σ² in θ."""

    def __init__(
        self, covariance: Covariance, variance: float, unit: float, sd: float = LOG_VARIANCE_SD
    ) -> None:
        """`variance` is y's, and `unit` that of the reduced regression, in the outputs' units."""
        self.variance, self.reduced = variance, variance / unit
        super().__init__(covariance.plus(KnownVariance(self.reduced, sd)))

    @property
    def covariance_dim(self) -> int:
        return self.places[LOG_VARIANCE].start

    def sigma2(self, theta: Theta) -> Array:
        return self.reduced * np.exp(theta[LOG_VARIANCE][:, 0])

    def carried_over(self, theta: Theta, source: Candidate) -> Array:
        assert isinstance(source, SampledVariance)
        moved = Theta(theta.array.copy(), theta.places)
        moved[LOG_VARIANCE][:] += np.log(source.variance / self.variance)
        return moved.array
