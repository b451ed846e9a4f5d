"""The block Vecchia likelihood: that of each block of runs, given its neighbours."""

from dataclasses import dataclass, replace

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.blocks.experts import LocalExperts
from bayes_arcokrig.posterior.blocks.layout import BlockLayout
from bayes_arcokrig.posterior.blocks.solution import BlockSolution
from bayes_arcokrig.posterior.exact.solver import ExactSolver
from bayes_arcokrig.posterior.likelihood import Likelihood, LikelihoodFactor
from bayes_arcokrig.posterior.solver import Solution, Solver

_BATCH = 16
# With more blocks than this, modes are first sought on half of them.
_FEW_BLOCKS = 8


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockSolver(Solver):
    layout: BlockLayout
    blocks: int  # how many of the layout's it uses

    @classmethod
    def like(cls, exact: Solver, layout: BlockLayout) -> "BlockSolver":
        common = exact.candidate, exact.regression, exact.powers, exact.dof, exact.cross_validates
        return cls(*common, layout=layout, blocks=len(layout.blocks))

    @property
    def batch(self) -> int:
        return _BATCH

    @property
    def cost(self) -> float:
        runs, inputs = len(self.layout.blocks[0][0]), self.layout.design.inputs
        return self.blocks * costs.likelihood(runs, inputs, len(self.powers))

    @cached_property
    def likelihood(self) -> Likelihood:
        both = zip(self.layout.designs, self.layout.blocks[: self.blocks], strict=False)
        pieces = [
            LikelihoodFactor(self.candidate.on(design), self.regression.at(rows), first)
            for design, (rows, first) in both
        ]
        return Likelihood(pieces, self.powers)

    def coarser(self) -> Solver | None:
        return replace(self, blocks=self.blocks // 2) if self.blocks > _FEW_BLOCKS else None

    def at(self, theta: Array) -> Solution:
        if self.layout.arrangement.cells is None:
            return self.whole.at(theta)
        experts = LocalExperts(self.whole, self.layout, self.likelihood, theta)
        return BlockSolution(experts, slice(0, len(theta)))

    @property
    def whole(self) -> ExactSolver:
        common = self.candidate, self.regression, self.powers, self.dof, self.cross_validates
        return ExactSolver(*common)
