"""How much runs count, where some have a stated noise above the output's own spread.

The likelihood weighs them by itself. These weights are for all that is read straight off the runs,
such as the centre of a prior, which one wild value with a wild sd would otherwise decide.
"""

import numpy as np

from bayes_arcokrig._support.arrays import Array

_MAX_STEPS = 100  # each shrinks a wild value's part in the variance by about the number of runs
_VOID_WEIGHT = 0.01  # void runs could together take at most this share off any variance
_STANDS_OUT_SD = 4  # a run this far from the others shows that the output is large there
_MIN_OTHER_RUNS = 4  # with fewer, the output's spread is not known


def noise_weights(y: Array, sd: Array) -> Array:
    """`spread_weights`, but zero for runs that are too noisy to say anything, which are *void*."""
    weights = spread_weights(y, sd)
    is_void = np.abs(y - np.average(y, weights=weights)) <= _STANDS_OUT_SD * sd
    # Equal weights go together, so that the order of the rows does not matter.
    distinct, group, counts = np.unique(weights, return_inverse=True, return_counts=True)
    is_void &= np.cumsum(distinct * counts)[group] <= _VOID_WEIGHT
    if is_void.any() and (~is_void).sum() >= _MIN_OTHER_RUNS:
        weights[is_void], weights[~is_void] = 0, spread_weights(y[~is_void], sd[~is_void])
    return weights


def weighted_variance(y: Array, weights: Array) -> float:
    return float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))


def spread_weights(y: Array, sd: Array) -> Array:
    """For one output, (n,): one, or the output's variance over the run's own if that is less.
    That variance is taken under these weights, and is at least the median stated one."""
    spread, least = max(y.std(), sd.max()), np.median(sd)
    for _ in range(_MAX_STEPS):
        before, spread = spread, max(weighted_variance(y, _weights(sd, spread)) ** 0.5, least)
        if spread == before:
            break
    return np.maximum(_weights(sd, spread or sd.max()), np.finfo(float).tiny)


def _weights(sd: Array, spread: float) -> Array:
    return np.divide(spread, sd, out=np.ones(sd.shape), where=sd > spread) ** 2
