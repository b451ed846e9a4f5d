"""Runs whose results look like a penalty or a slip of the hand, and not like the code's output."""

import re
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, Index, Mask
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.covariance.kernels import matern52
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.pilot_fit import PilotFit
from bayes_arcokrig.runs.crowding import Crowding
from bayes_arcokrig.runs.curves import Axis
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.levels import Runs

_MOST_RUNS = 150  # of a level that are looked at
_EXTREMES = _MOST_RUNS // 10  # its highest runs are among them, and as many of its lowest
_MOST_WRONG = 0.25  # if a larger share of them were wrong, the others would not show it
_FAR_SD = 10  # a wrong run misses what the others predict by this number of predictive sd,
_RARE = 10_000  # by more than chance does once in this number of runs,
_WORSE = 3  # and by this multiple of the largest miss of any other run
_MOST_SLIPS = 3  # more runs than this may be the far side of a jump
_SLIP_DECADES = 0.03  # a slip's ratio to the prediction is this near to a power of ten
_NUGGET = 0.01  # of the one fixed kernel by which runs are first screened
_POSITIONS = 64  # of a long curve that are looked at, for each reason
_MOST_OUTPUTS = 4  # of a level, for which the other runs are then fitted


@dataclass(frozen=True)
class SuspectRuns:
    level: int
    output: int
    rows: Index  # among the level's given rows


# A fit asks, and then its report. With many outputs, the search takes as long as the sampling.
_known: WeakKeyDictionary[Runs, list[SuspectRuns]] = WeakKeyDictionary()


def suspects(runs: Runs) -> list[SuspectRuns]:
    if runs not in _known:
        _known[runs] = _search(runs)
    return _known[runs]


def remember(runs: Runs, found: list[SuspectRuns]) -> None:
    """Take what a saved fit records in place of a search."""
    _known[runs] = found


@one_thread()
def _search(runs: Runs) -> list[SuspectRuns]:
    found: list[SuspectRuns] = []
    wrong_below: Mask = np.zeros((0, len(runs.outputs)), dtype=bool)
    for t, level in enumerate(runs.levels):
        w = _partners(runs, t, wrong_below)
        wrong_below, tried = np.zeros(level.y.shape, dtype=bool), 0
        z, shared = runs.inputs.standardise(level.x), dict[bytes, Array]()
        crowding = Crowding.of(level, runs.inputs)
        spread = np.sort(crowding.places) if crowding else np.arange(len(z))
        ranges = np.column_stack([np.fmin.reduce(level.y, axis=1), np.fmax.reduce(level.y, axis=1)])
        for j in _outputs_looked_at(runs, level.y):
            y, below = level.y[:, j], None if w is None else w[:, j]
            rows = _looked_at(y, np.isfinite(y if below is None else y + below), spread)
            if (key := rows.tobytes()) not in shared:
                shared = {key: _precision(z[rows])}
            x, y, below = level.x[rows], y[rows], None if below is None else below[rows]
            odd = _stand_out(shared[key], y, below, by_size=False)
            odd |= _stand_out(shared[key], y, below, by_size=True)
            if runs.curve and odd.any():
                odd &= _unlike_a_curve(level.y, rows, ranges[rows], runs.axis, j, odd)
            if not odd.any():
                continue
            stated = np.zeros(len(rows)) if level.sd is None else level.sd[rows, j]
            wrong_below[rows[odd][_unexplained(runs.inputs, x, y, below, odd, stated)], j] = True
            if len(given := np.flatnonzero(wrong_below[level.rows, j])):
                found.append(SuspectRuns(t, j, given))
            if (tried := tried + 1) == _MOST_OUTPUTS:
                break
    return found


def _outputs_looked_at(runs: Runs, y: Array) -> list[int]:
    """Of a long curve: positions spread along it, those with the most extreme values, and those
    with the largest spikes, in size and beside the position's spread."""
    if not runs.curve or y.shape[1] <= 4 * _POSITIONS:
        return list(range(y.shape[1]))
    y = y[:, order := runs.axis.positions.argsort()]
    offsets = np.nan_to_num(y - (np.nanmedian if np.isnan(y).any() else np.median)(y, axis=0))
    padded = np.pad(offsets, [(0, 0), (1, 1)], mode="reflect")
    before, after = padded[:, :-2], padded[:, 2:]
    between = offsets.clip(np.minimum(before, after), np.maximum(before, after))
    spikes, spread = np.abs(offsets - between).max(axis=0), np.median(np.abs(offsets), axis=0)
    scores = np.abs(offsets).max(axis=0), spikes, spikes / np.where(spread > 0, spread, np.inf)
    worst = [order[np.argsort(-each, kind="stable")[:_POSITIONS]] for each in scores]
    return np.union1d(runs.axis.spread(_POSITIONS), worst).tolist()


