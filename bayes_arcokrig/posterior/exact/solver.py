"""The likelihood, from one Cholesky factorisation for each θ."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.points import CACHE_SIZE
from bayes_arcokrig.posterior.exact.factors import factorise
from bayes_arcokrig.posterior.exact.solution import ExactSolution
from bayes_arcokrig.posterior.least_squares import cholesky_cost
from bayes_arcokrig.posterior.likelihood import Likelihood, Piece
from bayes_arcokrig.posterior.solver import Solution, Solver

# A batch has at least so many θ, since they share the reading of the distances, unless its matrices
# would then hold more than so many numbers.
_SMALLEST_BATCH, _MOST_NUMBERS = 16, 8_000_000
# Microseconds of Python for one evaluation in a batch, and the pairs × inputs done in one.
_OVERHEAD, _KERNEL_RATE = 2, 8e3
# A further output takes a microsecond for so many runs.
_OUTPUT_RATE = 70
# Above this many runs, modes are first sought on half of them.
_MANY_RUNS = 200


def evaluation_cost(runs: int, inputs: int, outputs: int) -> float:
    shared = _OVERHEAD + cholesky_cost(runs) + runs**2 * inputs / _KERNEL_RATE
    return shared + (outputs - 1) * runs / _OUTPUT_RATE


class ExactSolver(Solver):
    @property
    def batch(self) -> int:
        size = self.covariance.design.pairs.shape[1]
        in_cache = CACHE_SIZE // max(size, self.regression.rows.size)
        return max(min(_SMALLEST_BATCH, _MOST_NUMBERS // size), in_cache, 1)

    @property
    def cost(self) -> float:
        design = self.covariance.design
        return evaluation_cost(design.pairs.n, design.inputs, len(self.powers))

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood([Piece(self.covariance, self.regression)], self.powers)

    def rough(self) -> Solver | None:
        design = self.covariance.design
        half = np.arange(0, design.pairs.n, 2)
        if design.pairs.n <= _MANY_RUNS or not self.regression.is_identified_by(half):
            return None
        covariance = self.covariance.of_runs(half)
        return replace(self, covariance=covariance, regression=self.regression.at(half))

    def at(self, theta: Array) -> Solution:
        return ExactSolution(factorise(self, theta))
