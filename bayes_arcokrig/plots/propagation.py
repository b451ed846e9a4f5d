"""An output's distribution under random inputs, and its tail."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.propagation.result import Propagation, view_of
from bayes_arcokrig.plots import canvas

_BINS = 24
_LEFT_OUT = 0.001  # of the distribution at each end of a histogram
_CONSTANT = 1e-12  # an output is, if it varies by no more than this share of its size


def distribution(
    result: Propagation,
    *,
    output: str | int | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The output's density, with a band for what the runs leave unknown about it.

    Parameters
    ----------
    result
        From `Fit.propagate`.
    output
        A name or an index. Several outputs need one.
    prob
        The probability of the band, in each bin.
    ax
        Where to draw. By default, on a new figure.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.sin(6 * x))], seed=0).propagate({0: (0, 1)}, seed=0)
    >>> bac.plots.distribution(result).get_ylabel()
    'probability density'
    """
    view, [prob] = view_of(result), canvas.probabilities([prob])
    name = view.outputs[k := canvas.output_position(view.outputs, output)]
    values, weights = view.sample(k)
    ends = np.quantile(
        np.median(values, axis=0),
        [_LEFT_OUT, 1 - _LEFT_OUT],
        weights=weights,
        method="inverted_cdf",
    )
    if np.ptp(ends) <= _CONSTANT * np.abs(ends).max():
        raise ValueError(f"{name} is all but always {ends[0]:.6g}, so it has no density to draw.")
    edges = np.linspace(ends[0], ends[1], _BINS + 1)
    heights = np.array([np.histogram(each, edges, weights=weights)[0] for each in values])
    lower, middle, upper = _band(heights / np.diff(edges), prob)

    ax = canvas.axes(ax)
    band = ax.stairs(upper, edges, baseline=lower, fill=True, color="C0", alpha=0.25)
    band.set_label(f"{canvas.percent(prob)} band")
    line = ax.stairs(middle, edges, color="C0", linewidth=1.5, label="posterior median")
    ax.set_ylim(bottom=0)
    canvas.label(ax, name, "probability density")
    canvas.legend(ax, [line, band])
    return ax


def exceedance(
    result: Propagation,
    *,
    above: float | None = None,
    below: float | None = None,
    output: str | int | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The probability of passing each value, on a log scale, with its band.

    Parameters
    ----------
    result
        From `Fit.propagate`.
    above, below
        One threshold, which is marked with its probability, and whose tail is drawn. By default
        it is the upper tail, to one in a thousand.
    output, prob, ax
        As for `distribution`.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.sin(6 * x))], seed=0).propagate({0: (0, 1)}, seed=0)
    >>> bac.plots.exceedance(result, above=0.9).get_yscale()
    'log'
    """
    view, [prob] = view_of(result), canvas.probabilities([prob])
    name = view.outputs[k := canvas.output_position(view.outputs, output)]
    if above is not None and below is not None:
        raise ValueError("This plot shows one tail, so give above or below, and not both.")
    levels, chances, least = view.exceedance(k, above, below)
    lower, middle, upper = _band(chances, prob)

    ax, side = canvas.axes(ax), ">" if below is None else "<"
    floor = max(min(middle[middle > 0].min(initial=1), 0.01) / 10, least / 2)
    band = ax.fill_between(
        levels, lower.clip(floor), upper.clip(floor), color="C0", alpha=0.25, lw=0
    )
    band.set_label(f"{canvas.percent(prob)} band")
    shown = np.where(middle > 0, middle, np.nan)
    handles: list[Artist] = [*ax.plot(levels, shown, color="C0", label="posterior median"), band]
    threshold: Any = below if above is None else above
    if threshold is not None:
        estimate = view.probability(k, above, below)
        handles.append(ax.axvline(threshold, color="C3", linewidth=1, label="threshold"))
        ax.plot(threshold, estimate.value if estimate.value > floor else np.nan, "o", color="C3")
        title = f"P({name} {side} {threshold:g}) is\n{estimate.in_words(prob)[()]}"
    ax.set_yscale("log")
    ax.set_ylim(floor, 1.2)
    canvas.label(ax, name, f"P({name} {side} value)", "" if threshold is None else title)
    canvas.legend(ax, handles)
    return ax


def _band(values: Array, prob: float) -> Array:
    return np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
