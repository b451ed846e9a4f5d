"""Predictions against the truth, for held-out or leave-one-out runs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.stats import binom

from bayes_arcokrig.plots import canvas
from bayes_arcokrig.predictive.prediction import Prediction, runs_of, true_values
from bayes_arcokrig.predictive.scores import is_covered
from bayes_arcokrig.runs.arrays import as_columns


def parity(
    prediction: Prediction,
    y: Any,
    *,
    output: str | int | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Predicted against true values, with intervals. Those that miss stand out.

    Parameters
    ----------
    prediction
        From `Fit.predict` or `Fit.loo`.
    y
        The true values, shaped like ``prediction.mean``.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> fit = bac.Cokriging([(x, np.sin(6 * x))]).optimize(seed=0)
    >>> bac.plots.parity(fit.loo(), np.sin(6 * x)).get_xlabel()
    'true y'
    """
    table, outputs = true_values(prediction, y), runs_of(prediction).outputs
    j = canvas.output_position(outputs, output)
    if not (finished := ~np.isnan(table[:, j])).any():
        raise ValueError(f"Every run of {outputs[j]!r} failed, so there is nothing to plot.")
    columns = [table, prediction.mean, *prediction.interval(prob)]
    truth, mean, lower, upper = (as_columns(each)[finished, j] for each in columns)
    inside = is_covered(lower, upper, truth)

    ax = canvas.axes(ax, (4.8, 4.6))
    for rows, colour, mark, word in (inside, "C0", "o", "inside"), (~inside, "C3", "D", "outside"):
        text = f"{rows.sum()} {word} the {canvas.percent(prob)} interval"
        ax.vlines(truth[rows], lower[rows], upper[rows], colour, linewidth=1, alpha=0.6)
        ax.plot(truth[rows], mean[rows], mark, color=colour, markersize=4, label=text)
    ax.axline((truth[0], truth[0]), slope=1, color="0.5", linewidth=0.8, zorder=0)
    return canvas.finish(ax, f"true {outputs[j]}", f"predicted {outputs[j]}")


def calibration(
    prediction: Prediction, y: Any, *, output: str | int | None = None, ax: Axes | None = None
) -> Axes:
    """The share of true values inside the intervals, against the intervals' probability.

    Below the diagonal, intervals are too short. The grey band holds 95% of the shares that
    calibrated predictions of as many independent points would give.

    Parameters
    ----------
    prediction, y
        As for `parity`.
    output
        A name or an index. By default all outputs are pooled.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> fit = bac.Cokriging([(x, np.sin(6 * x))]).optimize(seed=0)
    >>> bac.plots.calibration(fit.loo(), np.sin(6 * x)).get_title()
    'y'
    """
    truth, outputs = true_values(prediction, y), runs_of(prediction).outputs
    columns = list(range(len(outputs)))
    if output is not None:
        columns = [canvas.position(output, outputs, "output")]
    probs, m = np.arange(1, 100) / 100, len(truth)
    lower, upper = prediction.quantile([(1 - probs) / 2, (1 + probs) / 2]).reshape(2, 99, m, -1)
    finished = ~np.isnan(truth[:, columns])
    if not (m := int(finished.any(axis=1).sum())):
        raise ValueError(f"Every run of {output!r} failed, so there is nothing to plot.")
    share = is_covered(lower, upper, truth)[..., columns][:, finished].mean(axis=1)

    ax = canvas.axes(ax, (4.8, 4.6))
    ends = binom.ppf([[0.025], [0.975]], m, probs) / m
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    ax.plot(probs, share, color="C0", label="observed")
    canvas.band(ax, probs, ends, "0.5", f"95% range if calibrated ({m} points)")
    ax.set(xlim=(0, 1), ylim=(-0.02, 1.02))
    title = outputs[columns[0]] if len(columns) == 1 else f"all {len(columns)} outputs"
    return canvas.finish(ax, "probability of the interval", "share of true values inside", title)
