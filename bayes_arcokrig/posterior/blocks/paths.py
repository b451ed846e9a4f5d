"""Paths of a level in blocks: the blended prediction, plus a draw of the blended error."""

from collections.abc import Callable

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.blocks.experts import LocalExperts, in_turn
from bayes_arcokrig.posterior.blocks.kriging import BlendedKriging
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.exact.paths import ExactResidual
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import PathSampler, Residual
from bayes_arcokrig.posterior.variates import Variates


class BlendedResidual(Residual):
    """The experts' residuals, which are independent, times the square roots of their weights."""

    def __init__(self, experts: LocalExperts, draw: slice, points: Points) -> None:
        candidate = experts.whole.candidate
        super().__init__(candidate.covariance, candidate.unpack(experts.theta[draw]), points)
        self._experts, self._draw = experts, draw
        self._cells = experts.layout.points_by_cell(points)

    @property
    def variance(self) -> Array:
        return self._variances[0]

    @property
    def sigma(self) -> Array:
        """Each expert has a σ of its own. This one gives each point its variance, (p, m)."""
        smooth, total = self._variances
        return np.sqrt(total / (smooth + self.roughness + self.jitter))

    def covariance(self, other: Residual) -> Array:
        assert isinstance(other, BlendedResidual)
        total = np.zeros((len(self.points), len(other.points)))
        for cell in in_turn(self._cells.keys() & other._cells.keys()):
            (rows, weights), (columns, other_weights) = self._cells[cell], other._cells[cell]
            factors = self._experts.of_cell(cell).factors[self._draw]
            here = self._local(factors, rows)
            local = here.covariance(here if other is self else other._local(factors, columns))
            total[rows[:, None], columns] += np.sqrt(np.outer(weights, other_weights)) * local
        return total

    @cached_property
    def _variances(self) -> tuple[Array, Array]:
        """`variance`, and the whole variance in the outputs' units, (p, m)."""
        smooth = np.zeros(len(self.points))
        total = np.zeros((len(self._experts.whole.powers), len(self.points)))
        for cell in in_turn(self._cells):
            factors = self._experts.of_cell(cell).factors[self._draw]
            rows, weights = self._cells[cell]
            local = self._local(factors, rows)
            smooth[rows] += weights * (own := local.variance.clip(0))
            total[:, rows] += (
                factors.user_scale2.T * weights * (own + local.roughness + local.jitter)
            )
        return smooth, total

    def _local(self, factors: Factors, rows: Index) -> ExactResidual:
        return ExactResidual(factors, factors.upper[0].T, self.points[rows])


class BlockPathSampler(PathSampler):
    def __init__(self, experts: LocalExperts, draw: slice, variates: Variates) -> None:
        self._experts, self._draw = experts, draw
        self._stretch = variates.stretch(experts.whole.dof)[:, None, None]

    def residual(self, points: Points) -> BlendedResidual:
        return BlendedResidual(self._experts, self._draw, points)

    def paths(self, sites: Sites, below: Array, draw: Callable[[Residual], Array]) -> Array:
        location, slope = BlendedKriging(self._experts, self._draw, sites).location_and_slope
        residual = self.residual(sites.points)
        error = self._stretch * residual.sigma * draw(residual)
        return location + slope * (below - sites.below.mean) + error

    def noise_sd(self, sites: Sites) -> Array:
        blend, variance = (
            BlendedKriging(self._experts, self._draw, sites),
            np.zeros_like(sites.base),
        )
        for kriging, points, weights in blend.by_expert(with_factor=False):
            noise = kriging.factors.covariance.noise(kriging.factors.theta, kriging.sites.points)
            variance[:, points] += weights * kriging.scale2[0] * noise
        return self._stretch * np.sqrt(variance)
