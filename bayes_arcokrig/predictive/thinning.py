"""Choosing the draws that predictions average over."""

import numpy as np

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