def _unlike_a_curve(y: Array, rows: Index, ranges: Array, axis: Axis, j: int, odd: Mask) -> Mask:
    """Whether each run's value at j is a spike, or far outside all the others' curves. Where a
    front has reached only a few runs, they stand out at that position, but are neither.
    `ranges` are the least and greatest value of each of the `rows`."""
    low, high = ranges[~odd, 0].min(), ranges[~odd, 1].max()
    is_outside = np.abs(y[rows, j] - y[rows, j].clip(low, high)) > (high - low) / 2
    places = axis.positions[:, None] if axis.coordinates is None else axis.coordinates
    gaps, count = np.abs(places.T - places[j, :, None]).sum(axis=0), 1 + 2 * places.shape[1] ** 2
    nearest = np.sort(gaps.argpartition(min(count, len(gaps) - 1))[:count])
    y = y[:, nearest[gaps[nearest].argsort()]][rows]
    offsets = y - np.nanmedian(y, axis=0)
    own, neighbours = offsets[:, :1], offsets[:, 1:]
    is_visible = np.abs(own[:, 0]) > ARITHMETIC_ERROR * (high - low)  # unlike a pulse's far tail
    return is_outside | (is_visible & ~(own * neighbours >= own**2 / 2).any(axis=1))


def _partners(runs: Runs, t: int, wrong: Mask) -> Array | None:
    """The level below at each run, if it was run at all. A wrong partner is NaN, so that a good run
    is not blamed for it."""
    rows = runs.levels[t - 1].find(runs.levels[t].x, runs.inputs.active) if t else np.array([-1])
    return None if rows.min() < 0 else np.where(wrong, np.nan, runs.levels[t - 1].y)[rows]


