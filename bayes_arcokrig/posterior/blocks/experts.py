"""The local experts of a level in blocks.

Each cell has one: exact kriging from the runs around it, at the σ² and coefficients that the whole
likelihood gives.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.algebra.cholesky import with_enough_jitter
from bayes_arcokrig.posterior.blocks.layout import BlockLayout
from bayes_arcokrig.posterior.exact.factors import Factors, factorise
from bayes_arcokrig.posterior.exact.solution import ExactSolution
from bayes_arcokrig.posterior.likelihood import Likelihood, LikelihoodValues
from bayes_arcokrig.posterior.solver import Solver

# Experts keep their Cholesky factors up to this size for each draw. The others keep their weights,
# which are all that a mean needs, and are factorised again for a variance.
_BYTES_KEPT = 3e8


class LocalExperts:
    """The experts of one candidate at some draws, each built when it is first needed."""

    def __init__(
        self, whole: Solver, layout: BlockLayout, likelihood: Likelihood, theta: Array
    ) -> None:
        self.whole, self.layout, self.likelihood, self.theta = whole, layout, likelihood, theta
        self._kept: dict[int, ExactSolution] = {}
        self._room = _BYTES_KEPT * len(theta)

    @cached_property
    def evaluation(self) -> LikelihoodValues:
        def attempt(more: float) -> LikelihoodValues | None:
            likelihood = self.likelihood.with_more_jitter(more) if more else self.likelihood
            with np.errstate(all="ignore"):
                found = likelihood(self.theta)
            return None if np.isnan(found.gls.residual).any() else found

        return with_enough_jitter(attempt)

    def of_cell(self, cell: int, *, with_factor: bool = True) -> ExactSolution:
        found = self._kept.get(cell)
        if found is None or (with_factor and not found.factors.upper.size):
            factors = self.of_runs(self.layout.rows(cell))
            found = self._kept[cell] = ExactSolution(factors)
            if factors.upper.nbytes > self._room:
                without = replace(factors, upper=np.empty((len(self.theta), 0, 0)))
                self._kept[cell] = ExactSolution(without)
            else:
                self._room -= factors.upper.nbytes
        return found

    def of_runs(self, rows: Index) -> Factors:
        whole, design = self.whole, self.layout.design.of_runs(rows)
        local = replace(
            whole, candidate=whole.candidate.on(design), regression=whole.regression.at(rows)
        )
        factors = factorise(local, self.theta, self.evaluation.estimates)
        # A new copy has none of the matrices that the covariance may have kept.
        return replace(factors, solver=replace(local, candidate=whole.candidate.on(design)))


def in_turn(cells: Iterable[int]) -> Iterable[int]:
    return tracked(sorted(cells), "Solving nearby runs")
