"""A level that builds on partner runs that have a stated noise, and not on the fit below it.

A fit averages a stated noise away only where runs are dense. Where they are not, a partner run says
as much about the level below as the fit does. It also holds what the fit could not resolve, and
lets the extensions that read the level below be tried.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.coupling.base import Independent
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise_weights import noise_weights, weighted_variance

# The partners' noise is at most this share of their sd, and so shrinks the scale by at most 4%.
_SLIGHT = 0.2
# A fit is the better guide if it leaves the partners under this share of their stated variance.
_LEFT = 0.5
# A run is faint if its sd is above that slight share of the output's, and so many times the median.
_FAR_NOISIER = 5


@dataclass(frozen=True)
class Partners:
    """Those of a level's runs that are not faint. Repeats below are pooled into one."""

    runs: Index
    rows: Index  # a run below at the input of each
    values: Array
    variances: Array
    are_all: bool  # every run that is not faint has one

    @classmethod
    def of(cls, runs: Runs, t: int) -> "Partners":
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

    @property
    def are_steady(self) -> bool:
        """Whether each run has one of its own, whose stated noise is slight."""
        if not self.are_all or len(set(self.rows)) < len(self.rows):
            return False
        return bool(self.variances.mean() <= _SLIGHT**2 * self.values.var())

    def are_beaten_by(self, mean: Array, variance: Array) -> bool:
        """Whether a fit that predicts them so knows the level below much better than they do."""
        stated = self.variances.mean()
        unresolved = max(np.mean((self.values - mean) ** 2) - stated, 0)
        return bool(variance.mean() + unresolved < _LEFT * stated)


@dataclass(frozen=True, eq=False)
class Noisy(Independent):
    name = "noisy"

    @classmethod
    def of(cls, x: Array, found: Partners, *, is_provisional: bool) -> "Noisy":
        """At a faint run the level below could have any of its values, which hardly matters."""
        w, variances = np.outer([found.values.mean(), found.values.var()], np.ones(len(x)))
        w[found.runs], variances[found.runs] = found.values, found.variances
        return cls(x, w[:, None], True, variances, is_provisional=is_provisional)
