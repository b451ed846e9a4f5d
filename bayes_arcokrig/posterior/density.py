"""log π(θ | y) for one candidate of one level, as the sampler sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.compiled.tables import EDGE
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.likeness import POSITIONS
from bayes_arcokrig.covariance.structure import SLANTS
from bayes_arcokrig.posterior.compiled_density import CompiledDensity
from bayes_arcokrig.posterior.objective_priors import ObjectiveDensity
from bayes_arcokrig.posterior.priors import ObjectivePrior, Prior
from bayes_arcokrig.posterior.solver import Solver
from bayes_arcokrig.sampling.target import Target

_GRADIENT_WORK = 3.0  # the cost of a gradient, in evaluations


@dataclass(frozen=True, eq=False)
class Density(Caching, Target):
    """The unnormalised log posterior. All candidates of a level lack the same constant, so their
    integrals compare as evidences."""

    solver: Solver

    @property
    def candidate(self) -> Candidate:
        return self.solver.candidate

    @property
    def dim(self) -> int:
        return self.candidate.dim

    @property
    def names(self) -> tuple[str, ...]:
        return self.candidate.names

    @cached_property
    def cost(self) -> float:
        return self.solver.cost + (self._objective.extra_cost if self._objective else 0)

    @property
    def narrow(self) -> Mask:
        """Many runs can pin a direction, or the place of a label, down to a ten-thousandth."""
        result = np.zeros(self.dim, dtype=bool)
        for name in (SLANTS, POSITIONS):
            result[self.candidate.places.get(name, slice(0))] = True
        return result

    @property
    def gradient_cost(self) -> float:
        # The slopes of a kernel that is not compiled are too slow to beat differences.
        is_worth_it = self.candidate.covariance.engine.kernel and not self._objective
        if not is_worth_it:
            return np.inf
        if self.compiled and not self.compiled.has_gradient:
            return costs.general_gradient(_GRADIENT_WORK * self.cost)
        return costs.gradient(_GRADIENT_WORK * self.cost)

    def log_prob(self, theta: Array) -> Array:
        if self.compiled:
            return self.compiled.log_prob(theta)
        likelihood = self.solver.likelihood
        evaluate = self._objective or (lambda batch: likelihood(batch).log_likelihood)
        return self._in_batches(lambda batch: evaluate(batch)[:, None], theta, self.solver.batch)[0]

    def with_notes(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and each row's `Estimates`, which would cost as much again to find later."""
        if self._objective or self.compiled:
            return self.log_prob(theta), theta[:, :0]

        def evaluate(batch: Array) -> Array:
            found = self.solver.likelihood(batch)
            return np.column_stack([found.log_likelihood, found.estimates.as_rows()])

        return self._in_batches(evaluate, theta, self.solver.batch)

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob` and its gradient, where `gradient_cost` is finite."""
        runs = self.solver.likelihood.pieces[0].candidate.design.pairs.n
        if self.compiled and self.compiled.has_gradient and costs.repays_lanes(len(theta), runs):
            return self.compiled.with_gradient(theta)
        candidate = self.candidate

        def evaluate(batch: Array) -> Array:
            heights, slopes = self.solver.likelihood.with_gradient(batch)
            slopes += candidate.prior_gradient(candidate.unpack(batch))
            return np.column_stack([heights, slopes])

        heights, slopes = self._in_batches(evaluate, theta, self.solver.gradient_batch)
        if not slopes.size:
            return heights, np.zeros_like(theta)
        return heights, np.where(np.isfinite(slopes) & np.isfinite(heights)[:, None], slopes, 0.0)

    def _in_batches(
        self, evaluate: Callable[[Array], Array], theta: Array, batch: int
    ) -> tuple[Array, Array]:
        """The log density, from a function whose first column is the log likelihood, and that
        function's other columns."""
        inside = np.flatnonzero(np.abs(theta).max(axis=1) < EDGE)
        if not len(inside):
            return np.full(len(theta), -np.inf), theta[:, :0]
        usable = theta[inside]
        with np.errstate(all="ignore"):
            parts = [evaluate(usable[k : k + batch]) for k in range(0, len(usable), batch)]
            table = np.full((len(theta), parts[0].shape[1]), np.nan)
            table[inside] = np.concatenate(parts)
            table[inside, 0] += self.candidate.log_prior(self.candidate.unpack(usable))
        return np.where(np.isfinite(table[:, 0]), table[:, 0], -np.inf), table[:, 1:]

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.candidate.disperse(rng, count)

    def under(self, prior: Prior) -> "Density":
        """The same likelihood under another prior."""
        candidate = self.candidate.on(replace(self.candidate.design, prior=prior))
        return Density(replace(self.solver, candidate=candidate))

    def coarser(self) -> "Density | None":
        solver = self.solver.coarser()
        return Density(solver) if solver else None

    def exact(self) -> "Density | None":
        solver = self.solver.exact()
        return Density(solver) if solver else None

    @cached_property
    def compiled(self) -> CompiledDensity | None:
        return None if self._objective else CompiledDensity.of(self.solver.likelihood)

    @cached_property
    def _objective(self) -> ObjectiveDensity | None:
        """An objective prior shares its algebra with the likelihood, so they are one evaluation."""
        if not isinstance(prior := self.candidate.design.prior, ObjectivePrior):
            return None
        return ObjectiveDensity(self.candidate, self.solver.regression, prior)