def _looked_at(y: Array, usable: Mask, spread: Index) -> Index:
    """The extremes, and some of the rows that are `spread` out. Beside a crowd, all look odd."""
    rows, spread = np.flatnonzero(usable), spread[usable[spread]]
    if len(spread) == len(rows) <= _MOST_RUNS:
        return rows
    order, count = rows[np.argsort(y[rows], kind="stable")], min(_EXTREMES, len(spread) // 4 + 1)
    some = spread[evenly(min(_MOST_RUNS - 2 * count, len(spread)), len(spread))]
    return np.unique(np.r_[order[:count], some, order[-count:]])


def _precision(z: Array) -> Array:
    correlation = matern52(cdist(z, z) / np.sqrt(z.shape[1]))
    return np.linalg.inv(correlation + _NUGGET * np.eye(len(z)))


def _stand_out(precision: Array, y: Array, w: Array | None, by_size: bool) -> Mask:
    """Take out the run that fits worst, or else the most extreme, again and again. Those up to the
    last whose misfit is far beyond that of all the rest stand out. One at a time, two wrong runs
    would hide each other."""
    n, odd = len(y), np.zeros(len(y), dtype=bool)
    if n < 5 or not np.ptp(y):
        return odd
    basis = linalg.orth(np.column_stack([np.ones(n), *([] if w is None else [_standard(w)])]))
    weighed, taken = precision @ basis, list[int]()
    q = precision - weighed @ np.linalg.solve(basis.T @ weighed, weighed.T)
    for count in range(1, int(min(_MOST_WRONG * n, 2 * _EXTREMES)) + 1):
        y = _standard(y)
        gains = (q @ y) ** 2 / np.where(q.diagonal() > 1e-9, q.diagonal(), np.inf)
        k = int((np.abs(y) if by_size else gains).argmax())
        if (dof := n - basis.shape[1] - count) < 2 or not gains[k] > 1e-20:
            break
        taken.append(k)
        q = q - np.outer(q[k], q[k]) / q[k, k]
        y[k] = 0  # the median, so that its size leaves no rounding
        if gains[k] > _limit(dof) ** 2 * (y @ q @ y) / dof:
            odd[taken] = True
    return odd


def _unexplained(
    inputs: Inputs, x: Array, y: Array, w: Array | None, odd: Mask, stated: Array
) -> Mask:
    """Which of the `odd` runs a fit of the others misses by far. An output that spans decades has
    runs that stand out, so they must be missed on a log scale too."""
    far = np.ones(odd.sum(), dtype=bool)
    both = np.column_stack([y] if w is None else [y, w])
    for values, sd in [(both, stated), *([(np.log(both), stated / y)] if both.min() > 0 else [])]:
        own, below = values[:, :1], None if w is None else values[:, 1:]
        try:
            trial = PilotFit.of(inputs, x[~odd], own[~odd], None if below is None else below[~odd])
        except DataError:  # the others are too few, or all at one input
            trial = None
        if trial is None:
            return np.zeros_like(far)
        at_odd = None if below is None else trial.model.coupling.apart(below[odd].T)
        mean, scale = trial.predict(x[odd], at_odd)[..., 0]
        miss = np.abs(own[odd, 0] - mean)
        far &= miss > _limit(trial.model.dof) * np.hypot(scale, sd[odd])
        if values is both:
            expected, worst = mean, np.nanmax(np.abs(trial.left_out()[0] - own[~odd]), initial=0)
            far &= miss > max(_WORSE * worst, own[~odd].std())
        if not far.any():
            return far
    return _unlike_a_feature(inputs.standardise(x), y, w, odd, far, expected, worst)


def _unlike_a_feature(
    z: Array, y: Array, w: Array | None, odd: Mask, far: Mask, expected: Array, worst: float
) -> Mask:
    """Which of the `odd` runs that are `far` from what the others `expected` cannot pass for the
    code's own behaviour. `worst` is the largest leave-one-out error among the others."""
    leverage = _leverage(z if w is None else np.column_stack([z, _standard(w)]), odd)
    is_jump, gross = far.sum() > _MOST_SLIPS, _FAR_SD * np.ptp(y[~odd])
    if not is_jump:  # a steep corner would have spoilt the others' fit too
        gross = np.clip(_WORSE * _FAR_SD * worst, y[~odd].std(), gross)
    is_gross = np.abs(y[odd] - expected) > gross * np.maximum(leverage, 1)
    # A code may well be wild past a jump, or where the other runs only extrapolate.
    may_be_real = is_jump | (leverage > 1)
    is_wrong = far & (~may_be_real | is_gross | _is_slip(y[odd], expected))
    # A real feature also makes one of the two nearest runs odd, though less so.
    nearest = cdist(z[odd], z).argsort(axis=1)[:, 1:3]
    has_company = np.isin(nearest, np.flatnonzero(odd)[~is_wrong]).any(axis=1)
    return (is_wrong & ~(may_be_real & has_company)) | (far & _is_penalty(y, odd))


def _leverage(features: Array, odd: Mask) -> Array:
    """The `odd` runs' leverage in a linear regression on the others, over the upper quartile of
    theirs. It is very large along an input that the others hold."""
    offsets = features - features[~odd].mean(axis=0)
    gram = offsets[~odd].T @ offsets[~odd] + _NUGGET * np.eye(features.shape[1])
    leverage = np.vecdot(offsets, np.linalg.solve(gram, offsets.T).T)
    return leverage[odd] / np.quantile(leverage[~odd], 0.75)


def _is_slip(y: Array, expected: Array) -> Mask:
    """Whether either the sign or the decimal point is wrong. Both at once would be chance."""
    with np.errstate(all="ignore"):
        decades = np.log10(np.abs(y / expected))
        is_shifted = np.abs(decades - decades.round()) < _SLIP_DECADES
        return is_shifted & ((decades.round() != 0) ^ (y * expected < 0))


def _is_penalty(y: Array, odd: Mask) -> Mask:
    """Whether each odd value is zero or all nines, or is repeated more than any other run's."""
    _, which, counts = np.unique(y, return_inverse=True, return_counts=True)
    is_round = [re.fullmatch("0|99+", f"{abs(value):.15g}") is not None for value in y[odd]]
    return (counts[which[odd]] > counts[which[~odd]].max()) | np.array(is_round)


def _limit(dof: float) -> float:
    return max(_FAR_SD, float(special.stdtrit(dof, 1 - 1 / _RARE)))


def _standard(values: Array) -> Array:
    return (values - np.median(values)) / (np.ptp(values) or 1)
