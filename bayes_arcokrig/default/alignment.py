"""Which moving features of a curve, such as a front or a resonance, are made to stand still.

Any landmarks give a valid model, since each run's aligned curve and landmarks hold all of that run.
So they are chosen only by how well left-out runs are then predicted, in the user's positions.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import ndimage

from bayes_arcokrig._support.arrays import Array, Index, rms
from bayes_arcokrig._support.picks import evenly, fixed_subset
from bayes_arcokrig._support.shares import MAJORITY, NOTABLE
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.default.grouping import is_one_curve
from bayes_arcokrig.default.judge import NEGLIGIBLE_ERROR, ModelScores, judge
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.columns import ends_of, samples_of, warp_between
from bayes_arcokrig.fitting.pilot_fit import PilotFit
from bayes_arcokrig.fitting.rough_fit import RoughKriging
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.output_map import Alignment, Warp
from bayes_arcokrig.runs.pairs import Sampled, Samples, within

_TRIAL_RUNS, _TRIAL_POINTS = 64, 512  # of each level and of each curve, in the search
_FEWEST = 5  # runs that show a feature, at the level with most
_MOST_FEATURES = 3
_GAIN = 2.0  # features must make the left-out error this many times smaller
_RIGID = 0.4  # the share of the gap to its neighbour over which a feature may move unstretched


@dataclass(frozen=True, eq=False)
class _Trial:
    """Some finished runs of one level, with their curves at evenly spaced places."""

    x: Array
    rows: Index  # in the level's source
    kriging: RoughKriging
    places: Array  # (n, _TRIAL_POINTS)
    values: Array


@one_thread()
def aligned_at_features(runs: Runs, options: Options) -> Alignment | None:
    """With the features that help, and any ends that vary. None if no feature helps."""
    if not _may_align(runs, options):
        return None
    varying, levels = runs.varying_ends, samples_of(runs)
    is_log = runs.axis.is_logarithmic and not any(varying)
    is_log &= all(run.positions[0] > 0 for own in levels for run in own if run)
    as_places = np.log if is_log else np.asarray
    curves = [[run and Sampled(as_places(run.positions), run.values) for run in v] for v in levels]
    ends = [as_places(ends_of(own)) for own in levels]
    for side, pick in [(0, np.nanmin), (1, np.nanmax)]:
        for own in ends if not varying[side] else ():
            own[:, side] = pick(np.vstack(ends)[:, side])
    trials = _trials(runs, curves)
    # To fill in a feature where it does not show is a guess, which only a large error warrants.
    fullest = max(trials, key=lambda each: len(each.x))
    misses = fullest.kriging.smooth(fullest.values, fullest.kriging.z[:0])[1]
    may_guess = np.mean(misses**2) > (2 * NOTABLE) ** 2 * fullest.values.var(axis=0).mean()
    features = _features(runs, curves, trials.index(fullest), MAJORITY if may_guess else 1)

    def warp_of(kept: Sequence[int], rigid: float) -> tuple[Warp, list[Array]] | None:
        ordered = sorted(kept, key=lambda k: np.nanmean(features[k][0]))
        places = [
            np.column_stack([own[:, 0], *(features[k][t] for k in ordered), own[:, 1]])
            for t, own in enumerate(ends)
        ]
        # The axis goes on beyond an end that a feature nears or passes.
        every, room = np.vstack(places), NOTABLE * np.ptp(trials[-1].places)
        for own in places if kept else ():
            if not varying[0] and (first := np.nanmin(every[:, 1])) < every[0, 0] + room / 2:
                own[:, 0] = first - room
            if not varying[1] and (last := np.nanmax(every[:, -2])) > every[0, -1] - room / 2:
                own[:, -1] = last + room
        if not np.nanmin(np.diff(np.vstack(places), axis=1)) > 0:  # they cross
            return None
        return warp_between(varying, places, is_log, rigid)

    plain = warp_of([], 0)
    assert plain
    # Evidence does not compare between axes. An error e on n runs stands for −n log e nats.
    counts = np.array([len(each.x) for each in trials])

    def scores(found: tuple[Warp, list[Array]], is_rough: bool) -> ModelScores:
        errors = _errors(runs, trials, *found, is_rough=is_rough)
        total = np.linalg.norm(errors[None], axis=1)
        return ModelScores(-(counts @ np.log(errors))[None], total, total, 0 * total)

    path, kept, before = [plain], list[int](), scores(plain, True)
    for _ in range(_MOST_FEATURES):
        tried = [
            (scores(found, True), k, found)
            for k, rigid in product(set(range(len(features))) - set(kept), (0, _RIGID))
            if (found := warp_of([*kept, k], rigid))
        ]
        step = max(tried, key=lambda each: each[0].log_evidence[0], default=None)
        if not step or step[0].log_evidence - before.log_evidence < NOTABLE * counts.sum():
            break
        before, kept, path = step[0], [*kept, step[1]], [*path, step[2]]
    prices = counts.sum() * np.r_[0, np.log(_GAIN) + NOTABLE * np.arange(len(kept))]
    rivals = (scores(each, False).less(price) for each, price in zip(path, prices, strict=True))
    best = path[judge([*rivals])[0]] if kept else plain
    # A run that is merely cut short, as under a given load history, is best not stretched at all.
    # What lies beyond its end must then be guessed, so that has to gain twice over.
    error = _GAIN**2 * _unstretched_error(fullest) if any(varying) else np.inf
    if error < _errors(runs, trials, *best, is_rough=True)[trials.index(fullest)]:
        span = np.array([np.nanmin(np.vstack(ends)), np.nanmax(np.vstack(ends))])
        best = replace(plain[0], base=span, loadings=0 * plain[0].loadings, standing=span), plain[1]
    if best is plain:
        return None
    is_bounded = options.limits is not None or options.transform not in ("auto", "none")
    return _filled(runs, Alignment.of(best[0], levels, best[1], 1 if is_bounded else 3), levels)


def _may_align(runs: Runs, options: Options) -> bool:
    """Every position must be treated alike, and every run must have all of its curve or none."""
    if not (options.is_extended and runs.is_curve and is_one_curve(runs)) or runs.angles:
        return False
    if runs.axis.coordinates is not None or options.share_ranges is False:
        return False
    if any(isinstance(each, Mapping) for each in (options.transform, options.limits)):
        return False
    is_plain = not any(level.differs_by_output for level in runs.levels)
    return is_plain and max(len(level.x) for level in runs.levels) > _FEWEST


def _trials(runs: Runs, curves: Sequence[Sequence[Sampled | None]]) -> list[_Trial]:
    """A level keeps the partners of the runs that the level above keeps."""
    every = np.concatenate([run.values for own in curves for run in own if run])
    takes_logs = every.min() > 0 and every.max() > every.min() / NOTABLE**2
    found = list[_Trial]()
    for level, own in zip(runs.levels[::-1], curves[::-1], strict=True):
        kept = fixed_subset(np.arange(len(level.x)), _TRIAL_RUNS)
        if found:
            kept = np.setdiff1d(np.r_[kept, level.find(found[-1].x, runs.inputs.active)], -1)
        rows = level.numbers[np.unique(level.rows, return_index=True)[1]][kept]
        places, values = np.swapaxes([_evenly(own[i]) for i in rows], 0, 1)
        kriging = RoughKriging(runs.inputs.standardise(level.x[kept]))
        # The offset keeps a tail that has all but vanished from deciding.
        values = np.log(values + every.mean()) if takes_logs else values
        found.append(_Trial(level.x[kept], rows, kriging, places, values))
    return found[::-1]


def _evenly(run: Sampled | None, count: int = _TRIAL_POINTS) -> Array:
    assert run
    places = np.linspace(run.positions[0], run.positions[-1], count)
    return np.array([places, np.interp(places, run.positions, run.values)])


def _features(
    runs: Runs, curves: Sequence[Sequence[Sampled | None]], t: int, share: float
) -> list[list[Array]]:
    """For each feature that this `share` of level t's runs show: where every level's runs have it,
    (rows,). In a run that does not show it, it lies where the other runs suggest."""
    seen = [np.array([_peaks(run) for run in own]) for own in curves]
    inputs, found = runs.inputs, []
    for k in range(seen[0].shape[1]):
        by_level = []
        for own in seen:
            places, heights = own[:, k].T
            typical = np.quantile(heights, 1 - NOTABLE)
            by_level.append(np.where(heights > NOTABLE * typical, places, np.nan)[:, None])
        counts = [np.isfinite(each).sum() for each in by_level]
        if min(counts) > 1 and counts[t] >= max(_FEWEST, share * len(runs.levels[t].numbers)):
            z = [inputs.standardise(level.source.x) for level in runs.levels]
            done = [level.source.finished for level in runs.levels]
            found.append([each[:, 0] for each in _completed(z, by_level, done)[0]])
    return found


def _peaks(run: Sampled | None) -> Array:
    """The place and the height of the highest peak, and of the first and the second of the two
    highest, for the curve, its negative, its slope and the negative of that: (12, 2)."""
    from scipy.signal import find_peaks, peak_prominences  # It is slow to load.

    found = np.zeros((4, 3, 2))
    if run is None:
        return found.reshape(-1, 2)
    count = int(np.clip(4 * len(run.values), _TRIAL_POINTS, 8 * _TRIAL_POINTS))
    places, y = _evenly(run, count)
    # Smoothing moves no symmetric feature, and keeps noise and the grid out of its place.
    width = max(2 * count / _TRIAL_POINTS, count / len(run.values))
    y, slope = ndimage.gaussian_filter1d([y, np.gradient(y)], width, mode="nearest")
    for own, signal in zip(found, [y, -y, slope, -slope], strict=True):
        heights, *_ = peak_prominences(signal, peaks := find_peaks(signal)[0])
        best = []
        for k in np.argsort(-heights)[:2]:
            # Its place is the centroid of its upper half. One that the window cuts off has none.
            excess = signal - signal[peaks[k]] + heights[k] / 2
            regions = ndimage.label(excess > 0)[0]
            weights = excess * (regions == regions[peaks[k]])
            is_whole = heights[k] > MAJORITY * (signal[peaks[k]] - np.median(signal))
            if weights.sum() > 0 and is_whole:
                best.append((weights @ places / weights.sum(), heights[k]))
        own[:1] = best[:1] or 0
        own[1:] = sorted(best) if len(best) == 2 else 0
    return found.reshape(-1, 2)


def _completed(
    z: Sequence[Array], levels: Sequence[Array], done: Sequence[Index]
) -> tuple[list[Array], Array]:
    """Each level's values (rows, p) with the gaps of its finished rows filled by kriging, on top of
    the level below. Also each column's left-out error in that, times the share of runs filled."""
    found, errors = list[Array](), np.zeros(levels[0].shape[1])
    for t, (own, rows) in enumerate(zip(levels, done, strict=True)):
        prior: Array = np.zeros_like(own[rows])
        if t and np.isnan(own[rows]).any():
            below = fixed_subset(done[t - 1], 4 * _TRIAL_RUNS)
            prior = RoughKriging(z[t - 1][below]).smooth(found[-1][below], z[t][rows])[0]
        rest = own[rows] - prior
        patterns, which = np.unique(np.isnan(rest), axis=1, return_inverse=True)
        for k, gaps in enumerate(patterns.T):
            known = fixed_subset(np.flatnonzero(~gaps), 4 * _TRIAL_RUNS)
            if gaps.any() and len(known) > 1:
                columns, kriging = which.ravel() == k, RoughKriging(z[t][rows[known]])
                values, misses = kriging.smooth(rest[known][:, columns], z[t][rows[gaps]])
                rest[np.ix_(gaps, columns)] = values
                errors[columns] = np.maximum(errors[columns], gaps.mean() * rms(misses.T))
        found.append(own.copy())
        found[-1][rows] = np.where(np.isnan(own[rows]), np.nan_to_num(rest) + prior, own[rows])
    return found, errors


