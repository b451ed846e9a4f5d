"""Outputs that are the points of a curve."""

from itertools import cycle
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.predictive.prediction import Prediction, runs_of, true_values
from bayes_arcokrig.runs.curves import Axis

_DECADES = 30  # positive values that span so large a ratio get a log axis
_ROUNDING = 1e-13  # smaller errors, as where all curves start alike, would flatten the rest
_MOST_INPUTS = 6  # that get a line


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
    prob
        The probability of the band.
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
    axis, [prob] = _axis_of(prediction), canvas.probabilities([prob])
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
    panels = [canvas.axes(ax)] if ax else list(canvas.figure((6.4, 5.6)).subplots(2, sharex=True))
    for panel, base, name in zip(panels, (0, values[0]), ("value", "less the mean"), strict=False):
        mean, low, high, lower, upper, *truth = values - base
        texts = [f"{canvas.percent(prob)} {what}" for what in ("of whole curves", "at each point")]
        shade: dict[str, Any] = {"color": "C0", "linewidth": 0}
        handles: list[Artist] = [
            *panel.plot(places, mean, "C0", linewidth=1.2, label="mean"),
            panel.fill_between(places, low, high, alpha=0.18, label=texts[0], **shade),
            panel.fill_between(places, lower, upper, alpha=0.35, label=texts[1], **shade),
        ]
        for each in truth:
            handles += panel.plot(places, each, "k--", linewidth=1, label="true")
        _label(panel, axis, name, is_last=panel is panels[-1])
    if np.nanmax(values) > _DECADES * np.nanmin(values) > 0:
        panels[0].set_yscale("log")
    canvas.legend(panels[0], handles)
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
    ax, order, handles = canvas.axes(ax), axis.positions.argsort(), list[Artist]()
    least = _ROUNDING * truth.abs().max()
    for text, (sizes, colour) in lines.items():
        shown = sizes.where(sizes > least).to_numpy()[order]
        handles += ax.plot(axis.positions[order], shown, color=colour, label=text)
    if any((sizes > least).any() for sizes, _ in lines.values()):
        ax.set_yscale("log")
    _label(ax, axis, "in the output's units")
    canvas.legend(ax, handles)
    return ax


def sobol_along(indices: pd.DataFrame, axis: Axis, ax: Axes | None) -> Axes:
    """The total indices of the inputs that matter most. The `axis` has the frame's outputs."""
    outputs, order = indices.index.unique(0)[axis.positions.argsort()], np.sort(axis.positions)
    largest = indices["total"].groupby(level=1, sort=False).max().nlargest(_MOST_INPUTS)
    ax, handles = canvas.axes(ax), list[Artist]()
    for k, (name, style) in enumerate(zip(largest.index, cycle(["-", "--", "-."]))):
        own = indices.xs(name, level=1).loc[outputs]
        handles += ax.plot(order, own["total"], style, color=f"C{k}", label=str(name))
        ends = own["total_lower"], own["total_upper"]
        ax.fill_between(order, *ends, color=f"C{k}", alpha=0.2, linewidth=0)
    ax.set_ylim(0, 1.02)
    _label(ax, axis, "share of the variance (total index)")
    canvas.legend(ax, handles, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _axis_of(prediction: Prediction) -> Axis:
    if not isinstance(prediction, Prediction):
        raise TypeError(
            "prediction must come from fit.predict() or fit.loo(), but is a "
            f"{type(prediction).__name__}."
        )
    if len((runs := runs_of(prediction)).outputs) < 2:
        raise ValueError("A curve needs several outputs. For one, use plots.bands or plots.parity.")
    return runs.axis


def _label(ax: Axes, axis: Axis, y: str, is_last: bool = True) -> None:
    if axis.is_logarithmic:
        ax.set_xscale("log")
    canvas.label(ax, axis.name if is_last else "", y)
