"""Each level's `WayBack`, which follows from the map of the outputs and the fit of its columns."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, rms
from bayes_arcokrig._support.picks import fixed_probes
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.algebra.cholesky import whiten
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.predictive.bands import typical_errors
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.way_back import Expansion, Unwarping, WayBack
from bayes_arcokrig.runs.output_map import deviations, span_of, standardised
from bayes_arcokrig.runs.scale import Scale

if TYPE_CHECKING:
    from bayes_arcokrig.fitting.fitted import FitState

_PROBES = 32  # points at which the sensors' errors are drawn


@one_thread()
def ways_back(fitted: "FitState") -> list[WayBack]:
    """For each level, cheapest first."""
    runs, found = fitted.runs, list[WayBack]()
    assert runs.output_map
    alignment, sensors = runs.output_map.alignment, runs.output_map.sensors
    count, below, expansion = len(runs.outputs) - len(runs.landmarks), None, None
    for t, level in enumerate(runs.whole.levels):
        y, unwarping = level.y, None
        if alignment:
            own = runs.levels[t]
            y = alignment.y[t][own.numbers[np.unique(own.rows, return_index=True)[1]]]
            y = y[:, : len(alignment.grid)]
            places = alignment.warp.places(runs.whole.axis.positions)
            scale = _common_scale(fitted, t, y, count)
            limits = max(scale.limits[0], scale.floor), min(scale.limits[1], scale.ceiling)
            unwarping = Unwarping(alignment.warp, alignment.grid, alignment.error, places, limits)
        if sensors is not None:
            scale = _common_scale(fitted, t, y, count)
            rows, centre = deviations(z := scale.forward(y))
            if below is not None and expansion:
                rows = np.vstack([rows, below * _scale_field(fitted, t, z, expansion)])
            errors, sd, means = _at_probes(fitted, t, scale, count)
            expansion, below = _expansion(scale, centre, rows, sensors, means), rows
            expansion = _with_stretches(expansion, errors, sd)
        found.append(WayBack(count, expansion, unwarping))
    return found


def _common_scale(fitted: "FitState", t: int, y: Array, count: int) -> Scale:
    """That of the sensors which vary, if they have the same and it holds all positions."""
    scales = fitted.scales[:count]
    varies = np.ptp(np.nan_to_num(fitted.runs.levels[t].y[:, :count]), axis=0) > 0
    kinds = {
        each.of_level(t) for each, v in zip(scales, varies, strict=True) if v or not varies.any()
    }
    limits = {each.limits for each in kinds}
    scale = kinds.pop() if len(kinds) == 1 else Scale()
    if not np.nanmin(scale.room(y)) > 0 or not scale.is_curved:
        scale = Scale(limits=limits.pop()) if len(limits) == 1 else Scale()
    return scale.admitting(y)


def _scale_field(fitted: "FitState", t: int, z: Array, below: Expansion) -> Array | float:
    """γ at every position, by generalised least squares at one draw of level t's ranges.

    Each position has its own γ, so the level's means lie in the span of its own runs and of γ times
    those below. Where γ is not at hand it counts as one.
    """
    emulator, count = fitted.emulators[0], len(below.sensor_centre)
    level: FittedLevel = emulator.levels[t]
    model, scales = level.model, emulator.runs.levels[t - 1].scales
    is_plain = model.regression.has_scale and not model.coupling.is_latent and model.runs == len(z)
    if len(scales) != count or not is_plain or model.runs > QUICK_RUNS or np.isnan(z).any():
        return 1.0
    sensors = np.array([*map(Scale.inverse, scales, model.coupling.values.T)]).T
    if not below.scale.room(sensors).min() > 0:
        return 1.0
    w = below.linear(below.scale.forward(sensors) - below.sensor_centre)
    [k], theta = level.few(1).flat
    matrix = model.candidates[k].at_runs(
        model.candidates[k].unpack(theta[:, : model.candidates[k].dim])
    )
    [whitener] = whiten(matrix.packed, np.eye(len(z))[None])[1]
    trend = np.linalg.qr((model.regression.trend @ whitener).T)[0]
    whitener -= whitener @ trend @ trend.T
    w, z = w.T @ whitener, z.T @ whitener
    squares = np.vecdot(w, w)
    return np.vecdot(w, z) / np.where(
        squares > ARITHMETIC_ERROR**2 * squares.max(), squares, np.inf
    )


def _expansion(scale: Scale, centre: Array, rows: Array, sensors: Array, means: Array) -> Expansion:
    """It is exact for any combination of the `rows`, (n, r), but for their least directions.
    `means` are some predictions at the sensors, (m, q)."""
    unit, lengths = standardised(rows)
    basis, at_sensors = span_of(unit), unit[:, sensors].T
    parts = np.array_split(unit, -(-len(sensors) * len(centre) // WORK_DOUBLES), axis=1)
    # A sensor that is constant at this level has no spread to lend.
    idle = 2.0 * (np.linalg.norm(at_sensors, axis=1, keepdims=True) < 1 / 2)
    nearest = np.concatenate([(at_sensors @ each - idle).argmax(axis=0) for each in parts])
    nearest[sensors] = np.arange(len(sensors))
    likeness = np.vecdot(unit.T, at_sensors[nearest]).clip(0)
    likeness[sensors] = 1
    mix = np.linalg.pinv(basis[:, sensors]) / lengths[sensors, None]
    rest = (basis - likeness * basis[:, sensors[nearest]]) * lengths
    gain = likeness * lengths / lengths[sensors[nearest]]
    found = Expansion(scale, centre[sensors], centre, nearest, gain, mix, rest, gain, 0 * gain)
    lost = np.abs(found.linear(rows[:, sensors]) - rows).max(axis=0)
    # The means leave the span a little. A position may be off by as much of that as its sensor is.
    means = means - centre[sensors]
    misfit = rms((means - means @ mix @ basis[:, sensors] * lengths[sensors]).T)
    return replace(found, error=np.hypot(lost, gain * misfit[nearest]))


def _with_stretches(expansion: Expansion, errors: Array, sd: Array) -> Expansion:
    """The spreads follow from joint errors of the sensors, as `_at_probes` gives them."""
    sd = np.where(sd > 0, sd, np.inf)
    scores = errors / sd
    # The few paths with a very large σ must not decide the ratios.
    weights = 1 / np.maximum(rms(scores), ARITHMETIC_ERROR)[..., None] ** 2
    typical = np.maximum((weights * scores**2).sum(axis=(0, 1)), ARITHMETIC_ERROR)
    worst, stretches, count = np.zeros(scores.shape[:2]), [], len(expansion.centre)
    parts = np.array_split(np.arange(count), count * worst.size // WORK_DOUBLES + 1)
    for part in map(expansion.at, parts):
        own = part.linear(errors.reshape(worst.size, -1)).reshape(*worst.shape, -1)
        own = (own / sd[:, part.nearest]) ** 2
        squares = np.tensordot(weights[..., 0], own, 2) / typical[part.nearest]
        worst = np.maximum(worst, (own / np.where(squares > 0, squares, np.inf)).max(axis=2))
        stretches.append(np.sqrt(squares))
    # Both are taken over the paths that come nearest to leaving a band. They are few, so the
    # ratio is taken on the safe side.
    ours, theirs = (
        np.sort(v, axis=None)[-int(2 * NOTABLE * v.size) :]
        for v in (worst, (scores**2).max(axis=2))
    )
    widening = np.sqrt(np.quantile(ours / theirs, 1 - NOTABLE)) if theirs.all() else 1.0
    return replace(expansion, stretch=np.concatenate(stretches), band_stretch=max(widening, 1.0))


def _at_probes(fitted: "FitState", t: int, scale: Scale, count: int) -> tuple[Array, Array, Array]:
    """On the scale: some paths' errors at the sensors (paths, m, q), and their spread and their
    mean, (m, q)."""
    inputs = fitted.runs.inputs
    x = inputs.from_unit(fixed_probes(len(inputs.active), _PROBES))
    chunks = [[*each.up_to(t).chunks(x, spread=True, noise=True)] for each in fitted.emulators]
    found = typical_errors(chunks, [fitted.directions(s) for s in range(t + 1)], len(x))
    by_group = [
        e.runs.for_level(t).in_user_units(v) for e, v in zip(fitted.emulators, found, strict=True)
    ]
    lower, mean, upper, *paths = scale.forward(fitted.gathered(by_group, axis=1).mT[..., :count])
    return np.array(paths) - mean, (upper - lower) / 2, mean
