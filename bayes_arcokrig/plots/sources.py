"""The cheaper levels against the top one."""

import numpy as np
from matplotlib.axes import Axes

from bayes_arcokrig.fitting.variants import of_one
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.runs.arrays import as_columns


def levels(fit: Fit, *, output: str | int | None = None, prob: float = 0.95) -> list[Axes]:
    """The top level's runs against each cheaper level at the same inputs, in a panel each.

    Where a level was not run there, it is predicted, and has an interval.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 13)
    >>> runs = {"coarse": (x, np.sin(6 * x)), "fine": (x[::2], np.sin(6 * x[::2]) + x[::2])}
    >>> bac.plots.levels(bac.Cokriging(runs).optimize(seed=0))[0].get_xlabel()
    'y at coarse'
    """
    fitted, output = of_one(fitted_of(fit), output)
    j, (*cheaper, top) = canvas.output_position(fitted.runs.outputs, output), fitted.runs.levels
    if not cheaper:
        raise ValueError("The fit has one level, so there is no cheaper one to plot against it.")
    name, finished = fitted.runs.outputs[j], ~np.isnan(top.given_y[:, j])
    x, y = top.given_x[finished], top.given_y[finished, j]
    panels = canvas.panels(len(cheaper), 3, (3.4, 3.4), sharey=True)
    for t, (level, ax) in enumerate(zip(cheaper, panels, strict=True)):
        prediction = fitted.predict(x, t, noise=False)
        columns = prediction.mean, *prediction.interval(prob)
        mean, lower, upper = (as_columns(each)[:, j] for each in columns)
        ax.hlines(y, lower, upper, "C0", linewidth=1, alpha=0.6)
        ax.plot(mean, y, "o", markersize=4)
        canvas.label(ax, *(f"{name} at {canvas.level_name(v.name)}" for v in (level, top)))
    return panels
