"""Solving a level in blocks, as the rest of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.design import Design, jitter_for
from bayes_arcokrig.posterior.blocks import arranging
from bayes_arcokrig.posterior.blocks.layout import BlockArrangement, BlockLayout, PredictionCells
from bayes_arcokrig.posterior.blocks.nearness import estimate_rates
from bayes_arcokrig.posterior.blocks.solver import BlockSolver
from bayes_arcokrig.posterior.solver import BatchLimits, Solver, SolverKind

# With cells, draws hardly differ, each call visits most cells, and each fold is a sweep over them.
_IN_CELLS = BatchLimits(reads_all_runs=False, points_per_call=2**15, most_draws=2, folds=10)


@dataclass(frozen=True, eq=False)
class BlockSolverKind(SolverKind):
    """Whatever is not given is found when it is `laid_out`."""

    name = "blocks"
    remark = "solved in blocks"
    takes_correlated_errors = sees_every_run = False

    rates: Array | None = None  # the inverse ranges that define nearness, (d,)
    arrangement: BlockArrangement | None = None
    layout: BlockLayout | None = None

    @property
    def sizes(self) -> arranging.BlockSizes:
        return arranging.USUAL

    def laid_out(
        self, design: Design, regression: Regression, leading: Index
    ) -> tuple[SolverKind, Design]:
        rates, found, sizes = self.rates, self.arrangement, self.sizes
        if found is None:
            jitter = jitter_for(min(design.pairs.n, sizes.largest_cell))
            design = replace(design, fixed_jitter=jitter)
            if rates is None or len(rates) != design.inputs:
                rates = estimate_rates(design, regression, leading, sizes)
            found = arranging.arranged(design, rates, leading, sizes)
        design = replace(design, fixed_jitter=found.jitter)
        return type(self)(found.rates, found, BlockLayout(design, found, leading)), design

    def solver(self, exact: Solver) -> Solver:
        assert self.layout
        return BlockSolver.like(exact, self.layout)

    def counted(self, runs: int) -> Index:
        assert self.layout
        return self.layout.counted

    @property
    def workload(self) -> BatchLimits:
        return _IN_CELLS if self.arrangement and self.arrangement.cells else BatchLimits()

    def for_other_runs(self) -> SolverKind:
        return type(self)(self.rates)

    def saved(self) -> dict[str, Any]:
        """These names are the file format's."""
        assert self.arrangement
        blocks, cells = self.arrangement.blocks, self.arrangement.cells
        saved = {"name": self.name, "jitter": self.arrangement.jitter, "blocks": self.rates}
        saved["block_rows"] = np.concatenate([rows for rows, _ in blocks]).astype(np.int64)
        saved["block_sizes"] = np.array([(len(rows), given) for rows, given in blocks], np.int64)
        if cells:
            saved |= {"cell_centres": cells.centres, "cell_size": cells.size}
            saved |= {"cell_margin": cells.margin, "cells_sharing": cells.sharing}
        return saved

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "BlockSolverKind":
        """Without an arrangement, the runs are arranged anew by the saved rates."""
        if "block_rows" not in saved:
            return cls(saved["blocks"])
        sizes, given = saved["block_sizes"].T
        rows, cells = np.split(saved["block_rows"].astype(np.intp), sizes.cumsum()[:-1]), None
        if "cell_centres" in saved:
            cells = PredictionCells(
                centres=saved["cell_centres"],
                size=saved["cell_size"],
                margin=saved["cell_margin"],
                sharing=saved["cells_sharing"],
            )
        blocks = list(zip(rows, given.tolist(), strict=True))
        return cls(arrangement=BlockArrangement(saved["blocks"], blocks, cells, saved["jitter"]))
