"""When a level builds on partner runs that have a stated noise, and not on the fit below it.

A fit averages a stated noise away only where runs are dense. Where they are not, a partner run says
as much about the level below as the fit does. It also holds what the fit could not resolve, and
lets the extensions that read the level below be tried.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.posterior.options import LevelOptions
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise_weights import noise_weights, weighted_variance

# The partners' noise is at most this share of their sd, and so shrinks the scale by at most 4%.
_SLIGHT = 0.2
# A fit is the better guide if it leaves the partners under this share of their stated variance.
_LEFT = 0.5
# A run is faint if its sd is above that slight share of the output's, and so many times the median.
_FAR_NOISIER = 5


@dataclass(frozen=True)
class _Partners:
    """Those of a level's runs that are not faint. Repeats below are pooled into one."""

    runs: Index
    rows: Index  # a run below at the input of each
    values: Array
    variances: Array
    are_all: bool  # every run that is not faint has one

    @classmethod
    def of(cls, runs: Runs, t: int) -> "_Partners":
        below, level, active = runs.levels[t - 1], runs.levels[t], runs.inputs.active
        assert below.sd is not None
        clear, y, stated = np.arange(len(level.x)), below.y[:, 0], below.sd[:, 0] ** 2
        if level.sd is not None and runs.weighs_noise:
            own, sd = level.y[:, 0], level.sd[:, 0]
            slight = _SLIGHT * weighted_variance(own, noise_weights(own, sd)) ** 0.5
            clear = np.flatnonzero(sd <= max(slight, _FAR_NOISIER * np.median(sd)))
        group, least = below.find(below.x, active), np.full(len(y), np.inf)
        np.minimum.at(least, group, stated)
        shares = np.where(stated > least[group], least[group] / np.where(stated, stated, 1), 1)
        rows = below.find(level.x[clear], active)
        are_all, clear, rows = bool(rows.min() >= 0), clear[rows >= 0], rows[rows >= 0]
        total, weighed = (np.bincount(group, v, len(y))[rows] for v in (shares, shares * y))
        return cls(clear, rows, weighed / total, least[rows] / total, are_all)


def has_steady_partners(runs: Runs, t: int) -> bool:
    """Whether each run of a level has a partner of its own, whose stated noise is slight."""
    if runs.levels[t - 1].sd is None:
        return False
    found = _Partners.of(runs, t)
    if not found.are_all or len(set(found.rows)) < len(found.rows):
        return False
    return bool(found.variances.mean() <= _SLIGHT**2 * found.values.var())


def model_on_partners(runs: Runs, t: int, options: LevelOptions) -> LevelModel:
    """At a faint run the level below could have any of its values, which hardly matters there."""
    level, found = runs.levels[t], _Partners.of(runs, t)
    w, variance = np.outer([found.values.mean(), found.values.var()], np.ones(len(level.x)))
    w[found.runs], variance[found.runs] = found.values, found.variances
    return level_model(level, runs.inputs, options, w[:, None], variance, on_partners=True)


def fit_beats_partners(lower: Emulator) -> bool:
    """Whether it knows its top level, at the runs of the next, much better than the runs do."""
    found = _Partners.of(lower.runs, len(lower.stages))
    stated = found.variances.mean()
    [mean], [variance] = lower.marginals(lower.top.model.level.x[found.rows])
    unresolved = max(np.mean((found.values - mean) ** 2) - stated, 0)
    return bool(variance.mean() + unresolved < _LEFT * stated)
