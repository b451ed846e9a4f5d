"""The table of some designs, with what each is predicted to give."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.shares import LEFT_OUT, MAJORITY
from bayes_arcokrig.analysis.design.aims import Aim, Quantity, name_of
from bayes_arcokrig.analysis.design.merit import Merit
from bayes_arcokrig.analysis.design.responses import MOST_PATHS, Responses, joint_paths
from bayes_arcokrig.analysis.inputs.joint import SampleTable, warn_if_beyond, where_beyond
from bayes_arcokrig.analysis.monte_carlo import (
    BATCHES,
    PATH_CENTRES,
    PATH_DRAWS,
    SURVEY_POINTS,
    error_variates,
)
from bayes_arcokrig.errors import warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, Runs

ABOUT = "bayes_arcokrig.front"  # under this key, a front's `attrs` hold what `about` gives


def outcomes(x: Array, index: pd.Index | None, merit: Merit) -> pd.DataFrame:
    """As `Prediction.to_frame`. With a function or scatter it comes from paths, is of means over
    the scatter, and leaves out those of many outputs that are neither aims nor constrained."""
    fitted, runs, aim = merit.problem.fitted, merit.problem.fitted.runs, merit.problem.aim
    prediction = fitted.predict(x, noise=False, index=index)
    built = aim.scatter.as_built(x, merit.bulk)
    if aim.scatter.dimension:
        warn_if_beyond(runs, SampleTable(np.vstack([*built])), "the scatter around the result")
        if aim.events:
            share, where = where_beyond(runs, *map(np.concatenate, merit.failures(x)))
            if share > MAJORITY:
                warn(
                    f"The result would fail first beyond the runs, {where}, so its confidence "
                    "rests on extrapolation. Add runs there: suggest takes the same aims."
                )
    elif prediction.extrapolates.any():
        subject = "The optimum" if len(x) == 1 else "Part of the front"
        warn(f"{subject} lies beyond the runs, so it rests on extrapolation. Run it to be sure.")
    is_plain = aim.outputs(runs) == aim.quantities and not runs.origin
    if is_plain and not aim.scatter.held and built.shape[1] == 1:
        frame = prediction.to_frame()
    else:
        every = [] if runs.origin or len(runs.outputs) > MANY_OUTPUTS else range(len(runs.outputs))
        stats = _from_paths(fitted, list(dict.fromkeys([*every, *aim.quantities])), built)
        frame = runs.inputs.frame(x, index).rename(columns={v: f"{v} (input)" for v in stats})
        frame = frame.assign(**stats)
    frame = merit.problem.box.with_whole_columns(frame)
    return frame.drop(columns=frame.columns[list(aim.scatter.held)])


def about(runs: Runs, aim: Aim) -> dict[str, Any]:
    """What the plot and the report of a front need, as plain data, which pandas can copy."""
    top = runs.levels[-1].y.T
    y = np.array([top[j] if isinstance(j, int) else j.of_runs(-1)[0] for j in aim.quantities])
    y, count = y[:, ~np.isnan(y).any(axis=0)][:, :SURVEY_POINTS], len(aim.signs)
    margins = [event.margin(own) for event, own in zip(aim.events, y[count:], strict=True)]
    senses = np.where(aim.signs > 0, "minimize", "maximize").tolist()
    return {
        "goal": {name_of(runs, j): sense for j, sense in zip(aim.quantities, senses, strict=False)},
        "runs": y[:count].T.tolist(),
        "feasible": (np.min([np.zeros(y.shape[1]), *margins], axis=0) >= 0).tolist(),
        "constraints": aim.in_words(runs),
        "confidence": aim.confidence,
        "has_scatter": bool(aim.scatter.dimension),
    }


def about_front(front: Any) -> dict[str, Any]:
    if not isinstance(front, pd.DataFrame) or ABOUT not in front.attrs or not len(front):
        raise TypeError("This needs the table that fit.pareto() returns, or some of its rows.")
    return dict(front.attrs[ABOUT])


def _from_paths(fitted: FitState, shown: list[Quantity], built: Array) -> dict[str, Array]:
    """The columns for designs that are `built` in K ways, (m, K, d). Paths are averaged over a few
    of those. The mean over all K corrects that, and its Monte Carlo error joins the interval."""
    few, runs, found = built[:, :PATH_CENTRES], fitted.runs, dict[str, Array]()
    points, size = np.vstack([*few]), MOST_PATHS * (8 if few.shape[1] == 1 else 2)
    centres = points[np.unique(evenly(size, len(points)))]
    paths = joint_paths(fitted, shown, centres, size)(points)
    averages = paths.reshape(size, len(shown), *few.shape[:2]).mean(axis=3)
    responses = Responses(fitted, shown, centres, None if few.shape[1] == 1 else PATH_DRAWS)
    has_function = not all(isinstance(each, int) for each in shown)
    for k, z in enumerate(responses.moments(shown, built, spread=has_function)[0]):
        y = responses.scale(shown[k]).inverse(z)
        batches = [v.mean(axis=1) for v in np.array_split(y, min(BATCHES, y.shape[1]), axis=1)]
        error = np.std(batches, axis=0) / np.sqrt(BATCHES - 1) * error_variates(size)[:, None]
        draws = averages[:, k] - y[:, :PATH_CENTRES].mean(axis=1) + y.mean(axis=1) + error
        lower, upper = np.quantile(draws, [LEFT_OUT / 2, 1 - LEFT_OUT / 2], axis=0)
        stats = {"mean": y.mean(axis=1), "std": draws.std(axis=0), "lower": lower, "upper": upper}
        prefix = f"{name_of(runs, shown[k])}_" if runs.whole.vector or len(shown) > 1 else ""
        found |= {prefix + stat: values for stat, values in stats.items()}
    return found