def _filled(runs: Runs, alignment: Alignment, levels: Sequence[Samples]) -> Alignment:
    """Where a run's window does not reach, its aligned curve is what the other runs suggest."""
    grid, warp, gapped = alignment.grid, alignment.warp, []
    for y, own in zip(alignment.y, levels, strict=True):
        pairs = zip(own, y[:, len(grid) :], strict=True)
        is_seen = within(tuple(run and warp.aligned(run, marks) for run, marks in pairs), grid)
        # With too few runs to go by, a curve keeps its last value.
        gapped.append(np.where(is_seen | (is_seen.sum(axis=0) < 2), y[:, : len(grid)], np.nan))
    z = [runs.inputs.standardise(level.source.x) for level in runs.levels]
    curves, errors = _completed(z, gapped, [level.source.finished for level in runs.levels])
    if not warp.loadings.any():  # unstretched curves may do anything where hardly any run reaches
        errors = np.maximum(errors, (is_seen.sum(axis=0) < 2) * np.nanstd(gapped[-1]))
    filled = tuple(
        np.hstack([new.clip(np.nanmin(own), np.nanmax(own)), old[:, len(grid) :]])
        for new, own, old in zip(curves, gapped, alignment.y, strict=True)
    )
    # Landmarks that are read off a grid leave a roughness too slight for the fit to notice.
    sd = np.nanstd(top := filled[-1][:, : len(grid)], axis=0)
    # So does a tail that falls by many decades, whose smallest values no run pins down.
    is_tail = np.nanmin(np.abs(top), axis=0) < NEGLIGIBLE_ERROR**2 * np.nanmax(np.abs(top))
    slight = NEGLIGIBLE_ERROR * (sd + is_tail * NOTABLE * rms(sd))
    error = np.linalg.norm([alignment.error, errors, slight], axis=0)
    return replace(alignment, y=filled, error=error)


