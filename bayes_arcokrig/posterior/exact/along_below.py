"""How a covariance that reads the level below changes with that level's value at new points.

The process is taken to be linear in that value, through its mean and one short step above it. That
is exact for a scale that varies. A nonlinear link is linearised.
"""

from dataclasses import dataclass

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.covariance.base import SplitBlock
from bayes_arcokrig.covariance.points import Diagonal
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.sites import Sites


@dataclass(frozen=True)
class SlopeCovariances:
    """Covariances of the process's slope in the level below, per unit of that level."""

    factors: Factors
    sites: Sites
    at_mean: SplitBlock  # the covariance of the runs with the sites

    @cached_property
    def with_runs(self) -> Array:
        """(K, n, m)."""
        factors, sites = self.factors, self.sites
        raised = factors.covariance.split(factors.theta, factors.against_runs(sites.raised))
        return (raised.dense() - self.at_mean.dense()) / sites.step

    def pointwise(self) -> tuple[Array, Array]:
        """With the process at the same point, and with itself, each (K, m)."""
        low, high, step = self.sites.points, self.sites.raised.points, self.sites.step
        own, shared, top = (
            self.factors.covariance.values(self.factors.theta, Diagonal(a, b))[:, 0]
            for a, b in [(low, low), (low, high), (high, high)]
        )
        return (shared - own) / step, (top - 2 * shared + own) / step**2
