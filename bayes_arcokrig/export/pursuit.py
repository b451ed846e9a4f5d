"""Sparse positive weights for K draws, from what each predicts of p outputs at m probes.

Errors and tolerances are shares of the length of the top level's interval.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, EPS, Array, Index
from bayes_arcokrig._support.picks import fixed_subset
from bayes_arcokrig.export import intervals

_MOST_DRAWS = 64  # of a level, in its mean and in its interval
_MOST_ROWS = 3000  # of outputs at probes, in one least-squares problem
_SHARE_WITHIN = 0.996  # of the probes, so that 99% of other points are too
ENDS_OVER_MEAN = 4.0  # an end and the width may be this many times as far off as the mean
_AROUND_END = np.array([1 / 1.2, 1.2])


def for_mean(errors: Array, tolerance: float) -> tuple[Index, Array]:
    """Some draws, and weights that sum to one, under which their errors (K, p, m) cancel."""
    [rows] = _some(errors)
    heavy = np.sqrt(rows.shape[1]) * max(np.abs(rows).max(), 1)  # one row outweighs the others
    wanted = np.r_[np.zeros(rows.shape[1]), heavy]
    for chosen, weights in _pursuit(np.column_stack([rows, np.full(len(rows), heavy)]), wanted):
        if worst(weights @ rows[chosen] / weights.sum()) <= tolerance:
            break
    return chosen, weights / weights.sum()


def for_ends(
    offsets: Array, halves: Array, sides: Array, unit: Array, tolerance: float
) -> tuple[float, Index, Array]:
    """Some draws, and weights under which their tails give the interval, after their error. The
    tails are matched on both sides of an end, or a few very wide draws would seem to fit any."""
    offsets, halves, sides, unit = (v[..., None, :] for v in _some(offsets, halves, sides, unit))
    tails = intervals.tails(sides * _AROUND_END[:, None, None, None], offsets, halves)
    wanted = tails.mean(axis=2) + EPS
    wanted *= intervals.TAIL / np.sqrt(wanted.prod(axis=0))
    factor, best = unit * sides / wanted, (np.inf, np.zeros(1, np.intp), np.ones(1))
    columns = (np.moveaxis(tails, 2, 0) * factor).reshape(len(halves), -1)
    for chosen, weights in _pursuit(columns, (wanted * factor).ravel()):
        errors = (intervals.solved(weights, offsets[chosen], halves[chosen]) - sides) * unit
        error = max(worst(errors.sum(axis=0)), worst(errors)) / ENDS_OVER_MEAN
        best = min(best, (error, chosen, weights), key=lambda each: each[0])
        if error <= tolerance:
            break
    return best


def _pursuit(columns: Array, wanted: Array) -> Iterator[tuple[Index, Array]]:
    """Ever more of K columns, with positive weights, whose sum comes ever closer to what is wanted.
    This is orthogonal matching pursuit."""
    lengths, residual, chosen = np.vecdot(columns, columns), wanted, np.empty(0, dtype=np.intp)
    for _ in range(_MOST_DRAWS):
        explained = columns @ np.linalg.qr(columns[chosen].T)[0]
        left = np.maximum(lengths - np.vecdot(explained, explained), ARITHMETIC_ERROR * lengths)
        gains = columns @ residual / np.sqrt(np.where(left > 0, left, 1))
        gains[chosen] = 0
        if gains.max() <= 0:
            return
        chosen = np.r_[chosen, gains.argmax()]
        weights = nnls(columns[chosen].T, wanted)[0]
        chosen, weights = chosen[weights > 0], weights[weights > 0]
        yield chosen, weights
        residual = wanted - weights @ columns[chosen]


def _some(*arrays: Array) -> list[Array]:
    """The same outputs at the same probes, from (..., p, m) to (..., rows)."""
    flat = [each.reshape(*each.shape[:-2], -1) for each in arrays]
    rows = fixed_subset(np.arange(flat[0].shape[-1]), _MOST_ROWS)
    return [each[..., rows] for each in flat]


def worst(errors: Array) -> float:
    return float(np.quantile(np.abs(errors), _SHARE_WITHIN))
