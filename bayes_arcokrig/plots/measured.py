"""A calibration's fit to its measurements."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.calibration.inference import CalibrationPosterior
from bayes_arcokrig.analysis.calibration.result import Calibration, inference_of
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.plots.curves import scaled
from bayes_arcokrig.runs.inputs import varies

_GRID = 64  # points along the controlled input
_APART = 0.15  # two bars at one place stand this far to its sides


def measurements(result: Calibration, *, output: Any = None, prob: float = 0.95) -> Array:
    """The measurements, with reality and the code alone. A second panel has them all less the
    code's mean, which shows the discrepancy. Returns the two axes.

    They lie along the controlled input if just one varies, along the outputs if none does, and
    else in the order of the code's values. Outputs that are not the points of a curve may have
    unlike units, so where several are shown, each is standardised by its mean and sd over the runs.

    Parameters
    ----------
    result
        From `Fit.calibrate`.
    output
        A name or an index. Several outputs that were measured at several points need one.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.exp(x))], seed=0).calibrate(2, 0.1, priors={0: (0, 1)}, seed=0)
    >>> bac.plots.measurements(result)[1].get_ylabel()
    'less the code'
    """
    found, prob = inference_of(result), canvas.probability(prob)
    measured, runs, x = found.density.measured, found.fitted.runs, found.density.measured.points
    outputs, varied, m = found.density.code.outputs, np.flatnonzero(varies(x)), len(x)
    if output is not None or (m > 1 and len(outputs) > 1):
        outputs = np.array([canvas.output_position(runs.outputs, output)])
    is_along_input = len(varied) == 1 and varied[0] not in runs.inputs.labels
    is_logged = is_along_input and varied[0] in runs.inputs.logged and x[:, varied].min() > 0
    if is_along_input:
        grid, spaced = np.tile(x[0], (_GRID, 1)), np.geomspace if is_logged else np.linspace
        grid[:, varied] = spaced(x[:, varied].min(), x[:, varied].max(), _GRID)[:, None]
        x = np.vstack([x, grid])
    reality, code = (_band(found, x, v, prob)[..., outputs].reshape(3, -1) for v in (True, False))
    own = np.isin(measured.output, outputs)
    point, y = measured.cells.point[measured.cell][own], measured.y[own]
    entry = point * len(outputs) + outputs.searchsorted(measured.output[own])
    value, unit = runs.outputs[outputs[0]] if len(outputs) == 1 else "value", ""
    if len(outputs) > 1 and not runs.is_curve:
        made = runs.levels[-1].given_y[:, outputs]
        centre, sd = np.nanmean(made, axis=0), np.nanstd(made, axis=0)
        sd[sd == 0] = 1
        reality, code = (reality - centre) / sd, (code - centre) / sd
        y = (y - centre[entry]) / sd[entry]
        value, unit = "less the runs' mean", ",\nin the runs' sd"

    top, bottom = canvas.panels(2, 1, (6.4, 2.8), sharex=True)
    is_line = is_along_input or (runs.is_curve and len(outputs) > 2)
    if is_along_input:
        places, name = x[:, varied[0]], runs.inputs.names[varied[0]]
        bottom.set_xscale("log" if is_logged else "linear")
    elif is_line:
        places, name = runs.axis.positions[outputs], runs.axis.name
        scaled(bottom, runs.axis)
    elif m > 1:
        places, name = code[1].argsort().argsort() + 1.0, "setting, in order of the code's value"
    else:
        places, name = np.arange(len(outputs), dtype=float), ""
        canvas.name_ticks(bottom.xaxis, [runs.outputs[j] for j in outputs])
        bottom.set_xlim(-1, len(outputs))
    for ax, base in (top, 0 * code[1]), (bottom, code[1]):
        for band, colour, side, text in (code, "C1", -1, "the code"), (reality, "C0", 1, "reality"):
            text += f", {canvas.percent(prob)}"
            _draw(ax, places + side * _APART * (not is_line), band - base, colour, text, is_line)
        ax.plot(places[entry], y - base[entry], "k.", markersize=4, label="measured")
    canvas.label(bottom, name, f"less the code{unit}")
    return np.array([canvas.finish(top, "", value + unit), bottom])


def _band(found: CalibrationPosterior, x: Array, of_reality: bool, prob: float) -> Array:
    """The lower end, the mean and the upper end, (3, m, p)."""
    prediction = found.predict(x, of_reality=of_reality)
    lower, upper = prediction.interval(prob)
    return np.reshape([lower, prediction.mean, upper], (3, len(x), -1))


def _draw(ax: Axes, places: Array, band: Array, colour: str, text: str, is_line: bool) -> None:
    order = places.argsort()
    places, (lower, mean, upper) = places[order], band[:, order]
    ax.plot(places, mean, "-" if is_line else "_", color=colour, linewidth=1)
    if is_line:
        canvas.band(ax, places, (lower, upper), colour, text)
    else:
        ax.vlines(places, lower, upper, color=colour, alpha=0.6, linewidth=3, label=text)