def _errors(
    runs: Runs, trials: Sequence[_Trial], warp: Warp, landmarks: Sequence[Array], *, is_rough: bool
) -> Array:
    """Each level's root-mean-square error of left-out curves over their sd, given the level
    below. Rough kriging serves in the search, and a fit at the mode for the verdict."""
    grid = np.linspace(warp.standing[0], warp.standing[-1], _TRIAL_POINTS)
    squares, below = np.zeros(len(trials)), np.zeros(0)
    for t, (trial, every) in enumerate(zip(trials, landmarks, strict=True)):
        runs_of = list(zip(trial.places, trial.values, every[trial.rows], strict=True))
        curves = [
            np.interp(np.interp(grid, warp.standing, warp.knots(v)), p, y) for p, y, v in runs_of
        ]
        y, w = np.hstack([curves, every[trial.rows]]), None
        if t:
            kriging = trials[t - 1].kriging
            gaps = np.abs(trial.kriging.z[:, None] - kriging.z).sum(axis=2)
            w = below[gaps.argmin(axis=1)] if not gaps.min(axis=1).any() else None
            w = kriging.smooth(below, trial.kriging.z)[0] if w is None else w
        below = y
        if len(y) < _FEWEST:
            continue
        if is_rough:
            guess = y - trial.kriging.smooth(y if w is None else y - w, trial.kriging.z[:0])[1]
            guess[:, len(grid) :] = y[:, len(grid) :]  # it is too rough for the landmarks
        else:
            parts = np.split(np.arange(y.shape[1]), range(len(grid), y.shape[1]))
            guess = np.hstack([_left_out(runs, trial.x, y, w, each) for each in parts])
        misses = []
        for (p, own, _), v in zip(runs_of, guess, strict=True):
            aligned = np.interp(p, np.sort(warp.knots(v[len(grid) :])), warp.standing)
            misses.append(np.interp(aligned, grid, v[: len(grid)]) - own)
        squares[t] = np.mean(np.square(misses)) / (trial.values.var(axis=0).mean() or 1)
    return np.maximum(np.sqrt(squares), NEGLIGIBLE_ERROR / 10)


