"""A calibration's fit to its measurements."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.calibration.inference import Inference
from bayes_arcokrig.analysis.calibration.result import Calibration, inference_of
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.runs.inputs import varies

_GRID = 64
_MOST_NAMED = 16  # outputs along an axis
_APART = 0.15  # two bars at one place stand so far to its sides


def measurements(result: Calibration, *, output: Any = None, prob: float = 0.95) -> Array:
    """The measurements, with reality and the code alone. A second panel has them all less the
    code's mean, which shows the discrepancy. Returns the two axes.

    They lie along the controlled input if just one varies, along the outputs if none does, and
    else in the order of the code's values.

    Parameters
    ----------
    result
        From `Fit.calibrate`.
    output
        A name or an index. Several outputs that were measured at several points need one.
    prob
        The probability of the intervals.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.exp(x))], seed=0).calibrate(2, 0.1, priors={0: (0, 1)}, seed=0)
    >>> bac.plots.measurements(result)[1].get_ylabel()
    'less the code'
    """
    found, [prob] = inference_of(result), canvas.probabilities([prob])
    measured, runs, m = (
        found.density.measured,
        found.fitted.runs,
        len(found.density.measured.points),
    )
    outputs, varied = found.density.code.outputs, np.flatnonzero(varies(measured.points))
    if output is not None or (m > 1 and len(outputs) > 1):
        outputs = np.array([canvas.output_position(runs.outputs, output)])
    own = np.isin(measured.output, outputs)
    x, point = measured.points, measured.cells.point[measured.cell][own]
    is_logged = len(varied) == 1 and varied[0] in runs.inputs.logged and x[:, varied].min() > 0
    if is_curve := len(varied) == 1 and varied[0] not in runs.inputs.labels:
        grid = np.tile(x[0], (_GRID, 1))
        spaced = np.geomspace if is_logged else np.linspace
        grid[:, varied] = spaced(x[:, varied].min(), x[:, varied].max(), _GRID)[:, None]
        x = np.vstack([x, grid])
    reality, code = (_band(found, x, v, prob)[..., outputs].reshape(3, -1) for v in (True, False))
    entry = point * len(outputs) + outputs.searchsorted(measured.output[own])
    if is_curve:
        places, name = x[:, varied[0]], runs.inputs.names[varied[0]]
    elif is_curve := m == 1 and runs.curve is not None and len(outputs) > 2:
        places, name = runs.axis.positions[outputs], runs.axis.name
    elif m > 1:
        places, name = (
            code[1].argsort().argsort() + 1.0,
            "setting, in the order of the code's value",
        )
    else:
        places, name = np.arange(len(outputs), dtype=float), ""

    axes = canvas.figure((6.4, 5.6)).subplots(2, sharex=True)
    for ax, base in zip(axes, (0 * code[1], code[1]), strict=True):
        handles: list[Artist] = []
        for band, colour, side, text in [
            (code, "C1", -1, "the code"),
            (reality, "C0", 1, "reality"),
        ]:
            handles.append(
                _drawn(ax, places + side * _APART * (not is_curve), band - base, colour, is_curve)
            )
            handles[-1].set_label(f"{text}, {canvas.percent(prob)}")
        y = measured.y[own] - base[entry]
        handles += ax.plot(places[entry], y, "k.", markersize=4, label="measured")
    canvas.label(axes[0], "", runs.outputs[outputs[0]] if len(outputs) == 1 else "value")
    canvas.label(axes[1], name, "less the code")
    if is_logged or (m == 1 and is_curve and runs.axis.is_logarithmic):
        axes[1].set_xscale("log")
    if m == 1 and not is_curve and len(outputs) <= _MOST_NAMED:
        names = [runs.outputs[j] for j in outputs]
        axes[1].set_xticks(places, names, rotation=90 * (len(names) > 3), **canvas.LITERAL)
        axes[1].set_xlim(-1, len(names))
    elif m == 1 and not is_curve:
        canvas.label(axes[1], "the measured outputs, in order", "less the code")
    canvas.legend(axes[0], handles)
    return np.array(axes)


def _band(found: Inference, x: Array, of_reality: bool, prob: float) -> Array:
    """The lower end, the mean and the upper end, (3, m, p)."""
    prediction = found.predict(x, of_reality=of_reality)
    lower, upper = prediction.interval(prob)
    return np.reshape([lower, prediction.mean, upper], (3, len(x), -1))


def _drawn(ax: Axes, places: Array, band: Array, colour: str, is_curve: bool) -> Artist:
    order = places.argsort()
    places, (lower, mean, upper) = places[order], band[:, order]
    if is_curve:
        ax.plot(places, mean, color=colour, linewidth=1)
        return ax.fill_between(places, lower, upper, color=colour, alpha=0.25, linewidth=0)
    ax.plot(places, mean, "_", color=colour)
    return ax.vlines(places, lower, upper, color=colour, alpha=0.6, linewidth=3)
