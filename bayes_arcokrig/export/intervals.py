"""The intervals of a chain of `Blend`s, from a fixed number of operations.

`predict` takes its quantiles from thousands of paths. Here each draw is a logistic distribution,
whose squared half-interval sums the draw's own, the allowance's, and that of the level below times
the slope. An end is where the weighted tails of a few draws add up to 2.5%.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import SUM_ERROR, Array
from bayes_arcokrig.export.blend import BlendKriging
from bayes_arcokrig.predictive.level_prediction import LevelPrediction, LevelSum
from bayes_arcokrig.predictive.prediction import interval_ends
from bayes_arcokrig.predictive.quantiles import student
from bayes_arcokrig.runs.arrays import LARGEST

ENDS = np.array(interval_ends(0.95))
TAIL, STEEPNESS = ENDS[0], special.logit(ENDS[1])
_SIGNS = np.array([-1, 1])[:, None, None, None]
_STEPS, _ROUNDS = 4, 2  # the search for an end cuts its bracket into this many, this many times
_NO_LENGTH = 100 / LARGEST  # no side is shorter but for the floors that keep the search finite
_WIDEST_BRACKET = 1e4  # its upper end over its lower


def sides(top: LevelPrediction) -> list[Array]:
    """For each level up to this one, the distances from its mean to its two ends, (2, p, m)."""
    found: list[Array] = []
    for level in (*top.below.levels, top):
        kriging = level.kriging
        assert isinstance(kriging, BlendKriging)
        if not kriging.blend.tails:
            found.append(np.zeros((2, *level.below.shape)))
            continue
        draws, weights = zip(*kriging.blend.tails.items(), strict=True)
        offsets = np.concatenate([*map(kriging.offset, draws)])
        if level.shift:
            offsets = offsets + kriging.blend.shift_of_tails(level.x) - level.shift(level.x)
        spreads = np.concatenate([kriging.spread(draw, level.noise) for draw in draws], axis=1)
        halves = half_lengths(level, spreads, found)
        own = solved(np.array(weights), offsets, halves)
        x, at_runs = kriging.blend.at_noisy_runs
        is_run = kriging.equals(x)
        own = np.where(is_run.sum(axis=1), at_runs @ is_run.T, own)
        found.append(own * (own > _NO_LENGTH) * kriging.is_open)
    return found


def half_lengths(level: LevelPrediction, spread: Array, lower: Sequence[Array]) -> Array:
    """Of each draw's interval, (K, p, m), given the `sides` of the `lower` levels."""
    slope, c0, _, c2 = spread
    own = student(level.level.model.dof, ENDS[1]) ** 2 * (c0 + level.allowance)
    return np.sqrt(own + (slope**2 + c2) * _squared_half(level.below, lower)) + 1 / LARGEST


def tails(distances: Array, offsets: Array, halves: Array) -> Array:
    """Each draw's probability beyond some distances (..., 2, p, m) from the mean. The draws'
    `offsets` and `halves` are (K, p, m), and the result is (..., 2, K, p, m)."""
    return special.expit((_SIGNS * offsets - distances[..., None, :, :]) * (STEEPNESS / halves))


def solved(weights: Array, offsets: Array, halves: Array) -> Array:
    """The answer lies between the ends that the draws would give, each with all the weight. The
    search is in logarithms, and ends with an interpolation, so that it is continuous."""
    reach = special.logit(1 - TAIL / max(weights.sum(), 3 * TAIL)) / STEEPNESS
    alone = np.maximum(_SIGNS * offsets + reach * halves, 1 / LARGEST)
    if len(weights) == 1:
        return alone[:, 0]
    high = -np.log((1 / alone).min(axis=1))
    low = np.maximum(np.log(alone.min(axis=1)), high - np.log(_WIDEST_BRACKET))
    step = high - low
    for _ in range(_ROUNDS):
        step = step / _STEPS
        grid = low + step * np.arange(_STEPS + 1)[:, None, None, None]
        total = (weights[:, None, None] * tails(np.exp(grid), offsets, halves)).sum(axis=2)
        excess = np.log(total / TAIL + 1 / LARGEST)
        falls = np.maximum(excess[:-1] - excess[1:], SUM_ERROR)
        steps = (excess[:-1] / falls).clip(0, 1).sum(axis=0)
        found, low = low + step * steps, low + step * np.floor(steps)
    return np.exp(found)


def _squared_half(parents: LevelSum, lower: Sequence[Array]) -> Array:
    """The squared half-length of the interval of a sum of levels."""
    total = np.zeros(parents.shape)
    for s, weight in parents.weights.items():
        total = total + (weight * lower[s].mean(axis=0)) ** 2
    if len(parents.weights) < 2 or min(v.level.model.dof for v in parents.levels) <= 2:
        return total
    # Parents that rest on each other, or on one level, have errors that add up or cancel.
    apart = sum(weight**2 * parents.levels[s].variance for s, weight in parents.weights.items())
    return total * np.divide(parents.variance, apart, where=apart > 0, out=np.ones(parents.shape))
