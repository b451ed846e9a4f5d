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
# So many draws stand for all, when they are picked by their predictions. That is done from so many
# times as many as are affordable, if those are more.
REPRESENTATIVES, POOL = 64, 4
# They match the distribution function at so many scales from the mean, and, with these weights, the
# mean, the variance and the slope's square. Draws are exchanged in up to so many passes.
_THRESHOLDS = np.array([-2.2, -1.0, 1.0, 2.2])[:, None, None, None]
_MEAN_WEIGHT, _VARIANCE_WEIGHT, _SLOPE_WEIGHT, _PASSES = 0.12, 0.02, 0.05, 4
_MOST_OUTPUTS = 4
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


def representatives(location: Array, spread: Array) -> Index:
    """Those of K draws whose predictions at some points, averaged, are most like those of all.

    The arguments are a `Layer`'s. The draws are picked one by one, each to cancel the imbalance so
    far, and then each in turn is exchanged for the best of the others.
    """
    outputs = evenly(min(_MOST_OUTPUTS, location.shape[1]), location.shape[1])
    features = _features(location[:, outputs], spread[:, :, outputs])
    halves, imbalance = np.vecdot(features, features) / 2, np.zeros(features.shape[1], np.float32)
    chosen = np.zeros(REPRESENTATIVES, dtype=np.intp)
    for turn in range(_PASSES):
        before = chosen.copy()
        for k in range(REPRESENTATIVES):
            if turn:
                imbalance -= features[chosen[k]]
            chosen[k] = np.argmin(features @ imbalance + halves)
            imbalance += features[chosen[k]]
        if (chosen == before).all():
            break
    return np.sort(chosen)


def _features(location: Array, spread: Array) -> Array:
    """What the average over the draws must get right, less that average, (K, ·)."""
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
    features = np.hstack([row.reshape(len(row), -1) for row in rows])
    return (features - features.mean(axis=0)).astype(np.float32)


def _relative(values: Array) -> Array:
    mean = values.mean(axis=0)
    return values / np.where(mean > 0, mean, np.inf)
