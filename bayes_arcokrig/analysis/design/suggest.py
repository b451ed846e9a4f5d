"""Which runs to make next: from a request to its goal, and from a batch to its table."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import GOALS, either, option
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.design.aims import SIGNS, Aim, AimRequest, name_of, one_output
from bayes_arcokrig.analysis.design.batch import companions_of, planned
from bayes_arcokrig.analysis.design.boundary import BoundaryRefinement
from bayes_arcokrig.analysis.design.goals import Goal, VarianceReduction
from bayes_arcokrig.analysis.design.improvement import ExpectedImprovement
from bayes_arcokrig.analysis.design.merit import DesignProblem
from bayes_arcokrig.analysis.design.pending import read_pending
from bayes_arcokrig.analysis.design.responses import parts_of
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.design.shortlist import (
    CandidateTable,
    SearchRegion,
    distinct,
    levels_run,
    on_offer,
    search,
    shortlist,
)
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.reading import read_inputs
from bayes_arcokrig.analysis.monte_carlo import FEW_DRAWS
from bayes_arcokrig.analysis.outputs import OutputFunction, chosen_outputs
from bayes_arcokrig.analysis.propagation.one_output import RESOLUTION
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import of_one, reaching
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.inputs import varies
from bayes_arcokrig.runs.labels import as_pandas
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import is_among

_MAX_RUNS = 500
_SHORTLIST_PER_INPUT = 128  # new points, for each free input up to the fourth
# It shrinks beyond these, as the work grows with its square.
_MANY_INPUTS, _MANY_OUTPUTS, _MANY_LEVELS = 12, 4, 5
_HOPELESS = 0.01  # constraints that no input is likelier than this to meet get a warning


@dataclass(frozen=True)
class SuggestRequest(AimRequest):
    """The arguments of `Fit.suggest` that say which runs are wanted."""

    where: SearchRegion
    above: Any
    below: Any

    def check(self) -> None:
        if not (self.seeks_optimum or (isinstance(self.goal, str) and self.goal in GOALS)):
            raise ValueError(f"Unknown goal {self.goal!r}. {choices(self.goal, GOALS)}")
        owners: dict[str, tuple[str, ...]] = dict.fromkeys(["above", "below"], ("threshold",))
        owners |= dict.fromkeys(["constraints", "scatter"], (*SIGNS,))
        kind = "minimize" if self.seeks_optimum else self.goal
        for name, goals in (owners | {"inputs": ("threshold", *SIGNS)}).items():
            if getattr(self, name) is not None and kind not in goals:
                raise ValueError(
                    f"{either(name, '--' + name.removesuffix('s'))} goes with "
                    f"{' or '.join(option('goal', each) for each in goals)}, but the goal is "
                    f"{self.goal!r}. Change the goal, or leave it out."
                )


class _Setup(NamedTuple):
    """A request, once it is read."""

    goal: Goal
    box: Box
    table: CandidateTable | None
    risk: FailureRisk
    size: int  # of the shortlist


def suggest(
    fitted: FitState, n: int, cost: Any, request: SuggestRequest, pending: Any, seed: Any
) -> pd.DataFrame:
    """As `Fit.suggest`."""
    if not request.seeks_optimum:
        output = None if request.output is None else OutputFunction.read(fitted, request.output)
        if output is None or output.positions is not None:
            fitted, output = of_one(fitted, request.output)
        request = replace(request, output=output)
    runs, rng = fitted.runs, np.random.default_rng(as_seed(seed))
    if not isinstance(n, Integral) or not 1 <= n <= _MAX_RUNS:
        raise ValueError(f"{option('n')} must be a whole number from 1 to {_MAX_RUNS}, not {n!r}.")
    request.check()
    costs, active = _read_cost(cost, runs), runs.inputs.active
    running, _ = started = read_pending(runs, pending)
    plain = {"variance": _for_accuracy, "threshold": _for_boundary}
    set_up = _for_optimum if request.seeks_optimum else plain[request.goal]
    with one_thread():
        goal, box, table, risk, size = set_up(fitted, request, n + len(running), rng)
        size = max(size, 3 * n // 2)

        def promise(x: Array) -> Array:
            return goal.promise(x) - risk.penalty(x)

        if table is None:
            designs = search(runs, box, size, goal, promise, risk, rng)
        else:
            rows = _usable(runs, table.held, box, risk)
            rows = rows[~is_among(table.held[rows][:, active], running[:, active])]
            rows = rows[shortlist(table.held[rows], 3 * size // 2, promise, rng)]
            designs = table.held[rows]
        x, kept = distinct(runs, goal.runs_for(designs))
        is_new = ~is_among(x[:, active], running[:, active]) & ~levels_run(runs, x).all(axis=0)
        x, kept = x[is_new := is_new & ~risk.has_failed(x)], kept[is_new]
        if not len(x):
            raise DataError(
                "Every input that is allowed has been run, has failed or is pending. Widen bounds, "
                "or add candidates."
            )
        companions = companions_of(fitted.emulators, costs)
        picks, missing = planned(
            runs, goal, risk, box, (x, designs[kept]), started, n, costs, companions
        )
    if isinstance(goal, ExpectedImprovement) and goal.best_chance < _HOPELESS:
        warn(
            "No input is likely to meet the constraints: the best chance is under "
            f"{_HOPELESS:.0%}. These runs go where it is greatest. Check the constraints' units "
            f"and sides, or widen {option('bounds')}."
        )
    if len(picks) < n:
        warn(
            f"Only {len(picks)} of the {n} rows can be suggested: every other candidate has been "
            "run at every level, has failed, or lies outside bounds. Add candidates, or widen "
            "bounds."
        )
    x, index = x[picks], None
    if table is not None:
        chosen = rows[kept[picks]]
        x, index = np.where(x == table.held[chosen], table.given[chosen], x), table.index[chosen]
    return as_table(runs, box, x, index, missing)


def as_table(runs: Runs, box: Box, x: Array, index: Any, missing: Mask) -> pd.DataFrame:
    inputs = box.with_whole_columns(runs.inputs.frame(x, index))
    return with_levels(inputs, [str(level.name) for level in runs.levels], missing)


def _for_accuracy(
    fitted: FitState, asked: SuggestRequest, n: int, rng: np.random.Generator
) -> _Setup:
    output = None if isinstance(asked.output, OutputFunction) else asked.output
    runs, chosen = fitted.runs, chosen_outputs(fitted, output, FEW_DRAWS)
    box, table = asked.where.read(fitted)
    served = [runs.outputs.index(each.runs.outputs[j]) for each, own in chosen for j in own]
    risk, size = FailureRisk(runs, served, rng), _shortlist_size(box, chosen)
    return _Setup(VarianceReduction(chosen, box, size, risk, rng), box, table, risk, size)


def _for_optimum(
    fitted: FitState, asked: SuggestRequest, n: int, rng: np.random.Generator
) -> _Setup:
    fitted = (aim := Aim.read(fitted, asked)).fit_for(fitted)
    runs, (box, table) = fitted.runs, asked.where.read(fitted, held=aim.scatter.held)
    risk = FailureRisk(runs, aim.outputs(runs), rng)
    offered = None if table is None else table.held[_usable(runs, table.held, box, risk)]
    reach = box
    if aim.scatter.held:  # runs go wherever the random inputs matter, unless `bounds` stops them
        where = replace(asked.where, candidates=None, keep_ties=False)
        reach = where.read(fitted, aim.scatter.reach(box))[0]
    goal = ExpectedImprovement(DesignProblem(fitted, aim, box, offered, risk), reach, rng)
    return _Setup(
        goal, box, table, risk, _shortlist_size(box, [v for own in goal.parts for v in own])
    )


def _for_boundary(
    fitted: FitState, asked: SuggestRequest, n: int, rng: np.random.Generator
) -> _Setup:
    runs, event = fitted.runs, Event.read(asked.above, asked.below)
    function = asked.output if isinstance(asked.output, OutputFunction) else None
    j = function or one_output(runs, asked.output, option("goal", asked.goal))
    event = event.beside(runs, j) if isinstance(j, int) else event
    inputs = None if asked.inputs is None else read_inputs(runs, asked.inputs)
    # Random inputs say for themselves which ties they keep.
    where = asked.where if inputs is None else replace(asked.where, keep_ties=False)
    box, table = where.read(fitted)
    if box.allowed and table is None:
        box.spread(1, rng)  # which says so if nothing is allowed
    subject, served = event.in_words(name_of(runs, j)), [*range(len(runs.outputs))]
    if isinstance(j, int):
        fitted, served = reaching(fitted, {j: event.thresholds}), [j]
        if (event := event.on(fitted.scales[j])).is_decided:
            raise DataError(
                f"No run can tell more of whether {subject}, as that output is "
                f"{' and '.join(fitted.scales[j].remarks())}. Check the threshold's units."
            )
    chosen, risk = parts_of(fitted, j), FailureRisk(runs, served, rng)
    size = _shortlist_size(box, chosen)
    # With one seed for every batch, a settled model would offer the very places that it has run.
    rng = np.random.default_rng([int(rng.integers(2**63)), *(len(each.x) for each in runs.levels)])
    goal = BoundaryRefinement(
        chosen, function, event, inputs or box, max(size, 2 * n), n, risk, rng
    )
    if goal.reach < RESOLUTION:
        warn(
            f"No path reaches the threshold of {subject} with a probability of {RESOLUTION:g} or "
            "more, so these runs only test the model. Check the threshold's units."
        )
    if inputs:  # the runs that settle a probability often lie beyond those made so far
        is_whole = (inputs.typical % 1 == 0).all(axis=0) & varies(inputs.typical)
        whole = [*(runs.inputs.names[i] for i in box.whole), *np.flatnonzero(is_whole).tolist()]
        box, table = replace(where, integer=whole).read(fitted, goal.places)
    return _Setup(goal, box, table, risk, size)


def _usable(runs: Runs, candidates: Array, box: Box, risk: FailureRisk) -> Index:
    if not (usable := on_offer(runs, candidates, box, risk)).any():
        raise DataError(
            f"None of the {len(usable)} candidates is left: each has been run at every level, has "
            "failed, or lies outside bounds or what is allowed. Add candidates, or widen bounds."
        )
    return np.flatnonzero(usable)


def with_levels(x: pd.DataFrame, names: list[str], missing: Mask) -> pd.DataFrame:
    """Inputs, with the levels (T, m) to run at each, and the highest of them."""
    levels = len(names) - 1 - missing[::-1].argmax(axis=0)
    own = {
        "level": levels,
        "level_name": [names[t] for t in levels],
        "to_run": [" + ".join(compress(names, each)) for each in missing.T],
    }
    return x.rename(columns={name: f"{name} (input)" for name in own}).assign(**own)


def _shortlist_size(box: Box, chosen: list[tuple[Emulator, Index]]) -> int:
    """A power of two, as Sobol points need."""
    inputs, outputs = len(box.free), sum(len(emulator.runs.outputs) for emulator, _ in chosen)
    pairs_of_levels = (len(chosen[0][0].levels) / _MANY_LEVELS) ** 2
    excess = max(1, inputs / _MANY_INPUTS, outputs / _MANY_OUTPUTS, pairs_of_levels)
    size = _SHORTLIST_PER_INPUT * np.clip(inputs, 2, 4) / excess**0.5
    return 2 ** round(np.log2(max(size, _SHORTLIST_PER_INPUT / 2)))


def _read_cost(cost: Any, runs: Runs) -> Array:
    count = len(runs.levels)
    if not isinstance(cost, Mapping):
        cost = as_pandas(cost, "cost")
    if isinstance(cost, pd.Series):
        cost = cost.to_dict()
    given = cost
    if isinstance(cost, Mapping):
        by_level = {runs.index(name): value for name, value in cost.items()}
        given = [by_level.get(t, np.nan) for t in range(count)]
    try:
        costs = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        costs = np.empty(0)
    if costs.shape != (count,) or not (np.isfinite(costs) & (costs > 0)).all():
        raise ValueError(
            f"cost must be one positive number for each of the {count} level(s), cheapest first, "
            f"as in {option('cost', [10**t for t in range(count)])}, but is {cost!r}."
        )
    # Cheap sources may come in any order, so only a top level that is not the dearest is odd.
    for t in np.flatnonzero((np.diff(costs) < 0) & (costs[-1] < costs.max())):
        lower, upper = runs.levels[t : t + 2]
        warn(
            f"{option('cost')} makes a run of level {upper.name!r} ({costs[t + 1]:g}) cheaper than "
            f"one of the less accurate level {lower.name!r} ({costs[t]:g}). If that is a mistake, "
            "list the cheapest level's cost first."
        )
    return costs
