"""The best design that the fit can vouch for."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.design.aims import SIGNS, Aim
from bayes_arcokrig.analysis.design.evolution import (
    GENERATIONS,
    MEMBERS,
    around,
    evolved,
    scattered,
)
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.design.shortlist import SearchRegion
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import FEW_DRAWS
from bayes_arcokrig.analysis.outputs import each_output
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.quantiles import probabilities


def optimum(
    fitted: FitState,
    goal: str,
    output: Any,
    constraints: Any,
    where: SearchRegion,
    confidence: float,
) -> pd.DataFrame:
    """As `Fit.optimum`."""
    if not isinstance(goal, str) or goal not in SIGNS:
        raise ValueError(f"Unknown goal {goal!r}. {choices(goal, SIGNS)}")
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise ValueError(
            f"{option('confidence')} must lie strictly between 0 and 1, as in 0.95, but is "
            f"{confidence!r}."
        )
    aim, rng = Aim.read(fitted.runs, goal, output, constraints), np.random.default_rng(0)
    fitted = aim.fit_for(fitted)
    runs, (box, table) = fitted.runs, where.read(fitted)
    with one_thread():
        risk = FailureRisk(runs, aim.outputs, rng)
        merit = _Merit(fitted, aim, confidence, risk)
        if table is None:
            if (x := _short_of_failures(fitted, box, risk, merit)) is None:
                quick = _Merit(fitted, aim, confidence, risk, FEW_DRAWS)
                x = _searched(fitted, box, quick, merit, rng)
            given, index = x, None
        else:
            if not (inside := box.holds(table.held, runs.inputs.active)).any():
                raise DataError("No candidate lies within bounds. Add some, or widen bounds.")
            x, given, index = table.held[inside], table.given[inside], table.index[inside]
        k = int((heights := merit(x)).argmax())
        if heights[k] < merit.FLOOR:
            raise _nothing_meets(fitted, aim, confidence, x[[k]], merit)
        if (finishes := risk.chance(x[[k]]).item()) < confidence:
            warn(
                f"Runs have failed, and one at this optimum finishes with a chance of only "
                f"{_percent_below(finishes, confidence)}. Its prediction takes the outputs to go "
                "on smoothly. Run it first."
            )
    prediction = fitted.predict(
        given[[k]], noise=False, index=None if index is None else index[[k]]
    )
    if prediction.extrapolates.any():
        warn("The optimum lies beyond the runs, so it rests on extrapolation. Run it to be sure.")
    frame = prediction.to_frame()
    return frame.astype({frame.columns[i]: np.int64 for i in box.whole})


class _Merit:
    """A score that is above `FLOOR` where a point is feasible, and orders those points by the mean
    of the aim's output. It orders the others by how far they are from being feasible."""

    FLOOR = -1000

    def __init__(
        self,
        fitted: FitState,
        aim: Aim,
        confidence: float,
        risk: FailureRisk,
        draws: int | None = None,
    ) -> None:
        self._aim, self._confidence, self._risk = aim, confidence, risk
        self._least_chance = risk.least_chance(confidence)
        self._parts = dict(zip(aim.outputs, each_output(fitted, aim.outputs, draws), strict=True))
        self._events = {
            j: v.on(fitted.scales[j], with_ends=True) for j, v in aim.constraints.items()
        }

    def __call__(self, x: Array, *, if_finished: bool = False) -> Array:
        value, chance, shortfall = self.measured(x)
        lack = (self._confidence - chance).clip(0) + shortfall * (chance < self._confidence)
        if not if_finished:
            lack += (self._least_chance - self._risk.chance(x)).clip(0)
        return np.where(lack > 0, self.FLOOR - 1 - lack, -np.arcsinh(value))

    def measured(self, x: Array) -> tuple[Array, Array, Array]:
        """The value to minimise; the chance that all constraints hold, or less; and by how much
        the means break them. The first and the last are in units of the runs' spread."""
        value, chance, shortfall = np.zeros(len(x)), np.ones(len(x)), np.zeros(len(x))
        for emulator in dict(self._parts.values()):
            own = {j: int(place[0]) for j, (each, place) in self._parts.items() if each is emulator}
            end = 0
            for conditionals in emulator.chunks(x, bool(own.keys() & self._events.keys()), False):
                rows = slice(end, end := end + conditionals[-1].mean.shape[1])
                for j, place in own.items():
                    mean, y = conditionals[-1].mean[place], emulator.runs.levels[-1].y[:, place]
                    spread = y.std() or 1.0
                    if j == self._aim.output:
                        value[rows] = self._aim.sign * (mean - y.mean()) / spread
                    if event := self._events.get(j):
                        # A value at the low end itself meets the constraint.
                        ends = np.array([np.nextafter(event.low, -np.inf), event.high])
                        alone = [each.of_output(place) for each in conditionals]
                        under, within = probabilities(alone, ends[:, None, None])[:, 0]
                        # Chances of breaking are added, which holds however outputs vary together.
                        chance[rows] -= under + 1 - within
                        shortfall[rows] += np.arcsinh((-event.margin(mean)).clip(0) / spread)
        return value, chance, shortfall


