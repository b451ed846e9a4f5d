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
    top = emulator.response(x, smooth=False)
    elsewhere = emulator.response(others, smooth=False) if len(others) else None
    levels = [
        seen if seen.sites.rough else emulator.up_to(t).walk(x, smooth=False)[-1]
        for t, seen in enumerate(top.alone.levels)
    ]
    joint = np.empty((len(outputs), len(levels), len(x), len(levels), len(x)))
    with_others = np.empty((len(outputs), len(others), len(levels), len(x)))
    for t, here in enumerate(levels):
        if elsewhere:
            with_others[:, :, t] = elsewhere.covariance(here)[outputs]
        for s, lower in enumerate(levels[: t + 1]):
            block = here.covariance(lower)[outputs]
            joint[:, t, :, s], joint[:, s, :, t] = block, block.mT
    return LevelCovariances(top.mean[outputs], joint, with_others)
