"""The few hundred inputs among which `suggest` chooses."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._nets import sobol
from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.analysis.box import Box
from bayes_arcokrig.analysis.design.goals import Goal
from bayes_arcokrig.analysis.design.risk import Risk
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find, snap

# The steps, as shares of the box, by which a search closes in on a peak.
_STEPS = (0.2, 0.1, 0.05, 0.02, 0.005)
# It first tries so many times as many points as it keeps.
_TRIALS_FOR_PEAKS = 4
# Of more runs than this, a random subset fills the box well enough to choose promotions among.
_MOST_SCREENED = 5000


@dataclass(frozen=True)
class Offered:
    """The inputs that a user offers as `candidates`, without repeats."""

    given: Array
    held: Array  # a rounded copy of a run is replaced by that run
    index: pd.Index


def read_offered(runs: Runs, candidates: Any) -> Offered:
    given = runs.inputs.read(candidates, "candidates")
    if not len(given):
        raise DataError("candidates has no rows. Give some, or leave it out to search the box.")
    held, first = _distinct(runs, given)
    labelled = isinstance(candidates, pd.DataFrame)
    return Offered(given[first], held, candidates.index[first] if labelled else pd.Index(first))


def _distinct(runs: Runs, x: Array) -> tuple[Array, Index]:
    """The points as the model holds them, and their rows. They are sorted, so that no choice
    depends on the order of the rows."""
    held, active = runs.canonical(x), runs.inputs.active
    held[:, active] = snap(held[:, active], _inputs_run(runs)[:, active])
    first = np.unique(held[:, active] + 0.0, axis=0, return_index=True)[1]
    return held[first], first


def levels_run(runs: Runs, x: Array) -> Mask:
    """Whether each level has been run at each point, (T, m). A void run does not count."""
    active, found = runs.inputs.active, []
    for level in runs.levels:
        telling = level.x[~np.isnan(level.y).all(axis=1)]
        found.append(find(level.as_seen(x)[:, active], telling[:, active]) >= 0)
    return np.array(found)


def on_offer(runs: Runs, x: Array, box: Box, risk: Risk) -> Mask:
    """Which points are in the box, still lack some level, and have never failed."""
    is_lacking = ~levels_run(runs, x).all(axis=0)
    return box.holds(x, runs.inputs.active) & is_lacking & ~risk.has_failed(x)


def search(
    runs: Runs, box: Box, size: int, goal: Goal, risk: Risk, rng: np.random.Generator
) -> Array:
    """Up to `size` new inputs in the box, and up to half as many that some level still lacks."""
    old = _inputs_run(runs)
    old = old[on_offer(runs, old, box, risk)]
    if len(old) > _MOST_SCREENED:
        old = old[np.sort(rng.choice(len(old), _MOST_SCREENED, replace=False))]
    old = old[shortlist(old, size // 2, goal, rng)]
    trials = size * _TRIALS_FOR_PEAKS if goal.peaked else size
    unit = sobol(len(box.free), 2 ** int(np.ceil(np.log2(trials))), rng)
    if goal.peaked:
        unit = np.vstack([unit[: size // 2], _peaks(unit, box, size // 2, goal, rng)])
    x, _ = _distinct(runs, np.vstack([old, box.rounded(box.from_unit(unit[:size]))]))
    return x[box.holds(x, runs.inputs.active) & ~risk.has_failed(x)]


def shortlist(x: Array, size: int, goal: Goal, rng: np.random.Generator) -> Index:
    """At most `size` rows: half the most promising, which may be bunched, and half at random."""
    if len(x) <= size:
        return np.arange(len(x))
    best, rest = np.split(np.argsort(-goal.promise(x), kind="stable"), [size // 2])
    return np.r_[best, rng.choice(np.sort(rest), size - len(best), replace=False)]


def _peaks(unit: Array, box: Box, count: int, goal: Goal, rng: np.random.Generator) -> Array:
    """The most promising of some points of the unit cube, and where a random ascent takes them."""
    promise = goal.promise(box.from_unit(unit))
    best = np.argsort(-promise, kind="stable")[: count // 2]
    starts, points, promise = unit[best], unit[best], promise[best]
    for step in np.repeat(_STEPS, 2):
        # The leader takes many steps, in case the peak is narrow in many inputs.
        owner = np.r_[: len(points), np.full(len(points), promise.argmax())]
        trials = np.clip(points[owner] + step * rng.normal(size=points[owner].shape), 0, 1)
        for k, trial, value in zip(owner, trials, goal.promise(box.from_unit(trials)), strict=True):
            if value > promise[k]:
                points[k], promise[k] = trial, value
    return np.vstack([starts, points])


def _inputs_run(runs: Runs) -> Array:
    """Each input that any level has run, once. An ignored input has the top level's value."""
    x = np.vstack([level.x for level in reversed(runs.levels)])
    x = x[np.unique(x[:, runs.inputs.active], axis=0, return_index=True)[1]]
    ignored = runs.inputs.ignored
    x[:, ignored] = runs.levels[-1].x[0, ignored]
    return x
