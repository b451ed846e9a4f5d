"""Whether the cheap runs improved the leave-one-out predictions of the top level."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.shares import INTERVAL_SD
from bayes_arcokrig.analysis.validation.leave_one_out import distinct_inputs, loo, what_it_tells
from bayes_arcokrig.errors import ConvergenceWarning, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.single_draw import EFFORT
from bayes_arcokrig.posterior.options import BY_LEVEL, per_level
from bayes_arcokrig.predictive.prediction import true_values
from bayes_arcokrig.predictive.scores import scores_against
from bayes_arcokrig.runs.arrays import span
from bayes_arcokrig.runs.curves import Curve

# The rows of the table, and the power of the output's unit in which each score's terms come.
_POWERS = {"rmse": 2, "crps": 1, "interval_score": 1, "coverage": 0, "length": 1}
_COLUMNS = ["cokriging", "expensive_only", "difference", "difference_se"]

VERDICTS = ("No, they made it worse", "Probably not", "No clear difference", "Probably", "Yes")
_NEGLIGIBLE = 0.01  # of the CRPS: a smaller change is of no use, however certain it is

# Fits of some of the levels, kept so that asking about each output makes them once.
_fits: WeakKeyDictionary[FitState, dict[tuple[int, ...], FitState]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Comparison:
    """Both models' leave-one-out scores, at each of the top level's n rows and p outputs."""

    terms: dict[str, Array]  # by score, (model, n, p), with the squared error for "rmse"
    y: Array  # NaN where a run failed, as its terms are there and where it is not scored, (n, p)
    group: Index  # which distinct input each row has, (n,)

    @classmethod
    def of(cls, fitted: FitState, kept: tuple[int, ...] = ()) -> "Comparison":
        """With a model of the top level, and of any cheaper ones that are `kept`."""
        if len(fitted.runs.levels) == 1:
            raise ValueError(
                "The fit has one level, so there are no cheap runs to compare it with. "
                "Score it with bac.score(fit.loo(), y)."
            )
        y = fitted.runs.levels[-1].given_y
        both = loo(fitted), loo(_of_levels(fitted, (*kept, -1)), which=" with fewer cheap runs")
        ours, theirs = (scores_against(each, true_values(each, y), 0.95) for each in both)
        _, informative = what_it_tells(fitted)
        terms = {
            name: np.where(informative, [ours[name], theirs[name]], np.nan) for name in _POWERS
        }
        return cls(terms, y, distinct_inputs(fitted.runs)[1])

    def table(self, j: int | None) -> pd.DataFrame:
        return self.overall() if j is None else self.of_output(j)

    def of_output(self, j: int) -> pd.DataFrame:
        """The table of one output, in its own units."""
        return self._table({name: terms[..., j] for name, terms in self.terms.items()})

    def overall(self) -> pd.DataFrame:
        """The table of all outputs. Each of several is measured in its standard deviations."""
        # An output that never varies has no scale, and nothing to predict.
        varies = span(self.y) > 0
        if len(varies) == 1 or not varies.any():
            return self.of_output(0)
        sd = np.nanstd(self.y[:, varies], axis=0, ddof=1)
        means = {
            name: _mean_of_finished(self.terms[name][..., varies] / sd**power)
            for name, power in _POWERS.items()
        }
        return self._table(means)

    def _table(self, by_score: dict[str, Array]) -> pd.DataFrame:
        """Means of terms (model, n), their difference, and its paired standard error."""
        rows = {}
        finished = ~np.isnan(by_score["rmse"][0])
        group = np.unique(self.group[finished], return_inverse=True)[1]
        for name, every in by_score.items():
            terms = every[:, finished]
            scores = terms.mean(axis=1)
            influence = terms - scores[:, None]
            if name == "rmse":  # the delta method
                scores = np.sqrt(scores)
                influence /= 2 * np.where(scores > 0, scores, np.inf)[:, None]
            # Repeats of an input share one prediction, so they count as one cluster.
            sums = np.bincount(group, influence[0] - influence[1]) / len(group)
            rows[name] = [*scores, scores[0] - scores[1], np.sqrt(len(sums)) * sums.std(ddof=1)]
        return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS).rename_axis("score")


def _mean_of_finished(terms: Array) -> Array:
    """Over the outputs, and NaN where all of them failed."""
    return np.ma.masked_array(terms, np.isnan(terms)).mean(axis=-1).filled(np.nan)


def verdict(table: pd.DataFrame) -> str:
    """Whether the runs helped that the second model of a `Comparison` lacks."""
    worse, probably_not, unclear, probably, yes = VERDICTS
    crps = table.loc["crps"]
    gain, error = -crps.difference, crps.difference_se
    if not abs(gain) > max(error, _NEGLIGIBLE * crps.expensive_only):
        return unclear
    if abs(gain) > INTERVAL_SD * error:
        return yes if gain > 0 else worse
    if gain < 0:
        return probably_not
    # A slight gain counts only if the RMSE agrees.
    return probably if table.difference["rmse"] < 0 else unclear


def compare(
    fitted: FitState, output: int | str | None = None, by_level: bool = False
) -> pd.DataFrame:
    """As `Fit.compare`."""
    j = None if output is None else fitted.runs.output_index(output)
    return without_each_level(fitted, j) if by_level else Comparison.of(fitted).table(j)


def without_each_level(fitted: FitState, j: int | None = None) -> pd.DataFrame:
    """The scores of the whole fit, and of one without each cheaper level."""
    *cheaper, top = range(len(fitted.runs.levels))
    used, rows = {top}, {}
    for t, emulator in product(reversed(range(top + 1)), fitted.emulators):
        if t in used:
            used.update(emulator.levels[t].model.coupling.dependence.parents_of(t))
    tables = {
        t: Comparison.of(fitted, tuple(s for s in cheaper if s != t)).table(j)
        for t in sorted(used - {top}) or [top - 1]
    }
    rows["all levels"] = whole = dict(next(iter(tables.values())).cokriging)
    for t in cheaper:
        row = whole | {"difference": 0.0, "difference_se": 0.0, "helped": "Not used"}
        if t in used:
            row = {**tables[t].expensive_only, **tables[t].loc["crps", _COLUMNS[2:]]}
            row["helped"] = verdict(tables[t])
        rows[f"without {fitted.runs.levels[t].name}"] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")


def _of_levels(fitted: FitState, kept: tuple[int, ...]) -> FitState:
    if kept not in (known := _fits.setdefault(fitted, {})):
        known[kept] = _fit(fitted, kept)
    if not known[kept].converged:
        warn(
            "The model with fewer cheap runs did not converge, so its scores are rough. "
            f"Fit again with a larger {option('max_evaluations')}.",
            ConvergenceWarning,
        )
    return known[kept]


def _fit(fitted: FitState, kept: tuple[int, ...]) -> FitState:
    runs, count = fitted.runs, len(fitted.runs.levels)
    given = {name: per_level(getattr(fitted.options, name), name, count) for name in BY_LEVEL}
    own: dict[str, Any] = {name: [each[t] for t in kept] for name, each in given.items()}
    # A scale that was given is that to the level just below.
    own["scale"] = [given["scale"][t] if t % count - 1 in kept else "constant" for t in kept]
    options = replace(fitted.options, **own, extensions=fitted.options.is_extended)
    curve = runs.curve and Curve.on_one_grid(runs.curve.name, runs.curve.grids[-1], len(kept))
    runs = replace(runs, levels=tuple(runs.levels[t] for t in kept), curve=curve)
    problem = Problem.of(runs, options, fitted.selector)
    # Given ranges describe the discrepancy, and would be unfair to a model of the whole output.
    return problem.optimize(0, EFFORT) if fitted.method == "condition" else problem.fit_as(fitted)
