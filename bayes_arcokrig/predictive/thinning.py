"""Choosing the draws of θ that predictions average over."""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.posterior.level_model import LevelModel

_FEWEST, _MOST = 32, 2048
_FACTOR_BYTES = 1e9  # the most that the draws' Cholesky factors may take
_OPERATIONS_PER_POINT = 180_000  # the most, over all draws
_KERNEL_OPERATIONS = 3  # a draw takes these for each run, and one more for each input and output
# With few runs the draws differ widely, and cost little. So a level needs this over its runs.
_DRAWS_TIMES_RUNS = 6000
# With a dozen runs, rare draws carry much of the variance. So it needs this over their square.
_DRAWS_TIMES_SQUARED_RUNS = 100_000
_PASSES = 3  # of the exchange of draws


def storable(model: LevelModel) -> float:
    """The most draws that a level ever keeps."""
    by_memory = _FACTOR_BYTES / (8 * max(model.runs_per_point, 1) ** 2)
    return min(by_memory, model.solver_kind.workload.most_draws, _MOST)


def affordable(model: LevelModel) -> float:
    """The draws with which a point costs about the same at any level."""
    per_draw = model.runs * (_KERNEL_OPERATIONS + model.design.inputs + len(model.powers))
    return min(max(_OPERATIONS_PER_POINT / per_draw, _FEWEST), storable(model))


def needed(runs: int, is_top: bool) -> float:
    """The draws that represent a posterior. Those of a level below the top matter less."""
    wanted = min(_DRAWS_TIMES_RUNS / runs, _MOST if is_top else 2 * _FEWEST)
    return max(wanted, _DRAWS_TIMES_SQUARED_RUNS / runs**2, _FEWEST)


def by_moments(candidate: Index, theta: Array, count: int) -> Index:
    """`count` of the draws, sorted by candidate, that keep each candidate's share and the mean and
    covariance of its θ. That errs far less than taking draws at even steps."""
    shares = np.bincount(np.sort(candidate)[evenly(count, len(candidate))])
    groups = {k: np.flatnonzero(candidate == k) for k in np.flatnonzero(shares)}
    return np.hstack([rows[_balanced(theta[rows], shares[k])] for k, rows in groups.items()])


def _balanced(theta: Array, count: int) -> Index:
    """The draws are cut into equal strata. Each stratum in turn gives the draw that best cancels
    the others' error in the first two moments."""
    order = np.argsort(theta.sum(axis=1), kind="stable")
    size = max(min(len(order), _MOST) // count, 1)
    strata = order[evenly(size * count, len(order))].reshape(count, size)
    if size == 1:
        return strata[:, 0]
    features = _whitened_moments(theta[strata.ravel()]).reshape(count, size, -1)
    features -= features.mean(axis=1, keepdims=True)
    halves, error = np.vecdot(features, features) / 2, np.zeros(features.shape[-1])
    chosen = np.zeros(count, dtype=np.intp)
    for turn in range(_PASSES):
        for k in np.argsort(-halves.sum(axis=1), kind="stable"):
            if turn:
                error -= features[k, chosen[k]]
            # The first pass leaves out the square, which would always favour the middle draw.
            chosen[k] = np.argmin(features[k] @ error + (halves[k] if turn else 0))
            error += features[k, chosen[k]]
    return strata[np.arange(count), chosen]


def _whitened_moments(theta: Array) -> Array:
    """Each draw's whitened coordinates and their products, so that a narrow axis counts in full."""
    centred = theta - theta.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(theta))
    white = centred @ axes / np.sqrt(variances.clip(0) + 1e-20)
    i, j = np.triu_indices(theta.shape[1])
    return np.hstack([white, white[:, i] * white[:, j] / theta.shape[1] ** 0.5])
