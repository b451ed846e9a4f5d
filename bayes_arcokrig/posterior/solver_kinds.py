"""Which kind of solver a level gets."""

from collections.abc import Mapping
from typing import Any

from bayes_arcokrig._support.advice import option
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.posterior.blocks.adjusted import AdjustedBlockSolverKind
from bayes_arcokrig.posterior.blocks.kind import BlockSolverKind
from bayes_arcokrig.posterior.priors import ObjectivePrior, Prior
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.runs.level import Level

SOLVERS = ("auto", "exact", "blocks")
# Left to choose, a level with more runs than the first of these is sampled in blocks, and one with
# more than the second predicts in them too.
FEW_RUNS, MANY_RUNS = 200, 2000
# An exact solve takes no more runs than this.
_MOST_EXACT = 5000
# It stores four numbers for each input and pair of runs: 4 GB at this many runs² × inputs.
_MOST_NUMBERS = 250_000_000


def kind_for(level: Level, solver: Any, prior: Prior) -> SolverKind:
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(f"Unknown solver {solver!r}. {choices(solver, SOLVERS)}")
    proper = option("prior", "jointly_robust")
    if not isinstance(prior, ObjectivePrior):
        if solver == "blocks" or (solver == "auto" and len(level.x) > MANY_RUNS):
            return BlockSolverKind()
        if solver == "auto" and len(level.x) > FEW_RUNS:
            return AdjustedBlockSolverKind()
        return exact_kind(level, f"Use {option('solver', 'auto')}")
    if solver == "blocks":
        raise ValueError(
            f"{level.label}: the {prior.name} prior needs the whole matrix of the runs, so it "
            f"cannot be solved in blocks. Use {proper}."
        )
    return exact_kind(level, f"Use {proper}, which can be solved in blocks")


def exact_kind(level: Level, way_out: str | None = None) -> SolverKind:
    """It refuses a level that is too large to be factorised whole."""
    (n, d), way_out = level.x.shape, way_out or f"Ask for {option('solver', 'blocks')}"
    if n > (most := min(_MOST_EXACT, int((_MOST_NUMBERS / d) ** 0.5))):
        raise DataError(
            f"{level.label} has {n} runs, and the limit of an exact solve with {d} inputs is "
            f"{most}: time grows as the cube of the runs. {way_out}, or fit a subset that holds "
            "the inputs of the levels above."
        )
    return EXACT


def restored(saved: Mapping[str, Any]) -> SolverKind:
    """From what `SolverKind.saved` gave."""
    kinds = {each.name: each for each in (BlockSolverKind, AdjustedBlockSolverKind)}
    return kinds[saved["name"]].restored(saved) if saved["name"] in kinds else EXACT
