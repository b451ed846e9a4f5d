"""Choosing the draws that predictions average over."""

import numpy as np
from scipy import special

from bayes_arcokrig._spacing import evenly
from bayes_arcokrig._types import Array, Index

# Draws are kept while a point costs under so many operations, within these limits, and while
# their factors fit in so many bytes.
_WORK, _FEWEST, _MOST = 180_000, 32, 2048
_FACTOR_BYTES = 1e9
# For each run, a draw costs one operation per input and so many more. Outputs share part of theirs.
_FIXED_WORK, _OUTPUT_POWER = 3, 0.75
# No one draw counts as having a rate above e³ times the typical one.
_LARGEST_LOG_RATE = 3
# Draws that are picked by their predictions come from so many times as many as are affordable.
POOL = 8
# They number about so many over the runs: with few runs the draws differ widely, and cost little.
# A level below the top, whose draws matter less, has at most the second figure.
_REPRESENTATIVES, _MOST_BELOW = 6000, 64
# With a dozen runs, rare draws carry much of the variance. So they are at least so many over the
# square of the runs, at any level.
_FOR_THE_TAILS = 100_000
# They match the distribution function at so many scales from the mean, and, with these weights, the
# mean, the variance and the slope's square. Draws are exchanged in up to so many passes.
_THRESHOLDS = np.array([-2.2, -1.0, 1.0, 2.2])[:, None, None, None]
_MEAN_WEIGHT, _VARIANCE_WEIGHT, _SLOPE_WEIGHT, _PASSES = 0.2, 0.03, 0.05, 3
# As `Chains.kept`, this asks for as many draws as are affordable, and no representatives.
BY_THETA = np.empty(0, dtype=np.intp)


def affordable(runs: int, inputs: int, outputs: int, draws: int) -> int:
    """How many draws to keep: a power of two, such that a point costs about the same anywhere.

    Levels with many runs get few draws, but there the draws differ least.
    """
    by_time = max(_WORK / (runs * (inputs + _FIXED_WORK + outputs**_OUTPUT_POWER)), _FEWEST)
    return 2 ** int(np.log2(min(by_time, _FACTOR_BYTES / (8 * runs**2), _MOST, draws)))


def thin(candidate: Index, theta: Array, count: int) -> Index:
    """`count` of the draws, sorted by candidate, that keep each candidate's share and moments.

    The draws are halved again and again. Of each pair of neighbours, the one stays that better
    cancels the imbalance so far. That errs far less than taking every so many.
    """
    size = 2 ** int(np.log2(len(theta)))
    order = np.lexsort([theta.sum(axis=1), candidate])
    kept = order[evenly(size, len(order))]
    if size == count:
        return kept
    features = np.zeros((len(theta), 2 * theta.shape[1]))
    for k in np.unique(candidate):
        own = theta[candidate == k]
        # Predictions move with a range while it is short, and not at all once it is very long.
        rates = np.exp(np.minimum(own - own.mean(axis=0), _LARGEST_LOG_RATE))
        both = np.hstack([own, rates])
        features[candidate == k] = (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-9)
    imbalance = np.zeros((candidate.max() + 1, features.shape[1]))
    while len(kept) > count:
        pairs, kept = kept.reshape(-1, 2), kept[::2].copy()
        for j, (first, second) in enumerate(pairs):
            gap, so_far = features[first] - features[second], imbalance[candidate[first]]
            if gap @ so_far > 0:
                kept[j], gap = second, -gap
            so_far += gap
        imbalance /= 2  # each draw that stays now counts double
    return kept


def representative_count(runs: int, is_top: bool) -> int:
    wanted = min(_REPRESENTATIVES / runs, _MOST if is_top else _MOST_BELOW)
    return 2 ** int(np.log2(max(wanted, _FOR_THE_TAILS / runs**2, _FEWEST)))


def representatives(candidate: Index, location: Array, spread: Array, count: int) -> Index:
    """So many of K draws whose predictions at some points, averaged, are most like those of all.

    `location` and `spread` are a `Layer`'s. The draws are sorted by candidate and by the width of
    their predictions, and cut into equal strata. From each in turn comes the one that best cancels
    the imbalance of the others.
    """
    features = _features(location, spread)
    width = np.log(spread[1] + np.finfo(float).tiny).mean(axis=(1, 2))
    strata = np.lexsort([width, candidate]).reshape(count, -1)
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
        _MEAN_WEIGHT * offset / size,
        *(w * _relative(v) for w, v in [(_VARIANCE_WEIGHT, variance), (_SLOPE_WEIGHT, slope**2)]),
    ]
    return np.hstack([row.reshape(len(row), -1) for row in rows])


def _relative(values: Array) -> Array:
    mean = values.mean(axis=0)
    return values / np.where(mean > 0, mean, np.inf)
