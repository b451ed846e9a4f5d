"""The few hundred inputs among which `suggest` chooses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.design.evolution import Score
from bayes_arcokrig.analysis.design.goals import Goal
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.inputs.bounds import (
    region,
    with_allowed,
    with_held,
    with_ties,
    with_whole_numbers,
)
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find, snap


@dataclass(frozen=True)
class CandidateTable:
    """The inputs that a user offers as `candidates`, without repeats."""

    given: Array
    held: Array  # a rounded copy of a run is replaced by that run
    index: pd.Index

    def inside(self, box: Box, runs: Runs) -> Array:
        if not (inside := box.holds(self.held, runs.inputs.active)).any():
            also = f" and is {option('allowed')}" if box.allowed else ""
            raise DataError(f"No candidate lies within bounds{also}. Add some, or widen bounds.")
        return np.asarray(self.held[inside])


@dataclass(frozen=True)
class SearchRegion:
    """The arguments of `Fit.optimum`, `Fit.pareto` and `Fit.suggest` that say where to search."""

    bounds: Any
    candidates: Any
    integer: Any
    keep_ties: bool
    allowed: Any

    def read(
        self, fitted: FitState, more: Array | None = None, held: Mapping[int, float] | None = None
    ) -> tuple[Box, CandidateTable | None]:
        """Where `bounds` is silent, the box takes in the runs, any candidates and any `more`
        points. Candidates are the user's own choice, so they need keep no tie. Inputs that are
        `held` have those values in all points, and candidates may lack them."""
        runs, inputs = fitted.runs, fitted.runs.inputs
        table = (
            None if self.candidates is None else _read_offered(runs, self.candidates, held or {})
        )
        parts = inputs.bounds.T, None if table is None else table.held, more
        everything = np.vstack([each for each in parts if each is not None])
        box = region(fitted, self.bounds, np.column_stack([everything.min(0), everything.max(0)]))
        box = with_whole_numbers(box, inputs, self.integer).by_logs(inputs.logged)
        box = with_allowed(with_held(box, held or {}), inputs, self.allowed)
        return with_ties(box, runs) if self.keep_ties and table is None else box, table


def _read_offered(runs: Runs, candidates: Any, fixed: Mapping[int, float]) -> CandidateTable:
    if fixed and isinstance(candidates, pd.DataFrame | Mapping):
        [run] = runs.inputs.as_given(runs.levels[-1].x[:1])
        candidates = pd.DataFrame(candidates).assign(
            **{runs.inputs.names[i]: run[i] for i in fixed}
        )
    given = runs.inputs.read(candidates, "candidates")
    given[:, list(fixed)] = list(fixed.values())
    if not len(given):
        raise DataError("candidates has no rows. Give some, or leave it out to search the box.")
    held, first = distinct(runs, given)
    labelled = isinstance(candidates, pd.DataFrame)
    return CandidateTable(
        given[first], held, candidates.index[first] if labelled else pd.Index(first)
    )


def as_held(runs: Runs, x: Array) -> Array:
    """The points as the model holds them, with a rounded copy of a run replaced by that run."""
    held, active = runs.canonical(x), runs.inputs.active
    held[:, active] = snap(held[:, active], _inputs_run(runs)[:, active])
    return held


def distinct(runs: Runs, x: Array) -> tuple[Array, Index]:
    """The points `as_held`, and their rows. They are sorted, so that no choice depends on the
    order of the rows."""
    held, active = as_held(runs, x), runs.inputs.active
    first = np.unique(held[:, active] + 0.0, axis=0, return_index=True)[1]
    return held[first], first


def levels_run(runs: Runs, x: Array) -> Mask:
    """Whether each level has been run at each point, (T, m). A void run does not count."""
    active, found = runs.inputs.active, []
    for level in runs.levels:
        informative = level.x[~np.isnan(level.y).all(axis=1)]
        found.append(find(level.as_seen(x)[:, active], informative[:, active]) >= 0)
    return np.array(found)


def on_offer(runs: Runs, x: Array, box: Box, risk: FailureRisk) -> Mask:
    """Which points are in the box, still lack some level, and have never failed."""
    is_lacking = ~levels_run(runs, x).all(axis=0)
    return box.holds(x, runs.inputs.active) & is_lacking & ~risk.has_failed(x)


def search(
    runs: Runs,
    box: Box,
    size: int,
    goal: Goal,
    promise: Score,
    risk: FailureRisk,
    rng: np.random.Generator,
) -> Array:
    """Up to `size` new inputs in the box, and up to half as many that some level still lacks."""
    old = _inputs_run(runs)
    old = old[on_offer(runs, old, box, risk)]
    if len(old) > SURVEY_POINTS:  # a random subset fills the box well enough
        old = old[np.sort(rng.choice(len(old), SURVEY_POINTS, replace=False))]
    old = old[shortlist(old, size // 2, promise, rng)]
    x, _ = distinct(runs, np.vstack([old, box.rounded(goal.trials(box, size, promise, rng))]))
    return x[box.holds(x, runs.inputs.active) & ~risk.has_failed(x)]


def shortlist(x: Array, size: int, promise: Score, rng: np.random.Generator) -> Index:
    """At most `size` rows: half the most promising, which may be bunched, and half at random."""
    if len(x) <= size:
        return np.arange(len(x))
    best, rest = np.split(np.argsort(-promise(x), kind="stable"), [size // 2])
    return np.r_[best, rng.choice(np.sort(rest), size - len(best), replace=False)]


def _inputs_run(runs: Runs) -> Array:
    """Each input that any level has run, once. An ignored input has the top level's value."""
    x = np.vstack([level.x for level in reversed(runs.levels)])
    x = x[np.unique(x[:, runs.inputs.active], axis=0, return_index=True)[1]]
    ignored = runs.inputs.ignored
    x[:, ignored] = runs.levels[-1].x[0, ignored]
    return x
