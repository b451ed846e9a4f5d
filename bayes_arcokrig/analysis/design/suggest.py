"""Which runs to make next: a greedy batch, by gain per unit of cost."""

from collections.abc import Callable, Mapping
from itertools import compress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_arcokrig._advice import option
from bayes_arcokrig._choices import GOALS
from bayes_arcokrig._seeds import as_seed
from bayes_arcokrig._threads import one_thread
from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.analysis.box import Box
from bayes_arcokrig.analysis.design.goals import Accuracy, Goal, Optimum, Wary
from bayes_arcokrig.analysis.design.planned_runs import lightened
from bayes_arcokrig.analysis.design.risk import Risk
from bayes_arcokrig.analysis.design.shortlist import (
    levels_run,
    on_offer,
    read_offered,
    search,
    shortlist,
)
from bayes_arcokrig.analysis.region import chosen_outputs, region
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.runs.labels import as_pandas
from bayes_arcokrig.runs.levels import Runs

_MOST_RUNS = 500
_DRAWS = 16  # of each level's parameters; enough to rank runs
# Inputs of one batch stay this share of an even design's spacing apart, while there is room.
_APART = 0.25
_LISTED_EACH = 128  # the shortlist has so many new inputs for each free one
_LISTED = 256, 512  # within these limits
_MANY_INPUTS, _MANY_OUTPUTS = 12, 4  # it shrinks beyond these, as the work grows with its square
_SHORTEST_LIST = 64


