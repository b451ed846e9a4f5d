"""How a covariance that reads the level below changes with that level's value at new points.

The process is taken to be linear in that value, through its mean and one short step above it. That
is exact for a scale that varies. A nonlinear link is linearised.
"""

from dataclasses import dataclass

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import SplitBlock
from bayes_arcokrig.covariance.points import Diagonal, Points
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.sites import Sites


@dataclass(frozen=True)
class SlopeCovariances:
    """Covariances of the process's slope in the level below, per unit of that level."""

    with_runs: Array  # (K, n, m)
    with_value: Array  # with the process at the same point, (K, m)
    variance: Array  # (K, m)

    @classmethod
    def of(cls, factors: Factors, sites: Sites, at_mean: SplitBlock) -> "SlopeCovariances":
        """`at_mean` is the covariance of the runs with the sites."""
        covariance, theta, step = factors.covariance, factors.theta, sites.step
        raised = covariance.split(theta, factors.against_runs(sites.raised))

        def pointwise(a: Points, b: Points) -> Array:
            return covariance.values(theta, Diagonal(a, b))[:, 0]

        low, high = sites.points, sites.raised.points
        own, shared, top = pointwise(low, low), pointwise(low, high), pointwise(high, high)
        with_runs = (raised.dense() - at_mean.dense()) / step
        return cls(with_runs, (shared - own) / step, (top - 2 * shared + own) / step**2)
