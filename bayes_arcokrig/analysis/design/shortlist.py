"""The few hundred inputs among which `suggest` chooses."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy.stats import qmc

from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.analysis.region import free, from_unit
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find, snap

# The steps, as shares of the box, by which a search closes in on a peak.
_STEPS = (0.2, 0.1, 0.05, 0.02, 0.005)
# It first tries so many times as many points as it keeps.
_TRIALS_FOR_PEAKS = 4


class Guide(Protocol):
    peaked: bool

    def promise(self, x: Array) -> Array: ...


@dataclass(frozen=True)
class Offered:
    """The inputs that a user offers as `candidates`, without repeats."""

    given: Array
    held: Array  # a rounded copy of a run is replaced by that run
    index: pd.Index


def read_offered(runs: Runs, candidates: Any) -> Offered:
    given, active = runs.inputs.read(candidates, "candidates"), runs.inputs.active
    if not len(given):
        raise DataError("candidates has no rows. Give some, or leave it out to search the box.")
    held = runs.canonical(given)
    held[:, active] = snap(held[:, active], _inputs_run(runs)[:, active])
    # Sorted, so that the choice does not depend on the order of the rows.
    first = np.unique(held[:, active] + 0.0, axis=0, return_index=True)[1]
    labelled = isinstance(candidates, pd.DataFrame)
    return Offered(
        given[first], held[first], candidates.index[first] if labelled else pd.Index(first)
    )


def levels_run(runs: Runs, x: Array) -> Mask:
    """Whether each level has been run at each point, (T, m)."""
    active = runs.inputs.active
    return np.array([find(x[:, active], level.x[:, active]) >= 0 for level in runs.levels])


def within(runs: Runs, x: Array, box: Array) -> Mask:
    return np.asarray((x.clip(*box.T) == x)[:, runs.inputs.active].all(axis=1))


def search(runs: Runs, box: Array, size: int, guide: Guide, rng: np.random.Generator) -> Array:
    """Up to `size` new inputs in the box, and up to half as many that some level still lacks."""
    old = _inputs_run(runs)
    old = old[within(runs, old, box) & ~levels_run(runs, old).all(axis=0)]
    old = old[shortlist(old, size // 2, guide, rng)]
    trials = size * _TRIALS_FOR_PEAKS if guide.peaked else size
    power = int(np.ceil(np.log2(trials)))
    unit = qmc.Sobol(len(free(box)), seed=rng).random_base2(power)
    if guide.peaked:
        unit = np.vstack([unit[: size // 2], _peaks(unit, box, size // 2, guide, rng)])
    table = read_offered(runs, np.vstack([old, from_unit(unit[:size], box)]))
    return table.held[within(runs, table.held, box)]


def shortlist(x: Array, size: int, guide: Guide, rng: np.random.Generator) -> Index:
    """At most `size` rows: half the most promising, which may be bunched, and half at random."""
    if len(x) <= size:
        return np.arange(len(x))
    best, rest = np.split(np.argsort(-guide.promise(x), kind="stable"), [size // 2])
    return np.r_[best, rng.choice(np.sort(rest), size - len(best), replace=False)]


def _peaks(unit: Array, box: Array, count: int, guide: Guide, rng: np.random.Generator) -> Array:
    """The most promising of some points of the unit cube, and where a random ascent takes them."""
    promise = guide.promise(from_unit(unit, box))
    best = np.argsort(-promise, kind="stable")[: count // 2]
    starts, points, promise = unit[best], unit[best], promise[best]
    for step in np.repeat(_STEPS, 2):
        # The leader takes many steps, in case the peak is narrow in many inputs.
        owner = np.r_[: len(points), np.full(len(points), promise.argmax())]
        trials = np.clip(points[owner] + step * rng.normal(size=points[owner].shape), 0, 1)
        for k, trial, value in zip(
            owner, trials, guide.promise(from_unit(trials, box)), strict=True
        ):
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
