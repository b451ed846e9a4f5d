"""Outputs that are the points of a curve."""

from itertools import cycle
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.predictive.prediction import Prediction, runs_of, true_values
from bayes_arcokrig.runs.curves import Axis

_LOG_AXIS_RATIO = 30  # positive values that span this ratio get a log axis


def curve(
    prediction: Prediction,
    y: Any = None,
    *,
    point: int | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Array:
    """One point's predicted curve, with the band that holds all of it. A second panel has the
    same less the mean, where a narrow band can be seen. Returns the axes.

    Parameters
    ----------
    prediction
        From `Fit.predict` or `Fit.loo`, with several outputs.
    y
        Any true values to show, shaped like ``prediction.mean``.
    point
        Which of several points, by its position.
    ax
        Where to draw the first panel alone. By default, both go on a new figure.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x, t = np.linspace(1, 3, 6), np.linspace(0, 1, 20)
    >>> fit = bac.fit([(x, np.exp(-np.outer(x, t)))], along=t, seed=0)
    >>> bac.plots.curve(fit.predict([1.5]))[1].get_xlabel()
    'position'
    """
    axis, prob = _axis_of(prediction), canvas.probability(prob)
    count, order = len(prediction.mean), axis.positions.argsort()
    i = 0 if point is None and count == 1 else point
    if not (isinstance(i, Integral) and -count <= int(i) < count):
        raise ValueError(
            f"The prediction has {count} point(s), and this plot shows one. Choose it by its "
            f"position, as in point=0, not {point!r}."
        )
    rows = [prediction.mean, *prediction.band(prob), *prediction.interval(prob)]
    rows += [] if y is None else [true_values(prediction, y)]
    values, places = np.array([each[int(i), order] for each in rows]), axis.positions[order]
    panels = [canvas.axes(ax)] if ax else canvas.panels(2, 1, (6.4, 2.8), sharex=True)
    for panel, base in zip(panels, (0, values[0]), strict=False):
        mean, low, high, lower, upper, *truth = values - base
        panel.plot(places, mean, "C0", linewidth=1.2, label="mean")
        share = canvas.percent(prob)
        canvas.band(panel, places, (low, high), "C0", f"{share} of whole curves", 0.18)
        canvas.band(panel, places, (lower, upper), "C0", f"{share} at each point", 0.35)
        for each in truth:
            panel.plot(places, each, "k--", linewidth=1, label="true")
    if np.nanmax(values) > _LOG_AXIS_RATIO * np.nanmin(values) > 0:
        panels[0].set_yscale("log")
    canvas.label(scaled(panels[-1], axis), axis.name, "less the mean")
    canvas.finish(panels[0], axis.name if ax else "", "value")
    return np.array(panels)


def curve_errors(prediction: Prediction, y: Any, *, ax: Axes | None = None) -> Axes:
    """The root-mean-square error along a curve, beside the error that the prediction expects and
    the true values' own standard deviation. The arguments are as for `parity`.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x, t = np.linspace(1, 3, 6), np.linspace(0.1, 1, 20)
    >>> y = np.exp(-np.outer(x, t))
    >>> bac.plots.curve_errors(bac.fit([(x, y)], along=t, seed=0).loo(), y).get_yscale()
    'log'
    """
    axis, truth = _axis_of(prediction), pd.DataFrame(true_values(prediction, y))
    lower, upper = prediction.interval(0.6827)  # the sd itself is infinite after very few runs
    lines = {
        "the output's sd": (truth.std(), "0.5"),
        "error (RMS)": (((truth - prediction.mean) ** 2).mean() ** 0.5, "C3"),
        "expected error": (pd.DataFrame(((upper - lower) / 2) ** 2).mean() ** 0.5, "C0"),
    }
    ax, order = scaled(canvas.axes(ax), axis), axis.positions.argsort()
    least = canvas.ROUNDING * truth.abs().max()  # as where all curves start alike
    for text, (sizes, colour) in lines.items():
        shown = sizes.where(sizes > least).to_numpy()[order]
        ax.plot(axis.positions[order], shown, color=colour, label=text)
    if any((sizes > least).any() for sizes, _ in lines.values()):
        ax.set_yscale("log")
    return canvas.finish(ax, axis.name, "in the output's units")


def sobol_along(indices: pd.DataFrame, axis: Axis, ax: Axes | None) -> Axes:
    """The total indices of the inputs that matter most. The `axis` has the frame's outputs."""
    outputs, order = indices.index.unique(0)[axis.positions.argsort()], np.sort(axis.positions)
    largest = indices["total"].groupby(level=1, sort=False).max().nlargest(canvas.MOST_SHOWN)
    ax = scaled(canvas.axes(ax), axis)
    for k, (name, style) in enumerate(zip(largest.index, cycle(["-", "--", "-."]))):
        own = indices.xs(name, level=1).loc[outputs]
        ax.plot(order, own["total"], style, color=f"C{k}", label=canvas.in_legend(str(name)))
        canvas.band(ax, order, (own["total_lower"], own["total_upper"]), f"C{k}")
    ax.set_ylim(0, 1.02)
    return canvas.finish(ax, axis.name, "share of the variance (total index)", beside=True)


def _axis_of(prediction: Prediction) -> Axis:
    if not isinstance(prediction, Prediction):
        raise TypeError(
            "prediction must come from fit.predict() or fit.loo(), but is a "
            f"{type(prediction).__name__}."
        )
    if len((runs := runs_of(prediction)).outputs) < 2:
        raise ValueError("A curve needs several outputs. For one, use plots.bands or plots.parity.")
    if runs.axis.coordinates is not None:
        raise ValueError("These outputs are a field, which plots.field draws.")
    return runs.axis


def scaled(ax: Axes, axis: Axis) -> Axes:
    """With a log scale along the bottom, if the curve's positions call for one."""
    if axis.is_logarithmic:
        ax.set_xscale("log")
    return ax
