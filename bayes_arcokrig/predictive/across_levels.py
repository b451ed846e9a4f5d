"""The posterior covariance between all levels, averaged over the draws."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.predictive.emulator import Emulator


@dataclass(frozen=True)
class LevelCovariances:
    """For p outputs, T levels at m points, and the top level at r other points. It has no noise."""

    mean: Array  # the top level's at the m points, (p, m)
    joint: Array  # (p, T, m, T, m)
    with_others: Array  # (p, r, T, m)


def across_levels(emulator: Emulator, outputs: Index, x: Array, others: Array) -> LevelCovariances:
    m, r, p, count = len(x), len(others), len(outputs), len(emulator.levels)
    top = emulator.response(np.vstack([x, others, emulator.uncertain_runs]), smooth=False)
    own = np.zeros((1, 1, 1))  # the covariance of the level in hand at all points with itself at x
    cross = np.empty((p, len(top.x), 0))  # and with each level so far at x
    joint, start, at_x = np.empty((p, count, m, count, m)), m + r, top.at(np.arange(m))
    pairs = zip((*top.below, top), (*at_x.below, emulator.smeared(at_x)), strict=True)
    for t, (everywhere, here) in enumerate(pairs):
        runs = slice(start, start := start + len(here.level.model.coupling.correlated_at))
        if t:
            slope, through_runs = everywhere.response_to_errors()
            cross = slope[outputs, :, None] * cross - through_runs @ cross[:, runs]
        own = everywhere.covariance_given(here, own)
        cross = np.dstack([cross, own[outputs]])
        block = cross[:, :m].reshape(p, m, t + 1, m)
        joint[:, t, :, : t + 1] = block
        joint[:, : t + 1, :, t] = block.transpose(0, 2, 3, 1)
    with_others = cross[:, m : m + r].reshape(p, r, count, m).copy()
    return LevelCovariances(top.mean[outputs, :m], joint, with_others)
