"""Choosing the draws of θ that predictions average over."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import evenly, fixed_probes
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.quantiles import quantiles, student
from bayes_arcokrig.runs.levels import Runs

_FEWEST, _MOST = 32, 2048
_FACTOR_BYTES = 1e9  # the most that the draws' Cholesky factors may take
_OPERATIONS_PER_POINT = 180_000  # the most, over all draws
_KERNEL_OPERATIONS = 3  # a draw takes these for each run, and one more for each input and output
# With few runs the draws differ widely, and cost little. So a level needs this over its runs.
_DRAWS_TIMES_RUNS = 6000
# With a dozen runs, rare draws carry much of the variance. So it needs this over their square.
_DRAWS_TIMES_SQUARED_RUNS = 100_000
_PASSES = 3  # of the exchange of draws

# Choosing by predictions starts from a pool of the draws, and compares them at some probes.
_ALL_IN_POOL = 10  # up to this many runs, the pool has every draw; then a share that falls as 1/n
_PROBES = 128
_COUNTS = np.outer(2 ** np.arange(9), [8, 12]).ravel().tolist()  # of draws, tried in turn
_TOLERANCE = 0.011  # the root mean square error of an interval's end, over the interval's length
_ENDS, _FAR_ENDS = np.array([0.025, 0.975]), np.array([0.002, 0.998])
_FAR_WEIGHT, _VARIANCE_WEIGHT = 0.2, 0.16  # of the relative errors of far ends, and of the variance


def storable(model: LevelModel, most: float = _MOST) -> float:
    """The most draws that a level ever keeps."""
    by_memory = _FACTOR_BYTES / (8 * max(model.runs_per_point, 1) ** 2)
    return min(by_memory, model.solver_kind.workload.most_draws, most)


def affordable(model: LevelModel) -> float:
    """The draws with which a point costs about the same at any level."""
    per_draw = model.runs * (_KERNEL_OPERATIONS + model.design.inputs + len(model.powers))
    return min(max(_OPERATIONS_PER_POINT / per_draw, _FEWEST), storable(model))


def needed(runs: int, is_top: bool) -> float:
    """The draws that represent a posterior at worst. Those below the top level matter less."""
    wanted = min(_DRAWS_TIMES_RUNS / runs, _MOST if is_top else 2 * _FEWEST)
    return max(wanted, _DRAWS_TIMES_SQUARED_RUNS / runs**2, _FEWEST)


def pool_size(model: LevelModel, draws: int) -> int:
    """How many draws to compare by their predictions. It is zero if too few can be afforded."""
    most = min(draws, storable(model, np.inf), WORK_DOUBLES / (_PROBES * len(model.powers)))
    return int(np.clip(draws * _ALL_IN_POOL / model.runs, _FEWEST, most)) if most >= _FEWEST else 0


def probes(runs: Runs, t: int) -> Array:
    """Points for level t. Some lie up to a span beyond the runs along one input, and some are runs
    of the level below, where only this level's own error shows."""
    inputs, some = runs.inputs, _PROBES // 8
    unit = fixed_probes(len(inputs.active), _PROBES).copy()
    if len(numeric := inputs.active.searchsorted(inputs.numeric)):
        beyond = np.arange(_PROBES - some, _PROBES), np.resize(numeric, some)
        unit[beyond] = 2 * unit[beyond] - 1 + (unit[beyond] > 0.5)
    x = inputs.from_unit(unit)
    if t:
        x[:some] = runs.levels[t - 1].x[evenly(some, len(runs.levels[t - 1].x))]
    return x


def by_predictions(
    predictions: Iterable[Sequence[Conditional]], most: int, draws: int, runs: int, most_runs: int
) -> Index:
    """The fewest of a pool of draws that predict the probes as the whole pool does, in order.

    Chains with more `draws` than usual have a smaller error of their own, and so must this.
    `most_runs` are those of the largest level.
    """
    errors = np.concatenate([*map(_errors_alone, predictions)], axis=2)
    order = np.argsort(errors[:, -1].mean(axis=1), kind="stable")
    features, effort = errors[order].reshape(len(order), -1), max(draws / _MOST, 1)
    # Fewer than these would save little time, beside the quantiles' or the largest level's.
    fewest = max(effort * _DRAWS_TIMES_SQUARED_RUNS / 8 / runs, 4 * most_runs, 600) / runs
    most = min(most, len(order))
    for count in (each for each in _COUNTS if min(fewest, most / 2) <= each <= most):
        # Many draws are needed where a few are very wide. Strata of width give those their share.
        chosen = order[_balanced(features, count, count if count > _FEWEST else 1)]
        if (errors[chosen].mean(axis=0) ** 2).mean(axis=1).max() <= _TOLERANCE**2 / effort:
            break
    return np.sort(chosen)


