"""The predicted response along one input, or over two."""

from collections.abc import Mapping, Sequence
from itertools import cycle
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from bayes_arcokrig._types import Array
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.plots.canvas import LITERAL
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.inputs import Inputs


def bands(
    fit: Fit,
    input: str | int | None = None,
    *,
    at: Any = None,
    level: int | str = -1,
    output: str | int | None = None,
    prob: float | Sequence[float] = (0.5, 0.95),
    points: int = 200,
    ax: Axes | None = None,
) -> Axes:
    """The predictive mean and bands along one input, with each level's runs.

    Runs fade with their distance from the slice, and need not lie in its bands.

    Parameters
    ----------
    fit
        The fit.
    input
        A name or an index. It may be left out when there is one input.
    at
        Where the other inputs are held: a whole point, or a mapping from some names to values.
        By default each is at the middle of its runs' range.
    level, output
        What to predict. Several outputs need an `output`.
    prob
        The probability of each band.
    points
        The number of points along the input.
    ax
        Where to draw. By default, on a new figure.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> bac.plots.bands(bac.fit([(x, np.sin(6 * x))], seed=0)).get_xlabel()
    'x0'
    """
    runs = fitted_of(fit).runs
    inputs, t, j = runs.inputs, runs.index(level), canvas.output_position(runs.outputs, output)
    if input is None and len(inputs.active) > 1:
        raise ValueError(f"Choose the input to plot along, from {list(inputs.names)}.")
    [i] = _free(inputs, [inputs.active[0] if input is None else input])
    centre, probs = _held(inputs, at), canvas.probabilities(prob)
    grid = _grid(inputs, i, points)
    if len(inputs.active) == 1:  # so that the bands close at the runs
        grid = np.union1d(grid, runs.levels[t].x[:, i])
    x = np.tile(centre, (len(grid), 1))
    x[:, i] = grid
    prediction = fitted_of(fit).predict(x, t)
    ends = prediction.quantile([[(1 - p) / 2, (1 + p) / 2] for p in probs])
    ends = ends.reshape(len(probs), 2, len(x), -1)[..., j]

    ax, name = canvas.axes(ax), canvas.level_name(runs.levels[t].name)
    mean = as_columns(prediction.mean)[:, j]
    handles: list[Artist] = [*ax.plot(grid, mean, color=f"C{t}", label=f"{name}: mean")]
    for k, (p, (lower, upper)) in enumerate(zip(probs, ends, strict=True)):
        style: dict[str, Any] = {"color": f"C{t}", "alpha": 0.35 - 0.2 / (k + 1), "linewidth": 0}
        text = f"{canvas.percent(p)} interval"
        handles.append(ax.fill_between(grid, lower, upper, label=text, **style))
    others = inputs.active != i
    for k, (each, marker) in enumerate(zip(runs.levels, cycle("os^Dv"))):
        offset = (inputs.standardise(each.x) - inputs.standardise(centre[None]))[:, others]
        nearness = np.exp(-16 * (offset**2).sum(axis=1) / max(others.sum(), 1))
        style = {
            "color": f"C{k}",
            "marker": marker,
            "label": f"{canvas.level_name(each.name)}: runs",
        }
        size = 30 if k == t else 14
        alpha = 0.2 + 0.8 * nearness
        ax.scatter(each.x[:, i], each.y[:, j], size, alpha=alpha, linewidths=0, zorder=3, **style)
        handles.append(Line2D([], [], linestyle="", markersize=size**0.5, **style))
    canvas.label(ax, inputs.names[i], runs.outputs[j], _caption(inputs, centre, [i]))
    canvas.legend(ax, handles)
    return ax