def _short_of_failures(
    fitted: FitState, box: Box, risk: FailureRisk, merit: _Merit
) -> Array | None:
    """The best run that finished, (1, d), if a run that failed promises more.

    Runs then seem to fail just where designs get better. Any better design lies between those
    that finished and those that failed, where a search would find whichever gap the risk misses.
    """
    for tried, failed in reversed(risk.attempts):
        inside = box.holds(tried, fitted.runs.inputs.active)
        finished, lost = tried[inside & ~failed], tried[inside & failed]
        if len(finished) and len(lost):
            heights = merit(finished)
            if merit.FLOOR < heights.max() < merit(lost, if_finished=True).max():
                warn(
                    "The most promising run failed, so this optimum is the best run that finished. "
                    "A better design may lie between the two: add runs there."
                )
                return np.asarray(finished[[heights.argmax()]].clip(*box.ends.T))
    return None


def _searched(
    fitted: FitState, box: Box, quick: _Merit, merit: _Merit, rng: np.random.Generator
) -> Array:
    """The best runs, and the best point of a search by `quick` that `merit` then refines."""
    runs = fitted.runs.levels[-1].with_spare[0]
    runs = runs[box.holds(runs, fitted.runs.inputs.active)]
    runs = runs[np.argsort(-quick(runs), kind="stable")[:MEMBERS]]
    found, generations = [], GENERATIONS * (len(box.free) + 2) // 2
    # The runs may lead to a lesser peak, so a second search starts without them.
    for known in runs, runs[:0]:
        starts = scattered(quick, box, rng, box.to_unit(known))[:MEMBERS]
        found.append(evolved(quick, box, starts, rng, generations)[0])
    best = found[int(merit(box.rounded(box.from_unit(np.array(found)))).argmax())]
    ends = evolved(merit, box, np.vstack([found, around(best, rng)[::2]]), rng)
    x = np.vstack([runs, box.rounded(box.from_unit(ends[:1]))])
    return x[box.holds(x, fitted.runs.inputs.active)]


def _percent_below(chance: float, confidence: float) -> str:
    """A chance that falls short of the confidence, rounded down so that it reads so."""
    step = 10 ** np.floor(np.log10(1 - confidence) - 1.5)
    return f"{100 * step * np.floor(chance * (1 - 1e-12) / step):.10g}%"


def _nothing_meets(
    fitted: FitState, aim: Aim, confidence: float, x: Array, merit: _Merit
) -> DataError:
    runs, [chance] = fitted.runs, merit.measured(x)[1].clip(0)
    if chance >= confidence:
        return DataError(
            "Every input that is allowed lies where runs are likely to fail. Widen bounds, or "
            "loosen the constraints."
        )
    means = np.ravel(fitted.predict(x, noise=False).mean)
    values = zip(runs.inputs.names, runs.inputs.as_given(x)[0], strict=True)
    where = ", ".join(f"{name} = {v if isinstance(v, str) else f'{v:.5g}'}" for name, v in values)
    outputs = " and ".join(f"{runs.outputs[j]} is {means[j]:.5g}" for j in aim.constraints)
    more = either("fit.suggest", "bayes-arcokrig suggest")
    return DataError(
        f"No input meets {aim.in_words(runs)} with {100 * confidence:g}% confidence. The nearest "
        f"is {where}, where {outputs}, and the chance is {_percent_below(chance, confidence)}. "
        f"Loosen the constraints, widen {option('bounds')}, or add runs: {more} takes the same "
        "constraints."
    )
