"""A level that builds on partner runs that have a stated noise, and not on the fit below it."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.coupling.base import IndependentErrors
from bayes_arcokrig.runs.levels import Runs


def pooled_partners(runs: Runs, t: int) -> tuple[Index, Array, Array]:
    """For each run of level t, a run below at its input or −1. For those that have one, the
    precision-weighted mean of all the runs below at that input, and its variance."""
    below, active = runs.levels[t - 1], runs.inputs.active
    y, stated = below.y[:, 0], np.zeros(len(below.x)) if below.sd is None else below.sd[:, 0] ** 2
    group, least = below.find(below.x, active), np.full(len(y), np.inf)
    np.minimum.at(least, group, stated)
    # Relative precisions, so that an exact run takes all the weight without a division by zero.
    shares = np.where(stated > least[group], least[group] / np.where(stated, stated, 1), 1)
    rows = below.find(runs.levels[t].x, active)
    total, weighted = (np.bincount(group, v, len(y))[rows[rows >= 0]] for v in (shares, shares * y))
    return rows, weighted / total, least[rows[rows >= 0]] / total


@dataclass(frozen=True, eq=False)
class NoisyPartners(IndependentErrors):
    name = "noisy"

    @classmethod
    def of(cls, runs: Runs, t: int) -> "NoisyPartners":
        """At a run with no partner, the level below could have any of its values."""
        rows, values, variances = pooled_partners(runs, t)
        w, errors = np.outer([values.mean(), values.var()], np.ones(len(rows)))
        w[rows >= 0], errors[rows >= 0] = values, variances
        return cls(runs.levels[t].x, w[:, None], True, errors)