def surface(
    fit: Fit,
    inputs: Sequence[str | int] | None = None,
    *,
    at: Any = None,
    level: int | str = -1,
    output: str | int | None = None,
    points: int = 40,
    ax: Sequence[Axes] | None = None,
) -> tuple[Axes, Axes]:
    """The predictive mean and standard deviation over two inputs, with the level's runs.

    Parameters
    ----------
    fit, at, level, output
        As for `bands`.
    inputs
        Two names or indices. They may be left out when there are two inputs.
    points
        The number of points along each input.
    ax
        Two axes, for the mean and the standard deviation. By default, on a new figure.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.random.default_rng(0).random((12, 2))
    >>> fit = bac.Cokriging([(x, np.sin(3 * x).sum(axis=1))]).optimize(seed=0)
    >>> mean, sd = bac.plots.surface(fit, ["x1", "x0"])
    >>> sd.get_xlabel()
    'x1'
    """
    runs = fitted_of(fit).runs
    box, t, j = runs.inputs, runs.index(level), canvas.output_position(runs.outputs, output)
    given = box.active if inputs is None else inputs
    free = _free(box, given) if np.iterable(given) and not isinstance(given, str) else []
    if len(free) != 2 or free[0] == free[1]:
        raise ValueError(
            f"A surface needs two different inputs from {list(box.names)}, but inputs is "
            f"{inputs!r}. For one input, use bands()."
        )
    if ax is not None and np.shape(np.asarray(ax, dtype=object)) != (2,):
        raise TypeError("ax must be two matplotlib Axes, for the mean and the sd, or None.")
    centre, mesh = _held(box, at), np.meshgrid(*(_grid(box, i, points) for i in free))
    x = np.tile(centre, (points**2, 1))
    x[:, free] = np.reshape(mesh, (2, -1)).T
    prediction = fitted_of(fit).predict(x, t)
    spread, spread_name = as_columns(prediction.std)[:, j], "standard deviation"
    if not np.isfinite(spread).all():  # too few runs for a variance
        lower, upper = prediction.interval(0.68)
        spread, spread_name = as_columns(upper - lower)[:, j] / 2, "half the 68% interval"

    pair = canvas.figure((10.4, 4.2)).subplots(1, 2) if ax is None else ax
    left, right = map(canvas.axes, pair)
    title = f"{canvas.level_name(runs.levels[t].name)}\n{_caption(box, centre, free)}".strip()
    for each, values, name, colours in [
        (left, as_columns(prediction.mean)[:, j], "mean", "viridis"),
        (right, spread, spread_name, "magma"),
    ]:
        filled = each.contourf(*mesh, values.reshape(points, points), 14, cmap=colours)
        each.figure.colorbar(filled, ax=each).set_label(f"{runs.outputs[j]}: {name}", **LITERAL)
        across, up = runs.levels[t].x[:, free].T
        each.scatter(across, up, 18, "white", edgecolors="black", linewidths=0.6, clip_on=False)
        canvas.label(each, box.names[free[0]], box.names[free[1]], title)
    return left, right


def _free(inputs: Inputs, given: Any) -> list[int]:
    free = [canvas.position(each, inputs.names, "input") for each in given]
    for i in np.setdiff1d(free, inputs.active):
        raise ValueError(
            f"The input {inputs.names[i]!r} never varied in the runs, so there is nothing to plot "
            "along it. Choose another."
        )
    return free


def _grid(inputs: Inputs, i: int, points: int) -> Array:
    if not isinstance(points, Integral) or points < 2:
        raise ValueError(f"points must be a whole number of at least 2, not {points!r}.")
    low, high = inputs.bounds[i]
    return np.linspace(low, high, points)


def _held(inputs: Inputs, at: Any) -> Array:
    """The point that the slice passes through, (d,)."""
    if isinstance(at, pd.Series) and at.index.dtype.kind not in "iu":
        at = at.to_dict()
    if at is None or isinstance(at, Mapping):
        values = list(inputs.bounds.mean(axis=1))
        for name, value in (at or {}).items():
            values[canvas.position(name, inputs.names, "input")] = value
        at = dict(zip(inputs.names, values, strict=True))
    point = inputs.read(at, "at")
    if len(point) != 1:
        raise ValueError(
            f"at has {len(point)} points. Give one, or a mapping from names to values."
        )
    return point[0]


def _caption(inputs: Inputs, centre: Array, free: list[int]) -> str:
    """Where the other inputs are held, on a few short lines."""
    lines = [""]
    for i in np.setdiff1d(inputs.active, free):
        digits = 3 + int(np.log10(max(abs(centre[i]) / np.ptp(inputs.bounds[i]), 1)))
        item = f"{inputs.names[i]} = {float(f'{centre[i]:.{digits}g}'):.15g}, "
        if lines[-1] and len(lines[-1] + item) > 56:
            lines.append("")
        lines[-1] += item
    if len(lines) > 4:
        lines = [*lines[:3], lines[3] + "…"]
    return "\n".join(line.rstrip() for line in lines).removesuffix(",")
