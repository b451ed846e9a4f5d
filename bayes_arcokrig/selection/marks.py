"""How well some screened levels explain each output, in terms that compare between scales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_arcokrig._nets import sobol
from bayes_arcokrig._types import Array
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.guess import likeliest
from bayes_arcokrig.selection.screening import Screened
from bayes_arcokrig.selection.trial import Trial

# A residual counts as no less than this share of the outputs, so that two exact fits tie.
_LEAST_RESIDUAL = 1e-13
# And an interval score as no less than this share of their sd.
_LEAST_SCORE = 1e-6
# Intervals are looked at in so many places of the box.
_PROBES = 64
_TAIL = 0.025


class Marks(NamedTuple):
    """By output, (p,), and in the user's units."""

    log_evidence: Array  # up to a constant that all scales share
    score: Array  # the interval score of runs that are left out, over their sd, summed over levels
    reach: Array  # the mean length of the intervals over the box, in the same way

    @classmethod
    def of(cls, levels: Sequence[Screened], scales: Sequence[Scale]) -> "Marks":
        """From the levels of one group of outputs, lowest first."""
        total, below = np.zeros((3, len(scales))), None
        for screened in levels:
            model = screened.model
            y = model.level.source.y[model.level.numbers[np.unique(model.level.rows, True)[1]]]
            trial = Trial.at_mode(model, screened.guesses)
            total[0] += log_evidence(screened, scales, y)
            if trial is None or model.dof < 3:
                continue
            sd = np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), np.inf)
            lower, upper = _interval(trial.left_out(), model.dof - 1, scales)
            misses = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
            total[1] += _mean(upper - lower + misses / _TAIL) / sd
            probes = sobol(len(model.inputs.active), _PROBES, np.random.default_rng(0))
            found = trial.predict(model.inputs.from_unit(probes), below)
            total[2] += _mean(np.ptp(_interval(found, model.dof, scales), axis=0)) / sd
            below = found[0]
        return cls(total[0], np.maximum(total[1], _LEAST_SCORE), total[2])


def log_evidence(screened: Screened, scales: Sequence[Scale], y: Array) -> Array:
    """A level's density is that of its unit residual from an orthonormal X. Unlike X itself, whose
    column for the level below has units, that gives the same verdict in any units.

    Outputs that share their ranges share all of it but the sizes of their residuals.
    """
    model, varies = screened.model, np.ptp(y, axis=0) > 0
    y, dof = y[model.counted], len(model.counted) - model.regression.q
    # Box and Cox's rule: over the geometric mean of the Jacobian, a scale has the output's units.
    units = np.array(
        [np.exp(-np.log(s.stretch(v)).mean()) for s, v in zip(scales, y.T, strict=True)]
    )
    least = _LEAST_RESIDUAL * np.linalg.norm(y, axis=0)
    sizes = np.where(varies, np.maximum(model.regression.spread * units, least), 1)
    shape = 0.0 if model.exact else screened.log_evidence / model.powers.sum()
    return np.where(varies, shape + _own_misfit(screened, dof) - dof * np.log(sizes), 0.0)


def _own_misfit(screened: Screened, dof: int) -> Array:
    """What each output's log likelihood has over the mean of all, at their shared mode."""
    model, live = screened.model, screened.model.powers > 0
    (k, mode), result = likeliest(screened.guesses), np.zeros(len(live))
    if live.sum() > 1 and mode is not None:
        solver = replace(model.solver(k), cross_validates=False)
        logs = np.log(solver.at(mode[None]).estimates().scale2[0, live])
        result[live] = -dof / 2 * (logs - logs.mean())
    return result


def _interval(found: Array, dof: float, scales: Sequence[Scale]) -> Array:
    """From locations and scales (2, m, p) to the ends in the user's units, (2, m, p)."""
    half = special.stdtrit(min(dof, 1e9), 1 - _TAIL) * found[1]
    with np.errstate(invalid="ignore"):
        ends = np.array([found[0] - half, found[0] + half])
    return np.dstack([scale.inverse(ends[..., j]) for j, scale in enumerate(scales)])


def _mean(values: Array) -> Array:
    """Over the points where it exists."""
    return np.ma.masked_invalid(values).mean(axis=0).filled(0.0)
