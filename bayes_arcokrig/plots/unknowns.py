"""A calibration's unknown inputs: each by itself, and in pairs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.calibration.inference import CalibrationPosterior
from bayes_arcokrig.analysis.calibration.result import Calibration, inference_of
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.predictive.prediction import TAILS
from bayes_arcokrig.runs.labels import as_list

_ZOOM = 6  # the greatest width of a panel, over that of the posteriors


def posterior(result: Calibration, *, inputs: Any = None) -> Array:
    """Each unknown's prior and posterior, and its posterior under the other model: without the
    discrepancy, or with it. Returns the axes.

    Parameters
    ----------
    result
        From `Fit.calibrate`.
    inputs
        The names of the unknowns to show. By default, all.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> result = bac.fit([(x, np.exp(x))], seed=0).calibrate(2, 0.1, priors={0: (0, 1)}, seed=0)
    >>> bac.plots.posterior(result).shape
    (1,)
    """
    found = inference_of(result)
    unknowns, chosen = found.density.unknowns, _chosen(found, inputs)
    axes = canvas.panels(len(chosen), 3, (2.7, 2.2))
    other = f"{'without' if found.density.discrepancy else 'with'} a discrepancy"
    for ax, k in zip(axes, chosen, strict=True):
        prior = unknowns.prior.typical[:, unknowns.columns[k]]
        own, rival = found.values[:, k], found.rival.values[:, k]
        (low, high), (start, end) = _ends(own, rival), _ends(prior, own, rival)
        room = (_ZOOM - 1) / 2 * (high - low)
        view = max(start, low - room), min(end, high + room)
        ax.stairs(*_density(prior, prior, view), fill=True, color="0.85", label="prior")
        ax.stairs(*_density(own, prior), fill=True, color="C0", alpha=0.7, label="posterior")
        top = ax.get_ylim()[1]
        ax.stairs(*_density(rival, prior), color="C1", linestyle="--", label=other)
        ax.set(yticks=[], ylim=(0, min(ax.get_ylim()[1], 2 * top)))
        canvas.label(ax, unknowns.names[k], "")
        _ticks(ax.xaxis, found, k)
    canvas.legend_below(axes[0])
    return np.array(axes)


def pairs(result: Calibration, *, inputs: Any = None) -> Array:
    """The posterior draws of each pair of unknowns, which show those that trade off against each
    other. Returns the axes.

    Parameters
    ----------
    result
        From `Fit.calibrate`.
    inputs
        The names of the unknowns to show. By default, the five that are most correlated.

    Examples
    --------
    >>> import bayes_arcokrig as bac
    >>> priors = {"a": (1, 2), "b": (1, 2)}
    >>> [x] = bac.nested_design(priors, [12], seed=0)
    >>> fit = bac.fit([(x, x["a"] * x["b"])], seed=0)
    >>> bac.plots.pairs(fit.calibrate(2, 0.1, priors=priors, seed=0))[0].get_xlabel()
    'a'
    """
    found = inference_of(result)
    names, chosen = found.density.unknowns.names, _chosen(found, inputs)
    if len(chosen) < 2:
        raise ValueError("Pairs need two unknowns. For one, there is plots.posterior.")
    if inputs is None:
        ties = np.abs(np.corrcoef(found.scores[:, chosen].T) - np.eye(len(chosen))).max(axis=0)
        chosen = sorted(np.argsort(-ties)[: canvas.MOST_SHOWN].tolist())
    count, axes = len(chosen) - 1, []
    figure = canvas.figure((size := max(1.7 * count, canvas.NARROW), min(size, 6.8) - 0.6))
    for row, column in np.transpose(np.tril_indices(count)).tolist():
        i, j = chosen[column], chosen[row + 1]
        axes.append(ax := figure.add_subplot(count, count, row * count + column + 1))
        ax.plot(*found.values[:, [i, j]].T, ".", markersize=2, alpha=0.3, rasterized=True)
        canvas.label(ax, names[i] if row == count - 1 else "", "" if column else names[j])
        _ticks(ax.xaxis, found, i)
        _ticks(ax.yaxis, found, j)
        ax.tick_params(labelbottom=row == count - 1, labelleft=not column)
    return np.array(axes)


def _chosen(found: CalibrationPosterior, inputs: Any) -> list[int]:
    names = found.density.unknowns.names
    given: Sequence[Any] = names if inputs is None else as_list(inputs)
    return [canvas.position(each, names, "unknown input") for each in given or names]


def _ends(*samples: Array) -> tuple[float, float]:
    ends = [np.quantile(each, TAILS) for each in samples]
    return float(np.min(ends)), float(np.max(ends))


def _density(
    values: Array, prior: Array, view: tuple[float, float] | None = None
) -> tuple[Array, Array]:
    """Heights and edges. A prior of a few values has a bin for each."""
    if len(steps := np.unique(prior)) <= canvas.BINS:
        half = np.diff(steps) / 2
        edges = np.r_[steps[0] - half[0], steps[:-1] + half, steps[-1] + half[-1]]
    else:
        count = min(canvas.BINS, int(np.sqrt(len(values)) / 1.5))
        edges = np.histogram_bin_edges(values, count, view or _ends(values))
    return np.histogram(values, edges)[0] / len(values) / np.diff(edges), edges


def _ticks(axis: Any, found: CalibrationPosterior, k: int) -> None:
    unknowns = found.density.unknowns
    axis.set_tick_params(labelsize="small")
    if labels := unknowns.runs.inputs.labels.get(int(unknowns.columns[k])):
        canvas.name_ticks(axis, labels)
