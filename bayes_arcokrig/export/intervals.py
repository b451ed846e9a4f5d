"""The intervals of a chain of `Blend`s, in closed form.

`predict` takes its quantiles from thousands of paths. Here the squared distance from the mean to an
end is a sum: of the level's own, its allowance's, and that of the interval below times the slope.
"""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._support.arrays import SUM_ERROR, Array, squared_distances
from bayes_arcokrig.export.blend import BlendKriging, squared_end
from bayes_arcokrig.predictive.level_prediction import LevelPrediction, LevelSum


def squared_ends(top: LevelPrediction) -> list[Array]:
    """For each level up to this one, the squared distances to its two ends, (2, p, m)."""
    found: list[Array] = []
    for level in (*top.below.levels, top):
        assert isinstance(level.kriging, BlendKriging)
        assert level.conditional.spread is not None
        slope, below = level.conditional.spread[0, 0], squared_half(level.below, found)
        own = level.kriging.own_squares(level.noise, slope, below)
        found.append((own + shared_squares(level, slope, below)) * is_open(level))
    return found


def shared_squares(level: LevelPrediction, slope: Array, below: Array) -> Array:
    """What all of a level's draws add alike."""
    return slope**2 * below + squared_end(level.level.model.dof) * level.allowance


def squared_half(parents: LevelSum, squares: Sequence[Array]) -> Array:
    """The squared half-length of the interval of a sum of levels."""
    total = np.zeros(parents.shape)
    for s, weight in parents.weights.items():
        total = total + weight**2 * squares[s].mean(axis=0)
    if len(parents.weights) < 2 or min(v.level.model.dof for v in parents.levels) <= 2:
        return total
    # Parents that rest on each other, or on one level, have errors that add up or cancel.
    apart = sum(weight**2 * parents.levels[s].variance for s, weight in parents.weights.items())
    return total * np.divide(parents.variance, apart, where=apart > 0, out=np.ones(parents.shape))


def is_open(level: LevelPrediction) -> Array | float:
    """Zero at the inputs that a deterministic code has run, and one elsewhere, (m,)."""
    model = level.level.model
    if not (level.sites.rough and len(model.exact_inputs)):
        return 1.0
    runs, z = map(model.inputs.standardise, (model.exact_inputs, model.level.as_seen(level.x)))
    return squared_distances(z, runs).min(axis=1) > SUM_ERROR**2
