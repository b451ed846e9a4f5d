"""The predicted response along one input, or over two."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.fitting.variants import of_one
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.plots.canvas import LITERAL
from bayes_arcokrig.plots.slices import InputAxis, caption, held
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.labels import as_list
from bayes_arcokrig.runs.levels import Runs

_MOST_RUNS = 1500  # of a level that are drawn
_FAILED: dict[str, Any] = {"linestyle": "", "marker": "x", "color": "C3", "label": "failed runs"}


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

    Runs fade with their distance from the slice, and need not lie in its bands. Failed runs are
    marked along the bottom. An input of labels gets a bar for each.

    Parameters
    ----------
    input
        A name or an index. It may be left out when there is one input.
    at
        Where the other inputs are held: a whole point, or a mapping from some names to values.
        By default each is at the middle of its runs' range, or at the top level's commonest label.
    level
        The level to predict.
    prob
        One probability, or one for each band.
    points
        The number of points along the input.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> bac.plots.bands(bac.fit([(x, np.sin(6 * x))], seed=0)).get_xlabel()
    'x0'
    """
    fitted, output = of_one(fitted_of(fit), output)
    runs = fitted.runs
    inputs, t, j = runs.inputs, runs.index(level), canvas.output_position(runs.outputs, output)
    if input is None and len(inputs.active) > 1:
        raise ValueError(f"Choose the input to plot along, from {list(inputs.names)}.")
    along = InputAxis.of(inputs, inputs.active[0] if input is None else input)
    centre, grid = held(runs, at), along.grid(points)
    probs = sorted(map(canvas.probability, as_list(prob) or [prob]), reverse=True)
    if len(inputs.active) == 1 and not along.has_labels:  # so that the bands close at the runs
        grid = np.union1d(grid, runs.levels[t].x[_shown(runs.levels[t].y[:, j]), along.i])
    x = np.tile(centre, (len(grid), 1))
    x[:, along.i] = grid
    prediction = fitted.predict(x, t)
    ends = prediction.quantile([[(1 - p) / 2, (1 + p) / 2] for p in probs])
    ends = ends.reshape(len(probs), 2, len(x), -1)[..., j]

    ax, name = canvas.axes(ax), canvas.in_legend(canvas.level_name(runs.levels[t].name))
    mean, places = as_columns(prediction.mean)[:, j], along.places(grid)
    line: dict[str, Any] = {"color": f"C{t}", "label": f"{name}: mean"}
    if along.has_labels:
        line |= {"linestyle": "", "marker": "_", "markersize": 16, "markeredgewidth": 2}
    ax.plot(places, mean, **line)
    for k, (p, (lower, upper)) in enumerate(zip(probs, ends, strict=True)):
        text, alpha = f"{canvas.percent(p)} interval", 0.35 - 0.2 / (k + 1)
        if along.has_labels:
            ax.use_sticky_edges = False
            ax.bar(places, upper - lower, 0.6, lower, color=f"C{t}", alpha=alpha, label=text)
        else:
            canvas.band(ax, grid, (lower, upper), f"C{t}", text, alpha)
    _draw_runs(ax, runs, along, centre, t, j)
    along.mark(ax.xaxis)
    return canvas.finish(ax, along.name, runs.outputs[j], caption(inputs, centre, [along.i]))


def _draw_runs(ax: Axes, runs: Runs, along: InputAxis, centre: Array, t: int, j: int) -> None:
    """Every level's runs of output j, with level t's larger."""
    inputs, others = runs.inputs, runs.inputs.active != along.i
    for k, (level, marker) in enumerate(zip(runs.levels, cycle("os^Dv"))):
        finished = _shown(level.y[:, j])
        x, y = level.x[finished], level.y[finished, j]
        offset = (inputs.standardise(x) - inputs.standardise(centre[None]))[:, others].clip(-1, 1)
        alpha = 0.2 + 0.8 * np.exp(-16 * (offset**2).sum(axis=1) / max(others.sum(), 1))
        places, size = along.places(x[:, along.i]), 30 if k == t else 14
        text = canvas.in_legend(f"{canvas.level_name(level.name)}: runs")
        if level.sd is not None:
            sd, text = level.sd[finished, j], f"{text} ± 1 sd"
            ax.vlines(places, y - sd, y + sd, [to_rgba(f"C{k}", a) for a in alpha], linewidth=0.7)
        ax.scatter(places, y, size, f"C{k}", marker=marker, alpha=alpha, linewidths=0, zorder=3)
        ax.plot([], [], marker, color=f"C{k}", markersize=size**0.5, label=text)  # for the legend
    if len(failed := _failed(runs, t, j)):
        places, bottom = along.places(failed[:, along.i]), np.full(len(failed), 0.02)
        ax.plot(places, bottom, transform=ax.get_xaxis_transform(), **_FAILED)


