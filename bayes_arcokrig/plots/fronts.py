"""The front of several aims."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.analysis.design.outcomes import about_front
from bayes_arcokrig.plots import canvas


def pareto(front: pd.DataFrame, *, ax: Any = None) -> Any:
    """What `Fit.pareto` gives, with its 95% intervals and the top level's runs near it.

    With two aims it returns the axes. With more it returns a panel for each pair.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 7)
    >>> fit = bac.Cokriging([(x, np.c_[x**2, np.cos(2 * x)])]).optimize(seed=0)
    >>> bac.plots.pareto(fit.pareto({0: "minimize", 1: "minimize"})).get_xlabel()
    'y0 (minimize)'
    """
    about = about_front(front)
    names, pairs = list(about["goal"]), list(combinations(range(len(about["goal"])), 2))
    if len(pairs) > 1 and ax is not None:
        raise ValueError(f"{len(names)} aims take {len(pairs)} panels, so leave out ax.")
    panels = [canvas.axes(ax)] if len(pairs) == 1 else canvas.panels(len(pairs), 3, (4.2, 3.6))
    mean, lower, upper = (
        front[[f"{name}_{stat}" for name in names]].to_numpy().T
        for stat in ("mean", "lower", "upper")
    )
    reach = np.stack([mean - lower, upper - mean], axis=1).clip(0)
    runs, meets = np.reshape(about["runs"], (-1, len(names))).T, np.array(about["feasible"], bool)
    if len(front) > 1:  # runs far from it would shrink it to a corner
        low, high = lower.min(axis=1, keepdims=True), upper.max(axis=1, keepdims=True)
        is_near = (runs.clip(2 * low - high, 2 * high - low) == runs).all(axis=0)
        runs, meets = runs[:, is_near], meets[is_near]
    for panel, (a, b) in zip(panels, pairs, strict=True):
        style: dict[str, Any] = {
            "fmt": "o",
            "markersize": 4,
            "elinewidth": 0.8,
            "label": "front, 95%",
        }
        panel.errorbar(mean[a], mean[b], reach[b], reach[a], **style)
        for own, mark, label in (meets, "k+", "runs"), (~meets, "C3x", "runs that break a limit"):
            if own.any():
                panel.plot(runs[a, own], runs[b, own], mark, label=label)
        across, up = (f"{names[k]} ({about['goal'][names[k]]})" for k in (a, b))
        (canvas.finish if panel is panels[0] else canvas.label)(panel, across, up)
    return panels[0] if len(pairs) == 1 else np.array(panels)
