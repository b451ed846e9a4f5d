"""The likelihood, from one Cholesky factorisation for each θ."""

from dataclasses import replace

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.exact.factors import factorise
from bayes_arcokrig.posterior.exact.solution import ExactSolution
from bayes_arcokrig.posterior.likelihood import Likelihood, LikelihoodFactor
from bayes_arcokrig.posterior.solver import CACHE_DOUBLES, Solution, Solver

# Above this many runs, modes are first sought on half of them.
_MANY_RUNS = 200


class ExactSolver(Solver):
    @property
    def batch(self) -> int:
        size = self.candidate.design.pairs.shape[1]
        return max(CACHE_DOUBLES // 2 // max(size, self.regression.rows.size), 1)

    @property
    def cost(self) -> float:
        design = self.candidate.design
        return costs.likelihood(design.pairs.n, design.inputs, len(self.powers))

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood([LikelihoodFactor(self.candidate, self.regression)], self.powers)

    def coarser(self) -> Solver | None:
        design = self.candidate.design
        half, rest = np.arange(0, design.pairs.n, 2), np.arange(1, design.pairs.n, 2)
        if design.pairs.n <= _MANY_RUNS or not self.regression.is_identified_without(rest):
            return None
        candidate = self.candidate.of_runs(half)
        return replace(self, candidate=candidate, regression=self.regression.at(half))

    def at(self, theta: Array) -> Solution:
        return ExactSolution(factorise(self, theta))
