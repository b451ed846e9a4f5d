"""The derivatives of the mean, by the chain rule from the lowest level up."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.posterior.bases import Basis
from bayes_arcokrig.posterior.sites import Below
from bayes_arcokrig.predictive.emulator import Emulator

# Of the one central difference that is not exact, as a share of an input's spread.
_STEP = 3e-5
_POINTS_AT_ONCE = 256


def gradient(emulator: Emulator, x: Array) -> Array:
    """In the user's units of the inputs, (m, p, d). It is zero along labels and ignored inputs."""
    parts = [
        _slopes(emulator, x[k : k + _POINTS_AT_ONCE]) for k in range(0, len(x), _POINTS_AT_ONCE)
    ]
    return np.dstack([np.empty((x.shape[1], len(emulator.runs.outputs), 0)), *parts]).T


def _slopes(emulator: Emulator, x: Array) -> Array:
    """(d, p, m)."""
    inputs, total = emulator.runs.inputs, np.zeros((x.shape[1], len(emulator.runs.outputs), len(x)))
    if not emulator.stages:
        return total
    model, process = emulator.top.model, emulator.top.process
    regression, options, x = model.regression, model.options, model.level.as_seen(x)
    w, lower = emulator.lower.mean(x), _slopes(emulator.lower, x)

    # The part that the runs' residuals give. Its covariance may read the level below.
    below = Below(w, np.zeros((len(model.uncertain_at), len(x))))
    own = process.slopes(model.sites(x, below, exact=False))
    total[model.geometry.columns] = own[:-1] / model.geometry.unit[:, None, None]
    total += own[-1] * lower[:, :1] / model.below_box[1]
    total[inputs.active] += emulator.shift_slopes(x)

    # h(x)ᵀβ + γ(x) w(x).
    beta, zeta = np.split(regression.coefficients(process.coefficients), [len(regression.trend)], 1)
    total += (zeta @ options.scale(x).T if regression.has_scale else options.gamma or 0.0) * lower
    for i, spread in zip(inputs.active, inputs.spread, strict=True):
        if i in inputs.labels or i in model.level.lacks:
            total[i] = 0
            continue
        along = spread * (np.arange(x.shape[1]) == i)
        total[i] += beta @ _derivative(options.trend, x, along).T
        if regression.has_scale:
            total[i] += zeta @ _derivative(options.scale, x, along).T * w
        if model.inheritance:
            up, down = (_inherited(emulator, x + sign * _STEP * along, w) for sign in (1, -1))
            total[i] += (up - down) / (2 * _STEP * spread)
    return total


def _derivative(basis: Basis, x: Array, along: Array) -> Array:
    step = basis.step * along
    return (basis(x + step) - basis(x - step)) / (2 * step.sum())


def _inherited(emulator: Emulator, x: Array, w: Array) -> Array:
    """What the top level's mean gains from the covariance of the level below with its runs."""
    model, with_runs = emulator.top.model, emulator.lower.with_runs(emulator.top.model, x)
    both = (model.sites(x, Below(w, each), exact=False) for each in (with_runs, 0 * with_runs))
    layers = [emulator.top.process.layer(sites, False, False, 0 * w) for sites in both]
    return layers[0].mean - layers[1].mean
