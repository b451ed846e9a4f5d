"""log π(θ | y) for one candidate of one level, as the sampler sees it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.points import Triangle
from bayes_arcokrig.posterior.objective_priors import ObjectiveDensity
from bayes_arcokrig.posterior.priors import NAMED, Objective, Prior
from bayes_arcokrig.posterior.solver import Solver

# Beyond |θ| = 100 the density is taken to be zero, which keeps every power of a range finite.
EDGE = 100.0
# Above this many runs, modes are first sought on a subset.
_MANY_RUNS = 200
# The prior is cheap and smooth, so its gradient comes from central differences of this length.
_PRIOR_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Density(Caching):
    """The candidates of one level share its missing constant, so their integrals compare."""

    solver: Solver
    prior: Prior

    @property
    def covariance(self) -> Covariance:
        return self.solver.covariance

    @property
    def dim(self) -> int:
        return self.covariance.dim

    @property
    def names(self) -> tuple[str, ...]:
        return self.covariance.names

    @property
    def cost(self) -> float:
        """Roughly the microseconds of one evaluation. It scales the effort of a search."""
        return self.solver.cost + (self._objective.extra_cost if self._objective else 0)

    def log_prob(self, theta: Array) -> Array:
        """The log density of each row of θ: finite or -inf."""
        result, batch = np.full(len(theta), -np.inf), self.solver.batch
        inside = np.flatnonzero(np.abs(theta).max(axis=1) < EDGE)
        evaluate = self._objective or self.solver.log_likelihood
        with np.errstate(all="ignore"):
            for k in range(0, len(inside), batch):
                rows = inside[k : k + batch]
                result[rows] = evaluate(theta[rows])
            if len(inside):
                result[inside] += self.covariance.log_prior(self.covariance.unpack(theta[inside]))
        return np.where(np.isfinite(result), result, -np.inf)

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob` and its gradient, under a prior that is not objective."""
        heights, slopes = self.log_prob(theta), np.zeros_like(theta)
        finite, batch = np.flatnonzero(np.isfinite(heights)), self.solver.batch
        steps = _PRIOR_STEP * np.vstack([np.eye(self.dim), -np.eye(self.dim)])
        with np.errstate(all="ignore"):
            for k in range(0, len(finite), batch):
                rows = finite[k : k + batch]
                around = self.covariance.unpack((theta[rows, None] + steps).reshape(-1, self.dim))
                up, down = self.covariance.log_prior(around).reshape(-1, 2, self.dim).swapaxes(0, 1)
                slopes[rows] = self.solver.gradient(theta[rows]) + (up - down) / (2 * _PRIOR_STEP)
        return heights, np.where(np.isfinite(slopes), slopes, 0.0)

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.covariance.disperse(rng, count)

    def under(self, prior: Prior) -> "Density":
        """The same likelihood under another prior."""
        covariance = self.covariance.on(replace(self.covariance.design, prior=prior))
        return Density(replace(self.solver, covariance=covariance), prior)

    def stand_in(self) -> "Density | None":
        """The same likelihood under a far cheaper prior, if this one's is costly."""
        return self.under(NAMED["jointly_robust"]) if self._objective else None

    def rough(self) -> "Density | None":
        """A far cheaper density whose modes lie near this one's, where that is worth having."""
        design, solver = self.covariance.design, self.solver
        if design.pairs.n <= _MANY_RUNS or self.covariance.samples_variance:
            return None
        half = slice(None, None, 2)
        if (regression := solver.regression.of_some_runs(half)) is None:
            return None
        covariance = self.covariance.on(replace(design, pairs=Triangle(design.runs[half])))
        return replace(self, solver=replace(solver, covariance=covariance, regression=regression))

    @cached_property
    def _objective(self) -> ObjectiveDensity | None:
        """An objective prior shares its algebra with the likelihood, so they are one evaluation."""
        if not isinstance(self.prior, Objective):
            return None
        return ObjectiveDensity(self.covariance, self.solver.regression, self.prior)
