"""Outputs that are a field over two or three coordinates."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import fixed_subset
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.predictive.prediction import Prediction, field_of
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.resampling import flattened, triangles

_MOST_DOTS = 8000  # of a field in space


def field(prediction: Prediction, row: int = 0, *, prob: float = 0.95) -> Array:
    """One point's predicted field: its mean, and the width of its intervals. Returns the axes.

    A field in space is drawn as dots. To look inside it, use `write_field` and ParaView.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x, nodes = np.linspace(1, 3, 6), np.random.default_rng(0).random((30, 2))
    >>> fit = bac.fit([(x, np.exp(-np.outer(x, nodes.sum(axis=1))))], along=nodes, seed=0)
    >>> bac.plots.field(fit.predict([1.5]))[0].get_title()
    'mean'
    """
    mesh, found = field_of(prediction, row, canvas.probability(prob))
    width = f"width of the {canvas.percent(prob)} interval"
    return maps(mesh, {"mean": found["mean"], width: found["upper"] - found["lower"]})


def maps(
    mesh: Curve, values: Mapping[str, Array], ends: tuple[float, float] | None = None
) -> Array:
    """A panel for each title's values at the nodes. Their colours may share some `ends`."""
    [points], (low, high) = flattened(nodes := mesh.grids[-1]), ends or (None, None)
    k, sides = points.shape[1], np.ptp(points, axis=0)
    names = [*compress("xyz", np.ptp(nodes, axis=0))]
    names = names if len(names) == k else ["", ""]  # a tilted plate has axes of its own
    kind = {"projection": "3d" if k == 3 else None}
    panels: list[Any] = canvas.panels(len(values), 2, (4.4, 3.5), subplot_kw=kind)
    cells, dots = (
        triangles(points, mesh.cells) if k == 2 else None,
        fixed_subset(np.arange(len(points)), _MOST_DOTS),
    )
    for ax, (title, own) in zip(panels, values.items(), strict=True):
        colours = "viridis" if ends or ax is panels[0] else "magma"
        style = {"vmin": low, "vmax": high, "cmap": colours, "rasterized": True}
        if cells is not None:
            drawn = ax.tripcolor(*points.T, own, triangles=cells, shading="gouraud", **style)
        else:
            places = np.pad(points[dots], [(0, 0), (0, int(k == 1))]).T
            drawn = ax.scatter(*places, c=own[dots], s=6, **style)
        if sides.min() > NOTABLE * sides.max():
            ax.set_aspect("equal")
        ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
        canvas.label(ax, names[0], names[1], title)
    return np.array(panels)
