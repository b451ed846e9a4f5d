"""A level with too many runs to be sampled exactly, but few enough to be factorised a few times.

Small blocks give the posterior its shape. `sampling.adjustment` then takes its place and the
candidates' weights from the exact likelihood, and predictions are exact.
"""

from sys import maxsize

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.blocks.arranging import BlockSizes
from bayes_arcokrig.posterior.blocks.kind import BlockSolverKind
from bayes_arcokrig.posterior.blocks.solver import BlockSolver
from bayes_arcokrig.posterior.likelihood import Likelihood, LikelihoodFactor
from bayes_arcokrig.posterior.solver import BatchLimits, Solver

SIZES = BlockSizes(block=24, with_neighbours=72, most_blocks=24, largest_cell=maxsize)
# θ's share of a prediction's variance falls as the inverse of the runs, and so do the draws needed.
_DRAWS_TIMES_RUNS = 2000
_AMPLE_RUNS_PER_INPUT = 50  # with fewer, the draws differ more
_ONE_PIECE_RUNS = 200  # this many cost about as much as all the blocks


class AdjustedBlockSolver(BlockSolver):
    """The blocks' likelihood is raised to the power that makes them count as all the runs.

    A sampled coefficient is measured from its estimate given the matrix, which would differ from
    block to block. A candidate that has any gets one piece, of the first blocks' runs.
    """

    @property
    def cost(self) -> float:
        if not self.candidate.sampled_terms:
            return super().cost
        return costs.likelihood(len(self._pieces[0][0]), self.layout.design.inputs, 1)

    @cached_property
    def likelihood(self) -> Likelihood:
        pieces = [
            LikelihoodFactor(self.candidate.of_runs(rows), self.regression.at(rows), first)
            for rows, first in self._pieces
        ]
        power = self.layout.design.pairs.n / len(self.layout.counted)
        return Likelihood(pieces, self.powers * (1 if self.candidate.sampled_terms else power))

    def exact(self) -> Solver:
        return self.whole

    @property
    def _pieces(self) -> list[tuple[Index, int]]:
        if not self.candidate.sampled_terms:
            return self.layout.blocks[: self.blocks]
        count = _ONE_PIECE_RUNS * self.blocks // len(self.layout.blocks)
        return [(self.layout.counted[: max(count, SIZES.with_neighbours)], 0)]


class AdjustedBlockSolverKind(BlockSolverKind):
    name = "adjusted_blocks"
    remark = "sampled in blocks"
    takes_correlated_errors = True

    @property
    def sizes(self) -> BlockSizes:
        return SIZES

    def solver(self, exact: Solver) -> Solver:
        assert self.layout
        return AdjustedBlockSolver.like(exact, self.layout)

    def counted(self, runs: int) -> Index:
        return np.arange(runs)

    @property
    def workload(self) -> BatchLimits:
        assert self.layout
        runs, inputs = self.layout.design.pairs.n, self.layout.design.inputs
        wanted = max(_DRAWS_TIMES_RUNS / runs, (_AMPLE_RUNS_PER_INPUT * inputs / runs) ** 2)
        return BatchLimits(most_draws=max(wanted, 2))
