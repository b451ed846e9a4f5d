"""Choosing the draws that predictions average over."""

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly

_WORK = 180_000  # draws are kept while a point costs under so many operations
_FEWEST, _MOST = 32, 2048  # but within these limits
_FACTOR_BYTES = 1e9  # and while their factors fit in so many bytes
_FIXED_WORK = 3  # for each run, a draw costs one operation per input and so many more
_OUTPUT_POWER = 0.75  # outputs share part of theirs
_LARGEST_LOG_RATE = 3  # no one draw counts as having a rate above e³ times the typical one
_IN_ANY_CASE = 4
POOL = 8  # draws that are picked by their predictions come from so many times those affordable
# They number about so many over the runs: with few runs the draws differ widely, and cost little.
_REPRESENTATIVES = 6000
_MOST_BELOW = 64  # a level below the top, whose draws matter less, has at most so many
# With a dozen runs, rare draws carry much of the variance. So they are at least so many over the
# square of the runs, at any level.
_FOR_THE_TAILS = 100_000
# They match the distribution function at so many scales from the mean.
_THRESHOLDS = np.array([-2.2, -1.0, 1.0, 2.2])[:, None, None, None]
_WEIGHTS = {"mean": 0.2, "variance": 0.03, "slope": 0.05}  # of what they match beside that
_PASSES = 3  # draws are exchanged in so many


def affordable(runs: int, inputs: int, outputs: int, draws: int) -> int:
    """How many draws to keep: a power of two, such that a point costs about the same anywhere.

    Levels with many runs get few draws, but there the draws differ least.
    """
    by_time = max(_WORK / (runs * (inputs + _FIXED_WORK + outputs**_OUTPUT_POWER)), _FEWEST)
    return 2 ** int(np.log2(min(by_time, storable(runs), draws)))


def storable(runs: int) -> float:
    """The most draws that are ever kept. A level too large to be solved exactly holds no such
    factor, and its solver sets a lower limit."""
    return min(max(_FACTOR_BYTES / (8 * runs**2), _IN_ANY_CASE), _MOST)


def by_theta(candidate: Index, theta: Array, count: int) -> Index:
    """So many of the draws that keep each candidate's moments."""
    columns = []
    for k in np.unique(candidate):
        own = theta[candidate == k]
        # Predictions move with a range while it is short, and not at all once it is very long.
        both = np.hstack([own, np.exp(np.minimum(own - own.mean(axis=0), _LARGEST_LOG_RATE))])
        columns.append(np.zeros((len(theta), both.shape[1])))
        columns[-1][candidate == k] = (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-9)
    return _thin(candidate, theta.sum(axis=1), np.hstack(columns), count)


def by_moments(candidate: Index, theta: Array, count: int) -> Index:
    """So many that keep each candidate's mean and covariance, however narrow some axis is."""
    columns, (i, j) = [], np.triu_indices(theta.shape[1])
    for k in np.unique(candidate):
        own = theta[candidate == k]
        variances, axes = np.linalg.eigh((own := own - own.mean(axis=0)).T @ own / len(own))
        white = own @ axes / np.sqrt(variances.clip(0) + 1e-20)
        products = (white[:, i] * white[:, j] - (i == j)) / theta.shape[1] ** 0.5
        columns.append(np.zeros((len(theta), white.shape[1] + len(i))))
        columns[-1][candidate == k] = np.hstack([white, products])
    return _thin(candidate, theta[:, 0], np.hstack(columns), count)


def representative_count(runs: int, is_top: bool) -> int:
    wanted = min(_REPRESENTATIVES / runs, _MOST if is_top else _MOST_BELOW)
    return 2 ** int(np.log2(max(wanted, _FOR_THE_TAILS / runs**2, _FEWEST)))


def by_predictions(candidate: Index, location: Array, spread: Array, count: int) -> Index:
    """So many of the draws whose predictions at some points, averaged, are most like those of all.
    `location` and `spread` are a `Conditional`'s."""
    width = np.log(spread[1] + np.finfo(float).tiny).mean(axis=(1, 2))
    return _thin(candidate, width, _features(location, spread), count)


def _thin(candidate: Index, key: Array, features: Array, count: int) -> Index:
    """The draws are sorted by candidate and `key`, and cut into equal strata. From each in turn
    comes the one that best cancels the others' imbalance in the `features`. That keeps each
    candidate's share, and errs far less than taking every so many."""
    order = np.lexsort([key, candidate])
    strata = order[evenly(len(order) // count * count, len(order))].reshape(count, -1)
    if strata.shape[1] == 1:
        return strata[:, 0]
    features = features[strata] - features[strata].mean(axis=1, keepdims=True)
    halves, imbalance = np.vecdot(features, features) / 2, np.zeros(features.shape[-1])
    chosen = np.zeros(count, dtype=np.intp)
    for turn in range(_PASSES):
        for k in np.argsort(-halves.sum(axis=1), kind="stable"):
            if turn:
                imbalance -= features[k, chosen[k]]
            # The first pass leaves out the square, which would always favour the middle draw.
            chosen[k] = np.argmin(features[k] @ imbalance + (halves[k] if turn else 0))
            imbalance += features[k, chosen[k]]
    return strata[np.arange(count), chosen]


def _features(location: Array, spread: Array) -> Array:
    """What the average over the draws must get right, (K, ·)."""
    offset, (slope, c0) = location - location.mean(axis=0), spread[:2]
    variance = c0 + offset**2
    size = np.sqrt(np.minimum(variance.mean(axis=0), 4 * np.median(variance, axis=0)))
    size = np.where(size > 0, size, np.inf)
    # A logistic curve stands in for the t, since any smooth step measures the same imbalance.
    below = special.expit(1.7 * (_THRESHOLDS - offset / size) / (np.sqrt(c0) / size + 1e-3))
    rows = [
        *(below / np.where(np.abs(_THRESHOLDS) < 2, 3, 1)),
        _WEIGHTS["mean"] * offset / size,
        _WEIGHTS["variance"] * _relative(variance),
        _WEIGHTS["slope"] * _relative(slope**2),
    ]
    return np.hstack([row.reshape(len(row), -1) for row in rows])


def _relative(values: Array) -> Array:
    mean = values.mean(axis=0)
    return values / np.where(mean > 0, mean, np.inf)
