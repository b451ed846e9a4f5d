"""What runs that are not yet made would tell about the top level.

All levels at all points are summarised by their joint posterior covariance, averaged over the
draws. A planned run updates it linearly, which does not need the run's result.
"""

import numpy as np

from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array, Index, Mask
from bayes_arcokrig.predictive.across_levels import across_levels
from bayes_arcokrig.predictive.emulator import Emulator


class PlannedRuns:
    """For p outputs: runs of T levels at m inputs on offer, and the top level at r targets."""

    def __init__(self, emulator: Emulator, outputs: Index, x: Array, targets: Array) -> None:
        now = across_levels(emulator, outputs, x, targets)
        self.mean, self.joint, self.targets = now.mean, now.joint, now.with_others
        # A planned run has no stated noise yet, so it gets the median of its level's.
        self.noise = np.column_stack([s.mixture.noise_variance()[outputs] for s in emulator.levels])
        self.floor = SOLVER_ERROR * np.einsum("ptmtm->ptm", self.joint).clip(0)

    @property
    def variance(self) -> Array:
        """The top level's at the candidates, (p, m)."""
        return self.joint[:, -1, :, -1].diagonal(0, 1, 2).clip(0)

    def gains(self, wanted: Mask, *, local: bool = False) -> Array:
        """The variance that running the `wanted` (T, m) levels up to each one would remove from
        the top level, (p, T, m): on average over the targets, or `local` to the candidate."""
        within = np.einsum("psmtm->pstm", self.joint).copy()
        cross = within[:, -1:].copy() if local else self.targets.copy()
        gains = np.empty(self.floor.shape)
        for t in range(len(wanted)):
            variance = within[:, t, t] + self.noise[:, t, None]
            useful = wanted[t] & (variance > self.floor[:, t])
            precision = useful / np.where(useful, variance, 1)
            gains[:, t] = (cross[:, :, t] ** 2).mean(axis=1) * precision
            weights = (within[:, t, t + 1 :] * precision[:, None])[:, None]
            for array in (cross, within):
                array[:, :, t + 1 :] -= array[:, :, t, None] * weights
        return gains.cumsum(axis=1)

    def plan(self, t: int, k: int) -> None:
        """Take level t as run at candidate k."""
        for joint, targets, noise, floor in zip(
            self.joint, self.targets, self.noise, self.floor, strict=True
        ):
            if (variance := joint[t, k, t, k] + noise[t]) > floor[t, k]:
                weights = joint[t, k] / variance
                for array in (joint, targets):
                    array -= np.multiply.outer(array[..., t, k], weights)
