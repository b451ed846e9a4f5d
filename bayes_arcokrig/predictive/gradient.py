"""The derivatives of the mean, by the chain rule from the lowest level up."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.coupling.base import LevelBelow
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.level_prediction import LevelPrediction
from bayes_arcokrig.runs.inputs import Inputs

# Of the central differences that are not exact, as a share of an input's spread.
_STEP = 3e-5


def gradient(emulator: Emulator, x: Array) -> Array:
    """In the user's units of the inputs, (m, p, d). It is zero along labels and ignored inputs."""
    inputs, total = emulator.runs.inputs, np.zeros((x.shape[1], len(emulator.runs.outputs), len(x)))
    for start in range(0, len(x), POINTS_AT_ONCE):
        some = slice(start, start + POINTS_AT_ONCE)
        for t, here in enumerate(emulator.walk(x[some])):
            total[..., some] = _slopes(emulator.up_to(t), here, total[..., some])
    if emulator.smearing and len(x):
        for i, rate in zip(inputs.active.tolist(), inputs.rates(x).T, strict=True):
            if i not in inputs.labels:
                total[i] += rate * _difference(inputs, x, i, emulator.smearing, _STEP)
    return total.T


def _slopes(emulator: Emulator, here: LevelPrediction, below: Array) -> Array:
    """The slopes of an emulator's top level, from the level below's. Both are (d, p, m)."""
    model, mixture, inputs = here.level.model, here.level.mixture, emulator.runs.inputs
    regression, options, x = model.regression, model.options, model.level.as_seen(here.x)
    w, total = here.sites.below.mean, np.zeros_like(below)

    # The part that the runs' residuals give. Its covariance may read the level below.
    own = mixture.slopes(model.sites(x, model.coupling.apart(w), exact=False))
    rates, columns = inputs.rates(x).T, model.geometry.columns
    total[columns] = own[:-1] * rates[inputs.active.searchsorted(columns), None]
    total += own[-1] * below[:, :1] / model.below_box[1]
    total[inputs.active] += emulator.shift_slopes(x)

    # h(x)ᵀβ + γ(x) w(x).
    beta, zeta = np.split(regression.coefficients(mixture.coefficients), [len(regression.trend)], 1)
    total += (zeta @ options.scale(x).T if regression.has_scale else options.gamma or 0.0) * below
    for i, rate in zip(inputs.active.tolist(), rates, strict=True):
        if i in inputs.labels or i in model.level.lacks:
            total[i] = 0
            continue
        along = partial(_difference, inputs, x, i)
        change = beta @ along(options.trend, options.trend.step).T
        if regression.has_scale:
            change += zeta @ along(options.scale, options.scale.step).T * w
        if len(model.coupling.correlated_at):
            change += along(partial(_through_runs, emulator), _STEP)
        total[i] += rate * change
    return total


def _difference(
    inputs: Inputs, x: Array, i: int, function: Callable[[Array], Array], step: float
) -> Array:
    """A central one, in the standardised input i."""
    move = step * inputs.spread[inputs.active.searchsorted(i)] * (np.arange(x.shape[1]) == i)
    logs = inputs.with_logs(x)
    up, down = (np.where(move, inputs.without_logs(logs + sign * move), x) for sign in (1, -1))
    return (function(up) - function(down)) / (2 * step)


def _through_runs(emulator: Emulator, x: Array) -> Array:
    """What the top level's mean gains from the covariance of the level below with its runs."""
    model, below = emulator.top.model, emulator.walk(x)[-1].sites.below
    w, with_runs = below.mean, below.with_runs
    both = (model.sites(x, LevelBelow(w, each), exact=False) for each in (with_runs, 0 * with_runs))
    conditionals = [emulator.top.mixture.conditional(sites, False, False, 0 * w) for sites in both]
    return conditionals[0].mean - conditionals[1].mean
