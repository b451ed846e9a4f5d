"""How well does it predict left-out runs? Each output is judged on its own scale."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_arcokrig._support.advice import MOST_NAMED, listed
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.shares import MAJORITY, NOTABLE
from bayes_arcokrig.analysis.validation.whole_values import ValidationScope
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.mapped import MappedPrediction
from bayes_arcokrig.predictive.prediction import Prediction, beside, runs_of
from bayes_arcokrig.predictive.scores import scores_against
from bayes_arcokrig.report.wording import Reply, Tone, by_verdict, more_runs, percent
from bayes_arcokrig.runs.arrays import as_columns, span
from bayes_arcokrig.runs.scale import Scale

# By the ratio that the typical error stays under, to the output's standard deviation.
_GRADES: dict[float, tuple[Tone, str]] = {
    0.05: ("good", "Very well"),
    0.25: ("good", "Well"),
    0.7: ("doubtful", "Roughly"),
    np.inf: ("bad", "Poorly"),
}
_FEW_RUNS = 8  # with fewer, one run can decide the grade
_FAR = 5  # predictive standard deviations, which an honest run hardly ever misses by
_FALSE_ALARM = 0.05  # how often right intervals may be called too short


def errors(fitted: FitState, left_out: Prediction, informative: Mask, varies: Mask) -> pd.DataFrame:
    """A row for each output, worst first. `relative` is NaN for one that never varies. Only the
    `informative` values are scored."""
    y = fitted.runs.levels[-1].given_y
    return _table(left_out, y, fitted.runs.outputs, fitted.scales, informative, varies)


def mapped_errors(left_out: MappedPrediction, informative: Mask, count: int) -> pd.DataFrame:
    """The same at some positions of a mapped curve or field, which most runs reach."""
    runs, rows = runs_of(left_out), informative.any(axis=1, keepdims=True)
    some = runs.axis.spread(count)
    some = some[np.isfinite(runs.top_y[:, some] + left_out.mean[:, some]).mean(axis=0) > MAJORITY]
    part, y = left_out.at(some), runs.top_y[:, some]
    # The error of resampling is no fault where the curves hardly differ.
    varies = span(y) > NOTABLE**2 * span(y).max()
    names = [runs.outputs[j] if runs.outputs_named else runs.axis.label(j) for j in some]
    return _table(part, y, names, [Scale()] * len(some), rows & ~np.isnan(part.mean), varies)


def _table(
    left_out: Prediction,
    y: Array,
    names: Sequence[str],
    scales: Sequence[Scale],
    informative: Mask,
    varies: Mask,
) -> pd.DataFrame:
    top = runs_of(left_out).levels[-1]
    scored = beside(left_out, np.where(informative, y, np.nan))
    terms = scores_against(left_out, scored, 0.95)
    rmse, sd = np.sqrt(np.nanmean(terms["rmse"], axis=0)), np.nanstd(y, axis=0, ddof=1)
    misses = _misses(left_out, scored, scales) * varies
    columns = {
        "rmse": rmse,
        "sd": sd,
        "relative": rmse / np.where(varies, sd, np.nan),
        "runs": (~np.isnan(scored)).sum(axis=0),
        "coverage": np.nanmean(terms["coverage"], axis=0),
        "farthest_run": top.numbers[np.nanargmax(misses, axis=0)] + 1,
        "farthest_miss": np.nanmax(misses, axis=0),
    }
    table = pd.DataFrame(columns, list(names))
    return table.sort_values("relative", ascending=False, kind="stable")


def _misses(left_out: Prediction, y: Array, scales: Sequence[Scale]) -> Array:
    """In predictive standard deviations on each output's scale, (n, p). In the user's units a
    skewed prediction would make an ordinary miss on its long side look far."""
    values = np.array([y, *map(as_columns, left_out.quantile([0.025, 0.5, 0.975]))])
    with np.errstate(divide="ignore", invalid="ignore"):
        truth, lower, median, upper = np.array([*map(Scale.forward, scales, values.T)]).T
        sd = np.where(truth > median, upper - median, median - lower) / special.ndtri(0.975)
        is_uncertain = (upper > lower).all(axis=0)  # an exact prediction gives no yardstick
        return np.where(is_uncertain & (sd > 0), np.abs(truth - median) / sd, 0 * y)


def answer(table: pd.DataFrame, n: int, scope: ValidationScope, hints: list[str]) -> Reply:
    """The answer from the `errors` at n runs, with any `hints` about single runs."""
    varying = table.dropna(subset="relative")
    if varying.empty:
        return Reply("neutral", "There is nothing to predict.", "Every run has the same output.")
    worst = varying.iloc[0]
    (tone, words), share = _grade(worst.relative), percent(worst.relative)
    if len(table) > 1:
        headline, detail = _of_several(varying, n)
    else:
        error = f"{worst.rmse:.3g}, or {share} of the output's standard deviation"
        headline = f"{words}: the typical error is {error}."
        detail = f"The 95% intervals held {round(worst.coverage * n)} of the {n} runs."
    steps = [] if tone == "good" else [f"Add runs: {more_runs()}"]
    if scope.has_blind_spots and tone == "good":
        tone = "doubtful"
        headline = (
            f"Not known away from the runs' settings. At those, the typical error is {share} of "
            f"the {'worst ' * (len(varying) > 1)}output's standard deviation."
        )
        steps.append(f"Add runs at other settings: {more_runs()}")
    if short := _short_intervals(varying, n):
        headline += f" {short}"
        steps.append(
            "Look for a wrong run or a jump among the red points below, and until then allow a "
            "wider margin than the intervals give."
        )
        tone = "doubtful" if tone == "good" else tone
    detail = " ".join([detail, *scope.sentences(), *hints])
    if n < _FEW_RUNS:
        detail += " With this few runs, the check is rough."
    return Reply(tone, headline, detail, " ".join(steps))


def outliers(table: pd.DataFrame) -> list[str]:
    """Hints about the few runs that lie farthest from their predictions, if those are far."""
    far = table[table.farthest_miss > _FAR].sort_values("farthest_miss", ascending=False)
    hints = []
    for run in far.farthest_run.unique()[:MOST_NAMED]:
        hint = f"Check expensive run number {run}: it is far from what the others predict"
        if len(table) > 1:
            hint += f" for {listed(list(far.index[far.farthest_run == run]))}"
        hints.append(f"{hint}.")
    return hints


def _grade(relative: float) -> tuple[Tone, str]:
    return next((grade for limit, grade in _GRADES.items() if relative < limit), _GRADES[np.inf])


def _of_several(table: pd.DataFrame, n: int) -> tuple[str, str]:
    grades = {str(name): _grade(relative)[1] for name, relative in table.relative.items()}
    (worst, *better), name, relative = by_verdict(grades), table.index[0], table.relative.iloc[0]
    is_alone = [*grades.values()].count(grades[name]) == 1
    error = "its typical error" if is_alone else f"the typical error of {name}"
    lead = f"{worst}: {error} is {percent(relative)} of its standard deviation"
    return (
        ". ".join([lead, *better]) + ".",
        "Each output is judged against its own standard deviation, and the worst comes first. "
        f"The 95% intervals held {table.coverage.mean():.0%} of the values of the {n} runs.",
    )


def _short_intervals(table: pd.DataFrame, n: int) -> str:
    """A sentence, if the intervals held too few runs: on average, or those of some outputs."""

    def chance(coverage: Any, n: Any) -> Any:
        """That right intervals hold no more runs than these did."""
        return special.bdtr(np.round(coverage * n), n, 0.95)

    if chance(table.coverage.mean(), n) < _FALSE_ALARM:
        return "Its intervals are too short."
    # The outputs share the false alarms, or one of many would always be named.
    table = table.sort_values("coverage", kind="stable")
    short = table.index[chance(table.coverage, table.runs) < _FALSE_ALARM / len(table)]
    return f"Its intervals are too short for {listed(list(short))}." if len(short) else ""
