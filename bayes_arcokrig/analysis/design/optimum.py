"""The best designs that the fit can vouch for: one, or a front of them."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.design.aims import Aim, AimRequest, name_of
from bayes_arcokrig.analysis.design.fronts import thinned
from bayes_arcokrig.analysis.design.merit import INFEASIBLE, DesignProblem, Merit
from bayes_arcokrig.analysis.design.outcomes import ABOUT, about, outcomes
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.design.search import DesignSearch
from bayes_arcokrig.analysis.design.shortlist import SearchRegion
from bayes_arcokrig.errors import DataError, recording, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.matching import find

_LARGEST_FRONT = 500


def optimum(fitted: FitState, asked: AimRequest, where: SearchRegion) -> pd.DataFrame:
    """As `Fit.optimum`."""
    if len((aim := Aim.read(fitted, asked)).signs) > 1:
        raise ValueError("Several aims have a front of best designs. Ask fit.pareto for that.")
    with one_thread():
        return outcomes(*best_designs(fitted, aim, where, 1))


def pareto(fitted: FitState, asked: AimRequest, where: SearchRegion, size: Any) -> pd.DataFrame:
    """As `Fit.pareto`."""
    if isinstance(asked.goal, str) or len((aim := Aim.read(fitted, asked)).signs) < 2:
        raise ValueError(
            "A front needs two aims or more, as in {'mass': 'minimize', 'range': 'maximize'}. "
            "For one aim, ask fit.optimum."
        )
    if not (isinstance(size, Integral) and len(aim.signs) <= int(size) <= _LARGEST_FRONT):
        raise ValueError(
            f"{either('size', '--size')} must be a whole number from {len(aim.signs)}, for the "
            f"best in each aim, to {_LARGEST_FRONT}, not {size!r}."
        )
    with one_thread(), recording(notes := list[str]()):
        frame = outcomes(*best_designs(fitted, aim, where, int(size)))
    frame.attrs[ABOUT] = about(fitted.runs, aim) | {"notes": notes}
    return frame


def best_designs(
    fitted: FitState, aim: Aim, where: SearchRegion, size: int
) -> tuple[Array, pd.Index | None, Merit]:
    """The designs, any labels of their rows, and the merit that judged them."""
    fitted, rng = aim.fit_for(fitted), np.random.default_rng(0)
    runs, (box, table) = fitted.runs, where.read(fitted, held=aim.scatter.held)
    offered = None if table is None else table.inside(box, runs)
    risk = FailureRisk(runs, aim.outputs(runs), rng)
    search = DesignSearch(problem := DesignProblem(fitted, aim, box, offered, risk), size, rng)
    if size == 1 and table is None and (run := _short_of_failures(search.verdict)) is not None:
        search = DesignSearch(replace(problem, offered=run), size, rng)
    x, heights = search.best()
    if heights.max() < INFEASIBLE:
        raise _nothing_meets(x[[heights[:, 0].argmax()]], search.verdict)
    x = x[_distinct_front(x, heights, search.verdict, size)]
    subject = "this optimum" if size == 1 else "a design of this front"
    if (finishes := risk.chance(x).min()) < aim.confidence:
        warn(
            f"Runs have failed, and one at {subject} finishes with a chance of only "
            f"{_percent_below(finishes, aim.confidence)}. Its prediction takes the outputs to "
            "go on smoothly. Run it first."
        )
    if table is None:
        return x, None, search.verdict
    return table.given[rows := find(x, table.held)], table.index[rows], search.verdict


def _distinct_front(x: Array, heights: Array, merit: Merit, size: int) -> Index:
    """The rows to show. A small front that is within the doubt of one point is that point."""
    rows = thinned(heights, size)
    if size == 1:
        return rows
    mean, sd = merit.responses.moments(merit.aims, x[rows])
    spreads = merit.spreads[: len(mean), None]
    slopes = [merit.responses.scale(j).slope(z) for j, z in zip(merit.aims, mean, strict=True)]
    tolerances = slopes * sd.clip(spreads / 1e6, spreads / 100)
    excess = (heights.max(axis=0) - heights[rows] > tolerances.T).any(axis=1)
    if excess.all():
        return rows
    warn(
        "One design is best in every aim, so the front has one row. The aims do not conflict "
        "within these bounds and constraints. Check that each has the right direction."
    )
    return rows[[excess.argmin()]]


def _short_of_failures(merit: Merit) -> Array | None:
    """The best run that finished, (1, d), if a run that failed promises more.

    Runs then seem to fail just where designs get better. Any better design lies between those
    that finished and those that failed, where a search would find whichever gap the risk misses.
    """
    problem, box = merit.problem, merit.problem.box
    # Under scatter a run is no design, but one way of building one.
    for tried, failed in reversed([] if problem.aim.scatter.dimension else problem.risk.attempts):
        inside = box.holds(tried, problem.fitted.runs.inputs.active)
        finished, lost = tried[inside & ~failed], tried[inside & failed]
        if len(finished) and len(lost):
            heights = merit(finished)
            if INFEASIBLE <= heights.max() < merit(lost, if_finished=True).max():
                warn(
                    "The most promising run failed, so this optimum is the best run that finished. "
                    "A better design may lie between the two: add runs there."
                )
                return np.asarray(finished[[heights.argmax()]].clip(*box.ends.T))
    return None


def _percent_below(chance: float, confidence: float) -> str:
    """A chance that falls short of the confidence, rounded down so that it reads so."""
    step = 10 ** np.floor(np.log10(1 - confidence) - 1.5)
    return f"{100 * step * np.floor(chance * (1 - 1e-12) / step):.10g}%"


def _nothing_meets(x: Array, merit: Merit) -> DataError:
    runs, aim, [chance] = merit.problem.fitted.runs, merit.problem.aim, merit.chance(x).clip(0)
    if chance >= aim.confidence:
        return DataError(
            "Every input that is allowed lies where runs are likely to fail. Widen bounds, or "
            "loosen the constraints."
        )
    means = merit.responses.moments(merit.limited, x)[0, :, 0]
    row = runs.inputs.frame(x).iloc[0].drop([runs.inputs.names[i] for i in aim.scatter.held])
    where = ", ".join(
        f"{name} = {v if isinstance(v, str) else f'{v:.5g}'}" for name, v in row.dropna().items()
    )
    outputs = " and ".join(
        f"{name_of(runs, j)} is {merit.responses.scale(j).inverse(mean):.5g}"
        for j, mean in zip(merit.limited, means, strict=True)
    )
    more = either("fit.suggest", "bayes-arcokrig suggest")
    return DataError(
        f"No input meets {aim.in_words(runs)} with {100 * aim.confidence:g}% confidence. The "
        f"nearest is {where}, where {outputs}, and the chance is "
        f"{_percent_below(chance, aim.confidence)}. Loosen the constraints, widen "
        f"{option('bounds')}, or add runs: {more} takes the same constraints."
    )