def _shown(y: Array) -> Index:
    """The runs that finished, or a sample of them where all would be one blot."""
    rows = np.flatnonzero(~np.isnan(y))
    if len(rows) > _MOST_RUNS:
        return np.random.default_rng(0).choice(rows, _MOST_RUNS, replace=False)
    return rows


def _failed(runs: Runs, t: int, j: int) -> Array:
    """The inputs at which output j failed, up to level t, if their labels have a place."""
    sources, inputs = [level.source for level in runs.levels[: t + 1]], runs.inputs
    x = np.vstack([source.x[source.failed[:, j]] for source in sources])
    return x[(x <= inputs.bounds[:, 1])[:, inputs.is_label].all(axis=1)]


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

    Where too few runs leave no variance, it shows half the length of the 68% interval instead.

    Parameters
    ----------
    at, level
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
    fitted, output = of_one(fitted_of(fit), output)
    runs = fitted.runs
    box, t, j = runs.inputs, runs.index(level), canvas.output_position(runs.outputs, output)
    given = box.active if inputs is None else inputs
    is_list = np.iterable(given) and not isinstance(given, str)
    sides = [InputAxis.of(box, each) for each in given] if is_list else []
    if len(free := [side.i for side in sides]) != 2 or free[0] == free[1]:
        raise ValueError(
            f"A surface needs two different inputs from {list(box.names)}, but inputs is "
            f"{inputs!r}. For one input, use bands()."
        )
    if ax is not None and np.shape(np.asarray(ax, dtype=object)) != (2,):
        raise TypeError("ax must be two matplotlib Axes, for the mean and the sd, or None.")
    centre, mesh = held(runs, at), np.meshgrid(*(side.grid(points) for side in sides))
    x = np.tile(centre, (mesh[0].size, 1))
    x[:, free] = np.reshape(mesh, (2, -1)).T
    prediction = fitted.predict(x, t)
    spread, spread_name = as_columns(prediction.std)[:, j], "standard deviation"
    if not np.isfinite(spread).all():  # too few runs for a variance
        lower, upper = prediction.interval(0.68)
        spread, spread_name = as_columns(upper - lower)[:, j] / 2, "half the 68% interval"

    left, right = canvas.panels(2, 2, (5.2, 4)) if ax is None else map(canvas.axes, ax)
    title = f"{canvas.level_name(runs.levels[t].name)}\n{caption(box, centre, free)}".strip()

    failed = _failed(runs, t, j)

    def places(points: Array) -> Array:
        return np.array([side.places(points[:, side.i]) for side in sides])

    for each, values, name, colours in [
        (left, as_columns(prediction.mean)[:, j], "mean", "viridis"),
        (right, spread, spread_name, "magma"),
    ]:
        grid = (*places(x).reshape(2, *mesh[0].shape), values.reshape(mesh[0].shape))
        if any(side.has_labels for side in sides):  # nothing lies between two labels
            filled: Any = each.pcolormesh(*grid, cmap=colours, shading="nearest")
        else:
            filled = each.contourf(*grid, 14, cmap=colours)
        each.figure.colorbar(filled, ax=each).set_label(f"{runs.outputs[j]}: {name}", **LITERAL)
        across, up = places(runs.levels[t].x[_shown(runs.levels[t].y[:, j])])
        each.scatter(across, up, 18, "white", edgecolors="black", linewidths=0.6, clip_on=False)
        if len(failed):
            each.plot(*places(failed), clip_on=False, **_FAILED)
        sides[0].mark(each.xaxis)
        sides[1].mark(each.yaxis)
        finish = canvas.finish if len(failed) and each is left else canvas.label
        finish(each, sides[0].name, sides[1].name, title)
    return left, right
