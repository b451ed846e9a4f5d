"""How well a prediction did."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.predictive.prediction import (
    Prediction,
    beside,
    each_quantile,
    interval_ends,
    quantile_nodes,
    runs_of,
    true_values,
)
from bayes_arcokrig.runs.arrays import as_columns, span
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.units import is_unit, unit

_ROUNDING = 1e-14
# Outputs are taken to have different units when their spans differ by this factor.
_UNLIKE = 10


@dataclass(frozen=True)
class Score:
    """Averages over the points, in the output's units. Lower is better, but for `coverage`."""

    rmse: float
    coverage: float
    length: float
    crps: float
    interval_score: float


class _PooledScore(Score):
    """The scores of several outputs together."""

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"Score({values})  # pooled over all outputs, as if they had one unit"


def is_covered(lower: Array, upper: Array, truth: Array) -> Mask:
    # Rounding must not decide whether an exact prediction is covered.
    return np.maximum(lower - truth, truth - upper) <= _ROUNDING * np.abs(truth)


def scores_against(prediction: Prediction, truth: Array, prob: float) -> dict[str, Array]:
    """Each score at each point and output, (m, p), with the squared error for `rmse`.

    `truth` is already checked, as by `true_values`. The scores are NaN for a failed run, and
    beyond the true or the predicted end of a curve.
    """
    truth = beside(prediction, truth)
    # CRPS is twice the integral of the pinball loss over q.
    q, weights = quantile_nodes()
    values = map(as_columns, each_quantile(prediction, np.r_[interval_ends(prob), q]))
    lower, upper, crps = next(values), next(values), np.zeros(truth.shape)
    for level, weight, each in zip(q, weights, values, strict=True):
        crps += 2 * weight * (gap := each - truth) * ((gap > 0) - level)
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    scores = {
        "rmse": (as_columns(prediction.mean) - truth) ** 2,
        "coverage": is_covered(lower, upper, truth).astype(float),
        "length": upper - lower,
        "crps": crps,
        "interval_score": upper - lower + 2 / (1 - prob) * outside,
    }
    return {
        name: np.where(np.isnan(scores["rmse"]), np.nan, terms) for name, terms in scores.items()
    }


def score(
    prediction: Prediction, y: Any, prob: float = 0.95, *, output: int | str | None = None
) -> Score:
    """Score a prediction against the true values.

    Parameters
    ----------
    prediction
        From `Fit.predict` or `Fit.loo`.
    y
        The true values, shaped like ``prediction.mean``. Runs that failed are NaN, and are
        left out. Curves may be pairs at their own positions.
    prob
        The probability of the intervals behind `coverage`, `length` and `interval_score`.
    output
        The name or index of the one output to score. `y` still has them all. By default several
        outputs are pooled, which suits only those that share a unit, as the points of a curve do.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x, new = np.linspace(0, 1, 9), np.array([0.3, 0.7])
    >>> fit = bac.fit([(x, np.sin(6 * x))], seed=0)
    >>> bac.score(fit.predict(new), np.sin(6 * new)).coverage
    1.0
    """
    terms = scores_against(prediction, true_values(prediction, y), prob)
    runs = runs_of(prediction)
    columns = list(range(len(runs.outputs))) if output is None else [runs.output_index(output)]
    if np.isnan(terms["rmse"][:, columns]).all():
        raise DataError(f"Every run of y failed for the output {output!r}. Give finished runs.")
    if len(columns) > 1 and not runs.curve:
        _warn_if_unlike(runs)
    means = {name: float(np.nanmean(values[:, columns])) for name, values in terms.items()}
    return (_PooledScore if len(columns) > 1 else Score)(**means | {"rmse": means["rmse"] ** 0.5})


def _warn_if_unlike(runs: Runs) -> None:
    units, spans = {*filter(is_unit, map(unit, runs.outputs))}, span(runs.levels[-1].y)
    if len(units) > 1:
        why = f"they have the units {' and '.join(sorted(units))}"
    elif spans.any() and spans.max() > _UNLIKE * spans[spans > 0].min():
        why = f"{runs.outputs[spans.argmax()]!r} varies far more than others, and so decides them"
    else:
        return
    warn(
        f"These scores pool all {len(runs.outputs)} outputs, although {why}. Score each by itself, "
        f"as in score(prediction, y, output={runs.outputs[0]!r})."
    )
