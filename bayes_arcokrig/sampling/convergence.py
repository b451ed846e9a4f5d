"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), as ArviZ defines them.

They are computed here because importing ArviZ takes longer than a typical fit. Draws are
(chain, draw, parameter), and each result has one value per parameter.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from bayes_arcokrig._support.arrays import Array

R_HAT_LIMIT = 1.01
CHAIN_LENGTH = 512  # draws, by which a chain is judged and which stand for it in the result


def walker_r_hat(draws: Array, time: Array) -> Array:
    """The R-hat of ensembles whose walkers lie end to end, given each draw's `time`.

    Split as they lie, the halves of a chain are different walkers, and a drift that all walkers
    share goes unseen. Split in step order, a walker that is stuck goes unseen. So both are judged.
    """
    count, half = draws.shape[0], draws.shape[1] // 2
    scores = _location_and_spread(_split(draws))
    # Ranks do not depend on the order, so the same scores are split again.
    chains = np.dstack([scores[:, :count], scores[:, count:]])
    order = np.hstack([time[:, :half], time[:, -half:]]).argsort(axis=1, kind="stable")
    in_step_order = chains[:, np.arange(count)[:, None], order].reshape(len(scores), -1, half)
    return np.maximum(_r_hat(scores), _r_hat(in_step_order))


def _location_and_spread(halves: Array) -> Array:
    folded = np.abs(halves - _quantile(halves, 0.5)[:, None, None])
    return _normal_scores(np.concatenate([halves, folded]))


def _r_hat(scores: Array) -> Array:
    n = scores.shape[2]
    within = np.maximum(scores.var(axis=2, ddof=1).mean(axis=1), 1e-300)
    values = np.sqrt(scores.mean(axis=2).var(axis=1, ddof=1) / within + (n - 1) / n)
    return values.reshape(2, -1).max(axis=0)  # the larger of those for location and for spread


def bulk_ess(draws: Array) -> Array:
    return _ess(_normal_scores(_split(draws)))


def tail_ess(draws: Array) -> Array:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""
    ends = _quantile(draws.transpose(2, 0, 1), np.array([0.05, 0.95])).T
    below = np.concatenate([draws <= end for end in ends], axis=2)
    return mean_ess(below.astype(float)).reshape(2, -1).min(axis=0)


def mean_ess(draws: Array) -> Array:
    return _ess(_split(draws))


def _split(draws: Array) -> Array:
    """(parameter, half-chain, draw)."""
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1).copy()


def _quantile(values: Array, shares: Array | float) -> Array:
    """Of each parameter, along the first axis. NumPy sorts several times faster than it selects."""
    ordered = np.sort(values.reshape(len(values), -1))
    below, part = np.divmod(shares * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, below.astype(int)], ordered[:, below.astype(int) + 1]
    return low + part * (high - low)


def _normal_scores(halves: Array) -> Array:
    """Equal draws share their mean rank. SciPy's `rankdata` would take five times as long."""
    rows = halves.reshape(len(halves), -1)
    count = rows.shape[1]
    order = (rows.argsort(axis=1) + count * np.arange(len(rows))[:, None]).ravel()
    ordered, is_new = rows.take(order), np.ones(rows.size + 1, dtype=bool)
    is_new[1:-1], is_new[::count] = ordered[1:] != ordered[:-1], True
    starts = np.flatnonzero(is_new)
    ties, scores = np.diff(starts), np.empty(rows.size)
    scores[order] = _score_table(count)[2 * (starts[:-1] % count) + ties - 1].repeat(ties)
    return scores.reshape(halves.shape)


@lru_cache(maxsize=8)
def _score_table(count: int) -> Array:
    """For the ranks 1, 1½, … up to `count`."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _ess(halves: Array) -> Array:
    _, chains, n = halves.shape
    means = halves.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(halves - means, length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariance = fft.irfft(power, length)[:, : n - n % 2] / n
    total = np.maximum(autocovariance[:, :1] + means.var(axis=1, ddof=1), 1e-300)
    rho = 1 - (autocovariance[:, :1] * n / (n - 1) - autocovariance) / total
    rho[:, 0] = 1
    # Geyer's estimator: sums of neighbours, made monotone, up to the first that is negative.
    pairs = np.minimum.accumulate(rho[:, ::2] + rho[:, 1::2], axis=1)
    stop = np.minimum((pairs > 0).sum(axis=1), pairs.shape[1] - 2)
    tau = 2 * (pairs * (np.arange(pairs.shape[1]) < stop[:, None])).sum(axis=1) - 1
    tau += np.maximum(rho[np.arange(len(rho)), 2 * stop], 0)
    tau[np.ptp(halves, axis=(1, 2)) == 0] = 1  # the tail of a parameter that few draws have
    return chains * n / np.maximum(tau, 1 / np.log10(chains * n))
