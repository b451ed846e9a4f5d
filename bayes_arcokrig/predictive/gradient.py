"""The derivatives of the mean, by the chain rule from the lowest level up."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.coupling.dependence import weighted_sum
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.level_prediction import LevelPrediction
from bayes_arcokrig.predictive.stencil import Stencil

# Of the central differences that are not exact, as a share of an input's spread.
_STEP = 3e-5


def gradient(emulator: Emulator, x: Array) -> Array:
    """In the user's units of the inputs, (m, p, d). It is zero along labels and ignored inputs."""
    total = np.zeros((x.shape[1], len(emulator.runs.outputs), len(x)))
    step = max(emulator.points_at_once // (2 * x.shape[1] + 1), 1)
    step = step if any(map(_needs_differences, emulator.levels)) else POINTS_AT_ONCE
    for start in range(0, len(x), step):
        some = slice(start, start + step)
        total[..., some] = _of_top_level(emulator, x[some])
    return total.T


def _of_top_level(emulator: Emulator, x: Array) -> Array:
    """(d, p, m)."""
    inputs, found = emulator.runs.inputs, list[Array]()
    if not len(inputs.numeric):
        return np.zeros((x.shape[1], len(emulator.runs.outputs), len(x)))
    around = Stencil(inputs, x, inputs.numeric.tolist(), _STEP)
    if any(map(_needs_differences, emulator.levels)):
        walk = emulator.walk(np.vstack([x, around.x]))
        by_differences = np.array([*map(_beside_the_parents, walk)])[..., len(x) :]
    else:
        walk = emulator.walk(x)
        by_differences = np.zeros((len(walk), len(emulator.runs.outputs), len(around.x)))
    if emulator.smearing:
        by_differences[-1] += emulator.smearing(around.x)
    rates = inputs.rates(x).T[inputs.active.searchsorted(inputs.numeric), None]
    for t, here in enumerate(walk):
        weights, none = here.below.weights, np.zeros((x.shape[1], here.below.shape[0], len(x)))
        own = _slopes(emulator.up_to(t), here, weighted_sum(weights, found) if weights else none)
        own[inputs.numeric] += rates * around.slopes(by_differences[t])
        own[[*inputs.labels, *here.level.model.level.lacks]] = 0
        found.append(own)
    return found[-1]


def _slopes(emulator: Emulator, here: LevelPrediction, below: Array) -> Array:
    """The slopes of an emulator's top level at the first m points, from those of its parents' sum.
    Both are (d, p, m)."""
    model, mixture, inputs = here.level.model, here.level.mixture, emulator.runs.inputs
    regression, options, first = model.regression, model.options, np.arange(below.shape[2])
    x, parents = model.level.as_seen(here.x[first]), here.sites.below.at(first)
    w, total = parents.mean, np.zeros_like(below)

    # The part that the runs' residuals give. Its covariance may read the level below.
    own = mixture.slopes(model.sites(x, model.coupling.apart(w, parents.terms), exact=False))
    rates, columns = inputs.rates(x).T, model.geometry.columns
    total[columns] = own[:-1] * rates[inputs.active.searchsorted(columns), None]
    total += own[-1] * below[:, :1] / model.below_box[1]
    if here.shift:
        total[inputs.active] += emulator.shift_slopes(x)

    # h(x)ᵀβ + γ(x) w(x).
    b = regression.coefficients(mixture.coefficients)
    beta, zeta = b[:, : len(regression.trend)], b[:, regression.first_scale_term :]
    total += (zeta @ options.scale(x).T if regression.has_scale else options.gamma or 0.0) * below
    rates = rates[inputs.active.searchsorted(inputs.numeric), None]
    for basis, coefficients, factor in [(options.trend, beta, 1.0), (options.scale, zeta, w)]:
        if coefficients.size and not basis.is_constant:
            around = Stencil(inputs, x, inputs.numeric.tolist(), basis.step)
            total[inputs.numeric] += (
                rates * factor * (coefficients @ around.slopes(basis(around.x).T))
            )
    return total


def _needs_differences(level: FittedLevel) -> bool:
    coupling = level.model.coupling
    return len(coupling.correlated_at) > 0 or coupling.dependence.has_terms


def _beside_the_parents(here: LevelPrediction) -> Array:
    """What a level's mean gains from its further terms, and from the covariance of its parents with
    its runs: (p, m)."""
    level, below = here.level, here.sites.below
    if not _needs_differences(level):
        return np.zeros_like(below.mean)
    terms = None if below.terms is None else 0 * below.terms
    sites = level.model.sites(here.x, level.model.coupling.apart(below.mean, terms))
    whole, without = (v.conditional(False, False) for v in (here.kriging, level.mixture.at(sites)))
    return whole.mean - without.mean
