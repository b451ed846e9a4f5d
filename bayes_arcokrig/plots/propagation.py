"""An output's distribution under random inputs, and its tail."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_arcokrig.analysis.propagation.result import Propagation, PropagationView
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.predictive.prediction import TAILS


def distribution(
    result: Propagation,
    *,
    output: str | int | None = None,
    prob: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The output's density, with a band in each bin for what the runs leave unknown about it.

    Parameters
    ----------
    result
        From `Fit.propagate`.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.sin(6 * x))], seed=0).propagate({0: (0, 1)}, seed=0)
    >>> bac.plots.distribution(result).get_ylabel()
    'probability density'
    """
    view, prob = PropagationView(result), canvas.probability(prob)
    name = view.outputs[k := canvas.output_position(view.outputs, output)]
    values, weights = view.sample(k)
    typical, tails = np.median(values, axis=0), list(TAILS)
    ends = np.quantile(typical, tails, weights=weights, method="inverted_cdf")
    if np.ptp(ends) <= canvas.ROUNDING * np.abs(ends).max():
        raise ValueError(f"{name} is all but always {ends[0]:.6g}, so it has no density to draw.")
    edges = np.linspace(ends[0], ends[1], canvas.BINS + 1)
    heights = np.array([np.histogram(each, edges, weights=weights)[0] for each in values])
    lower, middle, upper = canvas.central(heights / np.diff(edges), prob)

    ax, text = canvas.axes(ax), f"{canvas.percent(prob)} band"
    ax.stairs(upper, edges, baseline=lower, fill=True, color="C0", alpha=0.25, label=text)
    ax.stairs(middle, edges, color="C0", linewidth=1.5, label="posterior median")
    ax.set_ylim(bottom=0)
    return canvas.finish(ax, name, "probability density")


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

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.sin(6 * x))], seed=0).propagate({0: (0, 1)}, seed=0)
    >>> bac.plots.exceedance(result, above=0.9).get_yscale()
    'log'
    """
    view, prob = PropagationView(result), canvas.probability(prob)
    name = view.outputs[k := canvas.output_position(view.outputs, output)]
    if above is not None and below is not None:
        raise ValueError("This plot shows one tail, so give above or below, and not both.")
    [(above, below)] = view.sides(k, above, below)
    levels, chances, least = view.exceedance(k, above, below)
    lower, middle, upper = canvas.central(chances, prob)

    ax, side = canvas.axes(ax), ">" if below is None else "<"
    floor = max(min(middle[middle > 0].min(initial=1), 0.01) / 10, least / 2)
    ax.plot(levels, np.where(middle > 0, middle, np.nan), color="C0", label="posterior median")
    canvas.band(ax, levels, np.maximum([lower, upper], floor), "C0", f"{canvas.percent(prob)} band")
    threshold: Any = below if above is None else above
    if threshold is not None:
        estimate = view.probability(k, above, below)
        ax.axvline(threshold, color="C3", linewidth=1, label="threshold")
        ax.plot(threshold, estimate.value if estimate.value > floor else np.nan, "o", color="C3")
        title = f"P({name} {side} {threshold:g}) is\n{estimate.in_words(prob)[()]}"
    ax.set(yscale="log", ylim=(floor, 1.2))
    return canvas.finish(ax, name, f"P({name} {side} value)", "" if threshold is None else title)
