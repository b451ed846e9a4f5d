"""The posterior covariance between all levels, averaged over the draws."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.coupling.base import Below
from bayes_arcokrig.predictive.emulator import Emulator


@dataclass(frozen=True)
class AcrossLevels:
    """For p outputs, T levels at m points, and the top level at r other points. It has no noise."""

    mean: Array  # the top level's at the m points, (p, m)
    joint: Array  # (p, T, m, T, m)
    with_others: Array  # (p, r, T, m)


def across_levels(emulator: Emulator, outputs: Index, x: Array, others: Array) -> AcrossLevels:
    m, r, p, count = len(x), len(others), len(outputs), len(emulator.levels)
    uncertain = [level.model.coupling.correlated_at for level in emulator.levels]
    points = np.vstack([x, others, *uncertain])
    mean = np.zeros((len(emulator.runs.outputs), len(points)))
    own = np.zeros((*mean.shape, len(points)))
    cross = np.empty((p, len(points), 0))  # of the level in hand with each level so far at x
    joint, start = np.empty((p, count, m, count, m)), m + r
    for t, level in enumerate(emulator.levels):
        runs = slice(start, start := start + len(uncertain[t]))
        sites = level.model.sites(points, Below(mean, own[0, runs]))
        if t:
            slope, through_runs = level.response(sites)
            cross = slope[outputs, :, None] * cross - through_runs @ cross[:, runs]
        moments = level.moments(sites, sites, own, noise=False)
        mean, own = moments.mean, moments.covariance
        cross = np.dstack([cross, own[outputs, :, :m]])
        block = cross[:, :m].reshape(p, m, t + 1, m)
        joint[:, t, :, : t + 1] = block
        joint[:, : t + 1, :, t] = block.transpose(0, 2, 3, 1)
    with_others = cross[:, m : m + r].reshape(p, r, count, m).copy()
    move, error = emulator.smearing_at(points[: m + r])[:, outputs]
    joint[:, -1, :, -1] += error[:, :m, None] * error[:, None, :m]
    with_others[:, :, -1] += error[:, m:, None] * error[:, None, :m]
    return AcrossLevels(mean[outputs, :m] + move[:, :m], joint, with_others)