def _unstretched_error(trial: _Trial) -> float:
    """As `_errors`, if each place is predicted from the runs that reach it."""
    grid = np.linspace(trial.places.min(), trial.places.max(), _TRIAL_POINTS)
    pairs = zip(trial.places, trial.values, strict=True)
    y = np.array([np.interp(grid, *each, left=np.nan, right=np.nan) for each in pairs])
    z, (patterns, which) = trial.kriging.z, np.unique(~np.isnan(y), axis=1, return_inverse=True)
    misses = [
        RoughKriging(z[rows]).smooth(y[rows][:, which.ravel() == k], z[:0])[1].ravel()
        for k, rows in enumerate(patterns.T)
        if rows.sum() >= _FEWEST
    ]
    if sum(map(len, misses)) < MAJORITY * np.isfinite(y).sum():
        return np.inf
    variance = trial.values.var(axis=0).mean() or 1
    return max(float(rms(np.concatenate(misses)) / np.sqrt(variance)), NEGLIGIBLE_ERROR)


def _left_out(runs: Runs, x: Array, y: Array, w: Array | None, columns: Index) -> Array:
    """Some columns of each run from the other runs, at the ranges that suit a few of them."""
    y, w = y[:, columns], None if w is None else w[:, columns]
    few = np.unique(evenly(_TRIAL_RUNS // 4, len(columns)))
    few = np.argsort(y.std(axis=0))[len(columns) // 2 + few // 2]
    try:
        pilot = PilotFit.of(runs.inputs, x, y, w, few)
    except DataError:  # the runs do not identify the scale
        pilot = None
    found = pilot.left_out()[0] if pilot else np.full_like(y, np.nan)
    return np.where(np.isfinite(found), found, y.mean(axis=0))
