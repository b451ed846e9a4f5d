"""Which outputs are wrapped angles, and the runs with those unwrapped."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, rms
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.default.judge import CLEAR_NATS
from bayes_arcokrig.default.unwrapping import MOST_TURNS, unwrapped
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.fitting.rough_fit import RoughLevel
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.angles import PERIODS, Circle
from bayes_arcokrig.runs.arrays import span
from bayes_arcokrig.runs.form import limits_of, transforms_of
from bayes_arcokrig.runs.levels import Runs

# These are shares of a turn.
_ROUNDING = 1e-3  # a printed value may pass its range by this, as 3.142 does
_FILLED = 2 / 3  # values that are seen to wrap span at least this
_TEAR = 1 / 3  # a run that the others miss by this may lie on the wrong turn
# Whole turns make any output a little smoother. For an angle they bring the leave-one-out error
_MOST_ERROR, _LEAST_GAIN = 1 / 12, 3  # under this, and cut it by this factor.
_MOST_LEFT = 3.5  # the jump is a whole turn to within this many such errors


@one_thread()
def with_angles(runs: Runs, options: Options) -> Runs:
    """The angles are those that are stated, and under the default model those that clearly show."""
    names, limits = transforms_of(runs, options.transform), limits_of(runs, options.limits)
    together = defaultdict[tuple[str, float, int], list[int]](list)
    for j in runs.axis.positions.argsort().tolist():
        together[names[j], limits[j][1] - limits[j][0], 0 if runs.is_curve else j].append(j)
    for (name, room, _), outputs in together.items():
        if name in PERIODS:
            _check(runs, outputs, name, room)
            runs = _with_angle(runs, outputs, _circle(runs, outputs, name))
        elif name == "auto" and options.is_extended and (circle := _guess(runs, outputs, room)):
            runs = _with_angle(runs, outputs, circle)
    return runs


def _check(runs: Runs, outputs: Sequence[int], unit: str, room: float) -> None:
    """`room` is the distance between the outputs' limits."""
    period, y, output = PERIODS[unit], runs.levels[-1].y[:, outputs], runs.outputs[outputs[0]]
    if span(y.ravel()) > MOST_TURNS * period:
        fault = f"runs from {np.nanmin(y):g} to {np.nanmax(y):g}. Check its unit"
    elif room < (1 - _ROUNDING) * period:
        fault = f"has {option('limits')} less than a turn apart. Leave those out"
    elif runs.curve and runs.curve.interpolated:
        fault = "would have to be interpolated across its jumps. Give every level the same grid"
    else:
        return
    raise DataError(
        f"{output!r} is said to be a wrapped angle in {unit}, but {fault}, or give it unwrapped, "
        f"with {option('transform', 'none')}."
    )


def _overshoot(runs: Runs, outputs: Sequence[int], circle: Circle) -> list[float]:
    """By how many turns each level passes a range, beyond rounding, from the top level down."""
    shares = ((v.y[:, outputs] - circle.cut) / circle.period for v in reversed(runs.levels))
    return [max(np.nanmax(np.abs(v - 1 / 2)) - 1 / 2 - _ROUNDING, 0) for v in shares]


def _circle(runs: Runs, outputs: Sequence[int], unit: str) -> Circle:
    """The range that holds the runs best, of those that start at a multiple of a right angle."""
    circles = (Circle(unit, -k / 4 * PERIODS[unit] + 0.0) for k in (0, 2, 4, 1, 3))
    return min(circles, key=lambda each: _overshoot(runs, outputs, each))


def _guess(runs: Runs, outputs: Sequence[int], room: float) -> Circle | None:
    """Only an output that lies in a usual range, and nearly fills it, costs a search."""
    spans = np.max([span(level.y[:, outputs]) for level in runs.levels], axis=0)
    for unit, period in PERIODS.items():
        filled = np.compress(np.abs(spans / period - 1) < 1 - _FILLED, outputs).tolist()
        is_open = room > (1 - _ROUNDING) * period and not (runs.curve and runs.curve.interpolated)
        if filled and is_open:
            circle = _circle(runs, outputs, unit)
            some = [filled[k] for k in evenly(min(5, len(filled)), len(filled))]
            votes = (_is_angle(unwrapped(runs, [j], period)[j], j, period) for j in some)
            if not _overshoot(runs, outputs, circle)[0] and sum(votes) > len(some) / 2:
                return circle
    return None


def _is_angle(top: RoughLevel, j: int, period: float) -> bool:
    """Whether the lowest level that has been moved is clearly the better for it."""
    for own in top.upward:
        y = own.values[own.rows]
        if np.ptp(turns := np.round(y - own.level.y[own.rows, j] / period)):
            wrapped = own.kriging.fit(y - turns, own.terms)
            # A true step of most of a turn is smoother when unwrapped too, but some of it is left.
            left = own.kriging.fit(y, np.column_stack([own.terms, turns])).coefficients[-1]
            stepped = own.kriging.fit(y - left * turns, own.terms)
            return bool(
                np.ptp(y) > ARITHMETIC_ERROR
                and rms(own.fit.errors) < min(_MOST_ERROR, rms(wrapped.errors) / _LEAST_GAIN)
                and own.fit.log_evidence > wrapped.log_evidence + 3 * CLEAR_NATS
                and abs(left) < _MOST_LEFT * max(rms(stepped.errors), ARITHMETIC_ERROR**0.5)
            )
    return False


def _with_angle(runs: Runs, outputs: list[int], circle: Circle) -> Runs:
    """A curve is followed from the end at which its runs differ least."""
    phases = np.exp(2j * np.pi * runs.levels[0].y[:, [outputs[0], outputs[-1]]] / circle.period)
    order = outputs[:: -1 if np.abs(np.nanmean(phases, axis=0)).argmax() else 1]
    found = unwrapped(runs, order, circle.period)
    _warn_if_torn(found[j := order[-1]], runs.outputs[j])
    values = zip(runs.levels, *(found[j].upward for j in order), strict=True)
    turns = [
        np.round(np.transpose([v.values for v in own]) - level.y[:, order] / circle.period)
        for level, *own in values
    ]
    usual = np.round(np.nanmedian(turns[-1][:, 0]))  # most top-level runs keep their values
    levels = (
        level.moved(order, np.nan_to_num(own - usual) * circle.period, runs.inputs.active)
        for level, own in zip(runs.levels, turns, strict=True)
    )
    angles = {**runs.angles, **{runs.outputs[j]: circle for j in outputs}}
    return replace(runs, levels=tuple(levels), angles=angles)


def _warn_if_torn(top: RoughLevel, output: str) -> None:
    for own in top.upward:
        if np.abs(own.fit.errors).max() > _TEAR:
            warn(
                f"{own.level.label}: the angle {output!r} is not smooth however it is unwrapped, "
                "so predictions may go the wrong way round. If it turns fast, add runs. If it "
                "winds round some point of the inputs, fit its sine and cosine instead."
            )
            return
