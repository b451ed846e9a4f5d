"""A study of meshes."""

from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.limits.result import MeshLimit, study_of
from bayes_arcokrig.plots import canvas

_FINEST = 3  # meshes in the first panel, since coarser ones would dwarf the interval


def limit(result: MeshLimit, *, output: Any = None, prob: float = 0.95) -> Array:
    """The finest meshes' results, with the limit and the grid convergence index. A second panel has
    every mesh's distance from the limit on log axes, whose slope is the order. Returns the axes.

    Parameters
    ----------
    result
        From `mesh_limit`, or from `Fit.limit`.
    output
        Which of several quantities to show, by its name or its row in the summary.

    Examples
    --------
    >>> import bayes_arcokrig as bac
    >>> bac.plots.limit(bac.mesh_limit([0.4, 0.2, 0.1], [1.32, 1.08, 1.02]))[1].get_xscale()
    'log'
    """
    study, prob = study_of(result), canvas.probability(prob)
    names = list(map(str, study.index))
    row = result.summary(prob).iloc[k := canvas.output_position(names, output)]
    h, y, (near, logs) = study.h, study.y[k], canvas.panels(2, 2, (4.5, 3.4))

    line = np.linspace(0, h[-_FINEST:][0], 100)
    factors = (y - row["limit"]) / h ** row["order"]
    power_law = row["limit"] + np.median(factors[-_FINEST:]) * line ** row["order"]
    ends = [[row["limit"] - row["lower"]], [row["upper"] - row["limit"]]]
    near.plot(h[-_FINEST:], y[-_FINEST:], "ko", zorder=3, label="results")
    near.errorbar(0, row["limit"], ends, fmt="o", capsize=4, label=f"limit, {canvas.percent(prob)}")
    near.plot(0, row["richardson"], "C1x", zorder=3, label="Richardson")
    near.set_ylim(near.get_ylim())  # The next two may reach far beyond.
    near.plot(line, power_law, "C0:", linewidth=1)
    near.errorbar(h[-1], y[-1], row["gci_width"], fmt="none", color="C1", capsize=4, label="GCI")
    title = "The meshes are too coarse to tell." if row["too_coarse"] else ""
    name = f"point {names[k]}" if study.index.name == "point" else names[k]
    canvas.finish(near, "mesh size", name, title)

    errors = np.abs(y - row["limit"])
    logs.loglog(h[errors > 0], errors[errors > 0], "ko")
    logs.plot(h, np.median(np.abs(factors)) * h ** row["order"], "C0:")
    logs.set_xticks(h, [f"{each:.2g}" for each in h], fontsize="small")
    logs.set_xticks([], minor=True)
    title = f"order {row['order']:.2f} ({row['order_lower']:.2f} to {row['order_upper']:.2f})"
    canvas.label(logs, "mesh size", "distance from the limit", title)
    return np.array([near, logs])
