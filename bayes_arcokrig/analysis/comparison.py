"""Whether the cheap runs improved the leave-one-out predictions of the top level."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_arcokrig.analysis.validation import distinct_inputs, left_out, loo
from bayes_arcokrig.errors import ConvergenceWarning, warn
from bayes_arcokrig.fitting import EFFORT, Problem
from bayes_arcokrig.predictive.prediction import pointwise_scores
from bayes_arcokrig.state import State


def compare(state: State) -> pd.DataFrame:
    """Leave-one-out scores of the fit, and of the same model of the expensive runs alone.

    `difference` is `cokriging` less `expensive_only`, and its standard error is paired over the
    inputs that were left out.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 29)
    >>> cheap, expensive = np.sin(12 * x), 2 * np.sin(12 * x) + x**2
    >>> fit = bac.Cokriging([(x, cheap), (x[::4], expensive[::4])]).optimize(seed=0)
    >>> bool(fit.compare().difference["rmse"] < 0)
    True
    """
    if len(state.runs.levels) == 1:
        raise ValueError(
            "The fit has one level, so there are no cheap runs to compare it with. "
            "Score it with bac.score(fit.loo(), y)."
        )
    y = state.runs.levels[-1].given_y
    ours = pointwise_scores(loo(state), y)
    theirs = pointwise_scores(left_out(_expensive_only(state), False, " without the cheap runs"), y)
    group, table = distinct_inputs(state.runs)[1], {}
    for name in ("rmse", "crps", "interval_score", "coverage", "length"):
        terms = np.array([ours[name].mean(axis=1), theirs[name].mean(axis=1)])
        scores = terms.mean(axis=1)
        terms -= scores[:, None]
        if name == "rmse":  # the delta method
            scores = np.sqrt(scores)
            terms /= 2 * np.where(scores > 0, scores, np.inf)[:, None]
        # Repeats of an input share one prediction, so they count as one cluster.
        sums = np.bincount(group, terms[0] - terms[1]) / len(group)
        table[name] = [*scores, scores[0] - scores[1], np.sqrt(len(sums)) * sums.std(ddof=1)]
    columns = ["cokriging", "expensive_only", "difference", "difference_se"]
    return pd.DataFrame.from_dict(table, orient="index", columns=columns).rename_axis("score")


def _expensive_only(state: State) -> State:
    own = {name: v[-1] for name, v in vars(state.options).items() if isinstance(v, list | tuple)}
    options = replace(state.options, **own | {"scale": "constant"})
    problem = Problem.of(replace(state.runs, levels=state.runs.levels[-1:]), options)
    # Given ranges describe the discrepancy, and would be unfair to a model of the whole output.
    alone = problem.optimize(0, EFFORT) if state.method == "condition" else problem.like(state)
    if not alone.converged:
        warn(
            "The model of the expensive runs alone did not converge, so its scores are rough. "
            "Fit again with a larger max_evaluations.",
            ConvergenceWarning,
        )
    return alone
