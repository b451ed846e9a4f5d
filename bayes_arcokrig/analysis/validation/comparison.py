"""Whether the cheap runs improved the leave-one-out predictions of the top level."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.validation.leave_one_out import distinct_inputs, loo, what_it_tells
from bayes_arcokrig.errors import ConvergenceWarning, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.single_draw import EFFORT
from bayes_arcokrig.posterior.options import BY_LEVEL
from bayes_arcokrig.predictive.prediction import true_values
from bayes_arcokrig.predictive.scores import scores_against
from bayes_arcokrig.runs.arrays import span

# The rows of the table, and the power of the output's unit in which each score's terms come.
_POWERS = {"rmse": 2, "crps": 1, "interval_score": 1, "coverage": 0, "length": 1}
_COLUMNS = ["cokriging", "expensive_only", "difference", "difference_se"]

# The fit of the expensive runs alone, kept so that asking about each output fits it once.
_alone: WeakKeyDictionary[FitState, FitState] = WeakKeyDictionary()


@dataclass(frozen=True)
class Comparison:
    """Both models' leave-one-out scores, at each of the top level's n rows and p outputs."""

    terms: dict[str, Array]  # by score, (model, n, p), with the squared error for "rmse"
    y: Array  # NaN where a run failed, as its terms are there and where it is not scored, (n, p)
    group: Index  # which distinct input each row has, (n,)

    @classmethod
    def of(cls, fitted: FitState) -> "Comparison":
        if len(fitted.runs.levels) == 1:
            raise ValueError(
                "The fit has one level, so there are no cheap runs to compare it with. "
                "Score it with bac.score(fit.loo(), y)."
            )
        y = fitted.runs.levels[-1].given_y
        both = loo(fitted), loo(_expensive_only(fitted), which=" without the cheap runs")
        ours, theirs = (scores_against(each, true_values(each, y), 0.95) for each in both)
        _, informative = what_it_tells(fitted)
        terms = {
            name: np.where(informative, [ours[name], theirs[name]], np.nan) for name in _POWERS
        }
        return cls(terms, y, distinct_inputs(fitted.runs)[1])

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


def compare(fitted: FitState, *, output: int | str | None = None) -> pd.DataFrame:
    """As `Fit.compare`."""
    if output is None:
        return Comparison.of(fitted).overall()
    j = fitted.runs.output_index(output)
    return Comparison.of(fitted).of_output(j)


def _expensive_only(fitted: FitState) -> FitState:
    if fitted not in _alone:
        _alone[fitted] = _fit_top_level(fitted)
    alone = _alone[fitted]
    if not alone.converged:
        warn(
            "The model of the expensive runs alone did not converge, so its scores are rough. "
            f"Fit again with a larger {option('max_evaluations')}.",
            ConvergenceWarning,
        )
    return alone


def _fit_top_level(fitted: FitState) -> FitState:
    given = {name: getattr(fitted.options, name) for name in BY_LEVEL}
    own = {name: v[-1] for name, v in given.items() if isinstance(v, list | tuple)}
    own |= {"scale": "constant", "extensions": fitted.options.is_extended}
    options = replace(fitted.options, **own)
    problem = Problem.of(
        replace(fitted.runs, levels=fitted.runs.levels[-1:], curve=None), options, fitted.selector
    )
    # Given ranges describe the discrepancy, and would be unfair to a model of the whole output.
    return problem.optimize(0, EFFORT) if fitted.method == "condition" else problem.fit_as(fitted)