def _errors_alone(chain: Sequence[Conditional]) -> Array:
    """What each draw of the top level adds to the error of two intervals' ends, the mean and the
    variance, to first order: (K, 6, m)."""
    *below, top = chain = [each.one_output_per_point() for each in chain]
    assert top.spread is not None
    (slope, c0, _, c2), offset = top.spread, top.location - top.mean
    # Each draw is taken to be logistic, with its own interval. Lengths stand for the scales, since
    # a variance may be infinite.
    carried = np.ptp(quantiles(below, _ENDS), axis=0) ** 2 if below else 0.0
    own = float(np.ptp(student(top.dof, _ENDS))) ** 2
    ends = (quantiles(chain, np.r_[_ENDS, _FAR_ENDS]) - top.mean).swapaxes(0, 1)
    with np.errstate(all="ignore"):  # a point may have no spread
        # In units of the interval's length, for which single precision is enough.
        length = np.ptp(ends[:, :2], axis=1)
        squares = ((own * c0 + (slope**2 + c2) * carried) / length**2).astype(np.float32)
        ends, offset = ((each / length).astype(np.float32) for each in (ends, offset))
        rates = float(np.ptp(special.logit(_ENDS))) / np.sqrt(squares)
        shares = 1 / (1 + np.exp((offset - ends) * rates))
        of_ends = shares / (shares * (1 - shares) * rates).mean(axis=0)
        of_ends[:, 2:] *= _FAR_WEIGHT / np.ptp(ends, axis=1)
        squares += own * offset**2
        errors = np.hstack([of_ends, offset, _VARIANCE_WEIGHT * squares / squares.mean(axis=0)])
        errors -= errors.mean(axis=0)
        errors[..., ~np.isfinite(errors).all(axis=(0, 1))] = 0
        # An end that lies in a gap of the distribution moves far less than first order says.
        return errors / np.maximum(errors.std(axis=0), 1)


def by_moments(candidate: Index, theta: Array, count: int) -> Index:
    """`count` of the draws, sorted by candidate, that keep each candidate's share and the mean and
    covariance of its θ. That errs far less than taking draws at even steps."""
    shares = np.bincount(np.sort(candidate)[evenly(count, len(candidate))])
    groups = {k: np.flatnonzero(candidate == k) for k in np.flatnonzero(shares)}
    return np.hstack([rows[_with_moments(theta[rows], shares[k])] for k, rows in groups.items()])


def _with_moments(theta: Array, count: int) -> Index:
    order = np.argsort(theta.sum(axis=1), kind="stable")
    size = max(min(len(order), _MOST) // count, 1)
    order = order[evenly(size * count, len(order))]
    return order if size == 1 else order[_balanced(_whitened_moments(theta[order]), count, count)]


def _balanced(features: Array, count: int, strata: int) -> Index:
    """`count` rows whose mean is near that of all, and equally many from each of some strata. This
    is herding: each place in turn gets the row that best cancels the others' error."""
    starts, stratum = evenly(strata, len(features), 0), evenly(count, strata)
    rows = np.split(features, starts[1:])
    means = np.array([each.mean(axis=0) for each in rows])
    error = means[stratum].sum(axis=0) - count * features.mean(axis=0)
    rows = [each - mean for each, mean in zip(rows, means, strict=True)]
    halves, chosen = [np.vecdot(each, each) / 2 for each in rows], np.zeros(count, dtype=np.intp)
    places = np.argsort([-halves[k].sum() for k in stratum], kind="stable")
    for step, place in enumerate(places.tolist() * _PASSES):
        own = rows[k := stratum[place]]
        if step >= count:
            error -= own[chosen[place]]
        # The square comes in by degrees, since it favours a middling row.
        chosen[place] = (own @ error + min(step / count, 1) * halves[k]).argmin()
        error += own[chosen[place]]
    return starts[stratum] + chosen


def _whitened_moments(theta: Array) -> Array:
    """Each draw's whitened coordinates and their products, so that a narrow axis counts in full."""
    centred = theta - theta.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(theta))
    white = centred @ axes / np.sqrt(variances.clip(0) + 1e-20)
    i, j = np.triu_indices(theta.shape[1])
    return np.hstack([white, white[:, i] * white[:, j] / theta.shape[1] ** 0.5])
