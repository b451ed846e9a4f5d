"""σ² as a part of θ. It cannot be integrated out once the runs have a variance of known size."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.compiled.tables import NORMAL, VARIANCE
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.formula import Field, Formula
from bayes_arcokrig.covariance.parameters import Parameter, PriorRecord, Theta

LOG_VARIANCE = "log_variance"
# The prior sd of log σ², around the log of y's variance. Smooth codes have σ far above y's spread.
# The prior must be proper: the known variance alone can explain y, so 1/σ² would diverge at zero.
LOG_VARIANCE_SD = 6.0


class _LogVariance(Parameter):
    """log σ², less the log of y's variance."""

    def log_prior(self, values: Array) -> Array:
        return -0.5 * (values[:, 0] / LOG_VARIANCE_SD) ** 2

    @property
    def prior_record(self) -> PriorRecord:
        return NORMAL, 0.0, LOG_VARIANCE_SD, np.inf

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(0, LOG_VARIANCE_SD, (count, 1))


class SampledVariance(Candidate):
    """R + D/σ², where D is the diagonal of the known variances, if the design has any."""

    def __init__(self, covariance: Covariance, variance: float, unit: float) -> None:
        """`variance` is y's, and `unit` that of the reduced regression, in the outputs' units."""
        super().__init__(covariance)
        self.variance, self.reduced = variance, variance / unit

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.covariance.parameters, _LogVariance(LOG_VARIANCE, 1))

    def sigma2(self, theta: Theta) -> Array:
        return self.reduced * np.exp(theta[LOG_VARIANCE][:, 0])

    def matrix(self, theta: Theta) -> Array:
        packed, design = self.covariance.matrix(theta), self.design
        for known in (design.stated, design.extra):
            if known is not None:
                packed[:, design.pairs.diagonal] += known / self.sigma2(theta)[:, None]
        return packed

    def formula(self) -> Formula | None:
        own, known = super().formula(), [self.design.stated, self.design.extra]
        if own is None or not (known := [each for each in known if each is not None]):
            return own
        variances = np.sum(known, axis=0) / self.reduced
        return own.plus(Field(VARIANCE, (LOG_VARIANCE, 0), lambda _: variances, power=-1.0))

    def carried_over(self, theta: Theta, source: Candidate) -> Array:
        assert isinstance(source, SampledVariance)
        moved = Theta(theta.array.copy(), theta.places)
        moved[LOG_VARIANCE][:] += np.log(source.variance / self.variance)
        return moved.array
