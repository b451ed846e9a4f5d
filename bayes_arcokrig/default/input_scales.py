"""Which inputs to model by their logarithms, and which a cheap level does not have."""

from collections.abc import Callable, Iterable

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.parts import WARP
from bayes_arcokrig.default.judge import CLEAR_NATS, ModelScores, judge
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.runs.inputs import varies
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.jobs import Plan

_LEAST_RATIO = 10  # of an input's highest run to its lowest; for less, a warp serves
_STRONG_WARP = 1.5  # one that bends this far toward the other scale hints at it
_MOST_TRIALS = 4

# With these inputs logged: the outputs' scores, and the levels that were screened.
Weigh = Callable[[tuple[int, ...]], Plan[tuple[ModelScores, list[ScreenedLevel]]]]


def lacking_inputs(runs: Runs) -> dict[int, tuple[int, ...]]:
    """By level, the inputs that only the levels above it vary. The level at its fixed value is then
    what the next one builds on, whatever that one's own value."""
    is_varied = np.logical_or.accumulate([varies(level.x) for level in runs.levels])
    return {
        t: lacks
        for t, level in enumerate(runs.levels[:-1])
        if (lacks := tuple(i for i in runs.inputs.active.tolist() if not is_varied[t, i]))
        and varies(level.x).any()
    }


def over_decades(runs: Runs) -> list[int]:
    """The inputs for which a logarithm is worth weighing."""
    x = np.vstack([level.ends for level in runs.levels])
    low, high = np.where(runs.inputs.bounds[:, 0] > 0, x.min(axis=0), 0), x.max(axis=0)
    return [i for i in runs.inputs.numeric.tolist() if 0 < low[i] <= high[i] / _LEAST_RATIO]


def spaced_by_logs(runs: Runs) -> tuple[int, ...]:
    """The inputs whose values are clearly more even in their logarithms."""

    def lopsidedness(values: Array) -> float:
        return abs((values.mean() - values.min()) / np.ptp(values) - 0.5)

    x = np.vstack([level.x for level in runs.levels])
    values = {i: np.unique(x[:, i]) for i in over_decades(runs)}
    return tuple(i for i, v in values.items() if lopsidedness(np.log(v)) + 0.05 < lopsidedness(v))


def best_logs(runs: Runs, logged: tuple[int, ...], weigh: Weigh) -> Plan[tuple[int, ...]]:
    """Starting from those that are `logged`, change a few scales where the evidence rises."""
    best, levels = yield from weigh(logged)
    counts = {level.model.level.name: len(level.model.counted) for level in levels}
    # The runs' spacing says how their designer saw an input. Against it, a logarithm would put
    # values near zero far beyond the runs, so it must gain a nat for each run: e times less error.
    to_take = sum(counts.values())
    warps = _warps(levels, len(runs.inputs.names))
    # A warp that is above zero undoes a logarithm, and one below zero imitates it.
    hints = {
        i: warps[:, i].max() if i in logged else -warps[:, i].min() for i in over_decades(runs)
    }
    trials = [i for i in hints if i in logged or hints[i] > _STRONG_WARP]
    for i in sorted(trials, key=lambda i: -hints[i])[:_MOST_TRIALS]:
        other = tuple(sorted(set(logged) ^ {i}))
        scores, _ = yield from weigh(other)
        if judge([best, scores.less(CLEAR_NATS if i in logged else to_take)])[0]:
            best, logged = scores, other
    return logged


def _warps(levels: Iterable[ScreenedLevel], width: int) -> Array:
    """Each input's warp at the mode of each warped candidate, after a row of zeros."""
    rows = [np.zeros((1, width))]
    for level in levels:
        for candidate, guess in zip(level.model.candidates, level.guesses, strict=True):
            if WARP in candidate.places and guess.mode is not None:
                rows.append(
                    candidate.covariance.variables(candidate.unpack(guess.mode[None]))[WARP]
                )
    return np.vstack(rows)
