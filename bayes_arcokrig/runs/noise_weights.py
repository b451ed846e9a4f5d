"""How much runs count, where some have a stated noise above the output's own spread.

The likelihood weighs them by itself. This is for all that is read straight off the runs, such as
the centre of a prior, which one wild value with a wild sd would otherwise decide.
"""

import numpy as np
from scipy.special import chdtrc

from bayes_arcokrig._support.arrays import Array, Mask

# Each step shrinks a wild value's part in the variance by about the number of runs.
_STEPS = 100
# Void runs could together take at most this share off any variance.
_VOID = 0.01
# A run that lies so many of its sd from the others says that the output is large there.
_STANDS_OUT = 4
# With fewer other runs than this, the output's spread is not known.
_FEWEST_OTHERS = 4
# Runs are a class apart if their sd is so many times that of any other.
_FAR_NOISIER = 10
# They show more than their noise if that would scatter them so far with less than this chance.
_CHANCE = 1e-3


def noise_weights(y: Array, sd: Array) -> Array:
    """For one output, (n,): one, or the output's variance over the run's own if that is less."""
    return _weights(sd, _spread(y, sd))


def weighted_variance(y: Array, weights: Array) -> float:
    return float(np.average((y - np.average(y, weights=weights)) ** 2, weights=weights))


def void_runs(y: Array, sd: Array) -> Mask:
    """Those that are too noisy to say anything of one output, (n,)."""
    weights = noise_weights(y, sd)
    is_void = np.abs(y - np.average(y, weights=weights)) <= _STANDS_OUT * sd
    # Equal weights go together, so that the order of the rows does not matter.
    distinct, group, counts = np.unique(weights, return_inverse=True, return_counts=True)
    is_void &= np.cumsum(distinct * counts)[group] <= _VOID
    return (is_void & (len(y) - is_void.sum() >= _FEWEST_OTHERS)) | _drowned(y, sd)


def _drowned(y: Array, sd: Array) -> Mask:
    """A class of far noisier runs, however many, that is void for the spread of the quiet ones
    and shows nothing but its noise."""
    ordered = np.sort(sd)[_FEWEST_OTHERS - 1 :]
    for limit in ordered[:-1][ordered[1:] > _FAR_NOISIER * ordered[:-1]]:
        quiet, loud = y[sd <= limit], sd > limit
        squares = ((y[loud] - quiet.mean()) / sd[loud]) ** 2
        is_noise = squares.max() <= _STANDS_OUT**2 and chdtrc(len(squares), squares.sum()) > _CHANCE
        if is_noise and 0 < quiet.var() * (sd[loud] ** -2.0).sum() <= _VOID:
            return loud
    return np.zeros(len(y), dtype=bool)


def _spread(y: Array, sd: Array) -> float:
    """The output's sd under the weights that it gives itself, and at least the typical noise."""
    spread, least = max(y.std(), sd.max()), np.median(sd)
    for _ in range(_STEPS):
        before, spread = spread, max(weighted_variance(y, _weights(sd, spread)) ** 0.5, least)
        if spread == before:
            break
    return float(spread or sd.max())


def _weights(sd: Array, spread: float) -> Array:
    return np.divide(spread, sd, out=np.ones(sd.shape), where=sd > spread) ** 2