def suggest(
    fitted: Fitted,
    n: int,
    cost: Any,
    goal: str,
    bounds: Any,
    candidates: Any,
    seed: Any,
    output: Any,
) -> pd.DataFrame:
    """As `Fit.suggest`."""
    runs, rng = fitted.runs, np.random.default_rng(as_seed(seed))
    if not isinstance(n, Integral) or not 1 <= n <= _MOST_RUNS:
        raise ValueError(f"{option('n')} must be a whole number from 1 to {_MOST_RUNS}, not {n!r}.")
    if not isinstance(goal, str) or goal not in GOALS:
        raise ValueError(f"Unknown goal {goal!r}. {choices(goal, GOALS)}")
    costs, chosen = _read_cost(cost, runs), chosen_outputs(fitted, output)
    if goal != "variance" and output is None and len(runs.outputs) > 1:
        raise ValueError(
            f"The fit has {len(runs.outputs)} outputs, and {option('goal', goal)} needs one. "
            f"Name it, as in {option('output', runs.outputs[0])}."
        )
    if candidates is None:
        box, table = region(fitted, bounds), None
    else:
        table = read_offered(runs, candidates)
        everything = np.vstack([runs.inputs.bounds.T, table.held])
        box = region(fitted, bounds, np.column_stack([everything.min(0), everything.max(0)]))

    box = box.by_logs(runs.inputs.logged)
    size = _shortlist_size(len(box.free), sum(len(emulator.runs.outputs) for emulator, _ in chosen))
    with one_thread():
        light = [(lightened(each, _DRAWS), own) for each, own in chosen]
        served = [runs.outputs.index(each.runs.outputs[j]) for each, own in chosen for j in own]
        risk = Risk(runs, served, rng)
        rows = np.empty(0, dtype=np.intp) if table is None else _usable(runs, table.held, box, risk)
        wish: Goal
        if goal == "variance":
            wish = Accuracy(light, box, size, risk, rng)
        else:
            sign = 1 if goal == "minimize" else -1
            wish = Optimum(*light[0], box, sign, None if table is None else table.held[rows])
        aim, size = Wary(wish, risk), max(size, 3 * n // 2)
        if table is None:
            x = search(runs, box, size, aim, risk, rng)
        else:
            rows = rows[shortlist(table.held[rows], 3 * size // 2, aim, rng)]
            x = table.held[rows]
        if not len(x):
            raise DataError("Every input within bounds has failed. Widen bounds.")
        aim.prepare(x)
        picks, levels = _batch(aim, n, costs, levels_run(runs, x), _crowding(runs, x, box, n))
    if len(picks) < n:
        warn(
            f"Only {len(picks)} of the {n} rows can be suggested: every other candidate has been "
            "run at every level, has failed, or lies outside bounds. Add candidates, or widen "
            "bounds."
        )
    x, index = x[picks], None
    missing = ~levels_run(runs, x) & (np.arange(len(runs.levels))[:, None] <= levels)
    if table is not None:
        x, index = table.given[rows[picks]], table.index[rows[picks]]
    inputs = pd.DataFrame(dict(zip(runs.inputs.names, runs.inputs.columns(x), strict=True)), index)
    return with_levels(inputs, [str(level.name) for level in runs.levels], levels, missing)


def _usable(runs: Runs, candidates: Array, box: Box, risk: Risk) -> Index:
    if not (usable := on_offer(runs, candidates, box, risk)).any():
        raise DataError(
            f"None of the {len(usable)} candidates is left: each has been run at every level, has "
            "failed, or lies outside bounds. Add candidates, or widen bounds."
        )
    return np.flatnonzero(usable)


def with_levels(x: pd.DataFrame, names: list[str], levels: Index, missing: Mask) -> pd.DataFrame:
    """Inputs, with the highest level to run at each, and the levels (T, m) that it still lacks."""
    own = {
        "level": levels,
        "level_name": [names[t] for t in levels],
        "to_run": [" + ".join(compress(names, each)) for each in missing.T],
    }
    return x.rename(columns={name: f"{name} (input)" for name in own}).assign(**own)


def _shortlist_size(inputs: int, outputs: int) -> int:
    """A power of two."""
    excess = max(1, inputs / _MANY_INPUTS, outputs / _MANY_OUTPUTS)
    size = np.clip(_LISTED_EACH * inputs, *_LISTED) / excess**0.5
    return 2 ** round(np.log2(max(size, _SHORTEST_LIST)))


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
    for t in np.flatnonzero(np.diff(costs) < 0):
        lower, upper = runs.levels[t : t + 2]
        warn(
            f"{option('cost')} makes a run of level {upper.name!r} ({costs[t + 1]:g}) cheaper than "
            f"one of the less accurate level {lower.name!r} ({costs[t]:g}). If that is a mistake, "
            "list the cheapest level's cost first."
        )
    return costs


def _crowding(runs: Runs, x: Array, box: Box, n: int) -> Callable[[list[int]], tuple[Array, Mask]]:
    """From a batch so far to each candidate's distance from the nearest input that is run or in
    the batch, and whether it is too near to another in the batch."""
    unit, made = box.scaled(x), box.scaled(np.vstack([level.x for level in runs.levels]))
    from_runs = KDTree(made).query(unit)[0]
    radius = _APART * (len(runs.levels[0].x) + n) ** (-1 / len(box.free))

    def measure(batch: list[int]) -> tuple[Array, Mask]:
        from_batch = KDTree(unit[batch]).query(unit)[0]
        return np.minimum(from_runs, from_batch), (from_batch > 0) & (from_batch < radius)

    return measure


def _batch(
    aim: Wary, n: int, costs: Array, done: Mask, crowding: Callable[[list[int]], tuple[Array, Mask]]
) -> tuple[Index, Index]:
    """Up to n candidates, and the level of each. `done` (T, m) says what has been run."""
    batch: dict[int, int] = {}
    available = min(n, int((~done).any(axis=0).sum()))
    while len(batch) < available:
        distance, crowded = crowding(list(batch))
        allowed, new = ~done, ~np.isin(np.arange(len(distance)), list(batch))
        if (allowed & new & ~crowded).any():
            allowed = allowed & ~crowded
        price = np.where(done, 1, (costs[:, None] * ~done).cumsum(axis=0))
        score = np.where(allowed, aim.log_gain(~done) - np.log(price), -np.inf)
        if score.max() == -np.inf:
            # The model expects nothing of any run, so put it to the test where runs are fewest.
            merit = distance - aim.penalty + np.arange(len(costs))[:, None]
            score = np.where(allowed & new, merit, -np.inf)
        top, k = map(int, np.unravel_index(score.argmax(), score.shape))
        for t in np.flatnonzero(~done[: top + 1, k]):
            aim.plan(int(t), k)
        # An input that is chosen again moves up a level within its row.
        done[: top + 1, k], batch[k] = True, top
    return np.array(list(batch), dtype=np.intp), np.array(list(batch.values()), dtype=np.intp)
