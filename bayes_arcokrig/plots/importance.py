"""Which inputs matter: the posteriors of their ranges, and their Sobol indices."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from bayes_arcokrig.analysis.sensitivity.sobol import ALONG
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.plots.curves import sobol_along
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.curves import Axis

_SOBOL = {"first": "first order", "total": "total"}


def ranges(
    fit: Fit, *, output: str | int | None = None, prob: float = 0.95, ax: Axes | None = None
) -> Axes:
    """Each level's ranges φ, by input, as multiples of the input's spread over the runs.

    A mark is the median, a thick line the middle half, and a thin line the interval. A short
    range means a response that changes quickly. Above the lowest level, it is the discrepancy's.

    Parameters
    ----------
    output
        A name or an index. It is needed where each output has its own ranges.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> bac.plots.ranges(bac.fit([(x, np.sin(6 * x))], seed=0)).get_xscale()
    'log'
    """
    fitted = fitted_of(fit)
    (name, emulator), runs = canvas.with_own_ranges(fitted, output), fitted.runs
    tail, count = (1 - canvas.probability(prob)) / 2, len(runs.levels)
    names = [runs.inputs.names[i] for i in runs.inputs.active]

    ax = _rows(ax, names, count)
    for t, (level, marker) in enumerate(zip(emulator.levels, cycle("os^Dv"))):
        columns = level.model.geometry.columns
        relative = level.variables()["phi"][..., columns] / level.model.geometry.unit
        if np.isinf(relative).any():
            raise ValueError(f"{level.model.level.label} has a covariance with no ranges to plot.")
        q = np.quantile(relative, [tail, 0.25, 0.5, 0.75, 1 - tail], axis=(0, 1))
        rows = runs.inputs.active.searchsorted(columns) + 0.7 * (t + 0.5) / count - 0.35
        ax.hlines(rows, q[0], q[4], f"C{t}", linewidth=1)
        ax.hlines(rows, q[1], q[3], f"C{t}", linewidth=3)
        text = canvas.in_legend(canvas.level_name(level.model.level.name))
        ax.plot(q[2], rows, marker, color=f"C{t}", markersize=5, mfc="white", label=text)
    ax.set_xscale("log")
    ax.axvline(1, color="0.5", linewidth=0.8, zorder=0)
    if ax.get_xlim()[1] > 100 * ax.get_xlim()[0]:  # minor ticks would take most of the plot's time
        ax.xaxis.set(minor_locator=NullLocator(), major_formatter=_power_of_ten)
    shown = "" if fitted.is_at_one_theta else f"\n(median, 50% and {canvas.percent(prob)})"
    return canvas.finish(ax, f"range φ over the input's spread{shown}", "", name or "", beside=True)


def _power_of_ten(value: float, _: int | None) -> str:
    return "10" + str(round(np.log10(value))).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def sobol(
    indices: pd.DataFrame, *, output: str | int | None = None, ax: Axes | None = None
) -> Axes:
    """First-order and total Sobol indices with their intervals, the largest total on top.

    Parameters
    ----------
    indices
        The frame from `Fit.sensitivity`.
    output
        A name or an index. Without one, the outputs of a curve have their total indices drawn
        along it.

    Examples
    --------
    >>> import pandas as pd, bayes_arcokrig as bac
    >>> columns = [kind + end for kind in ("first", "total") for end in ("", "_lower", "_upper")]
    >>> indices = pd.DataFrame([[0.2, 0.1, 0.3, 0.4, 0.3, 0.5]], ["speed"], columns)
    >>> bac.plots.sobol(indices).get_yticklabels()[0].get_text()
    'speed'
    """
    columns = [kind + end for kind in _SOBOL for end in ("", "_lower", "_upper")]
    if not isinstance(indices, pd.DataFrame) or indices.empty or set(columns) - set(indices):
        raise ValueError(f"indices must be the frame from fit.sensitivity(), with {columns}.")
    title = ""
    if indices.index.nlevels > 1:
        outputs = indices.index.unique(0)
        if output is None and ALONG in indices.attrs:
            name, positions = indices.attrs[ALONG]
            return sobol_along(indices, Axis(name, np.array([positions[v] for v in outputs])), ax)
        chosen = outputs[canvas.output_position(list(map(str, outputs)), output)]
        indices, title = indices.xs(chosen), str(chosen)
    elif output not in (None, 0, -1):
        raise ValueError(f"These indices are of one output, so leave out output={output!r}.")
    if not np.isfinite(indices[columns].to_numpy(float)).all():
        raise ValueError("indices has values that are not finite. Drop those rows.")
    indices = indices.sort_values("total", ascending=False, kind="stable")

    ax = _rows(ax, list(map(str, indices.index)), 2)
    for k, (kind, text) in enumerate(_SOBOL.items()):
        rows = np.arange(len(indices)) + 0.36 * k - 0.18
        ax.barh(rows, indices[kind], 0.34, color=f"C{k}", label=text)
        ax.hlines(rows, indices[f"{kind}_lower"], indices[f"{kind}_upper"], "black", linewidth=1)
    return canvas.finish(ax, "share of the variance (Sobol index)", "", title, beside=True)


def _rows(ax: Axes | None, names: Sequence[str], lines: int) -> Axes:
    """Axes with a row for each name, from the top down, each with room for this number of lines."""
    ax = canvas.axes(ax, (7.0, 1.5 + len(names) * (0.14 + 0.11 * lines)))
    canvas.name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    for row in range(1, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    return ax
