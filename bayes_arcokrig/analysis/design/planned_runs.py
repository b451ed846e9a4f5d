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
        """The variance that each of J sets of levels, `wanted` (J, T, m), would remove from the top
        level, (p, J, m): on average over the targets, or `local` to the candidate."""
        within = np.einsum("psmtm->pstm", self.joint)
        cross = within[:, -1:] if local else self.targets
        squares = np.einsum("prsm,prtm->pstm", cross, cross) / cross.shape[1]
        return np.stack([self._gain(each, within.copy(), squares.copy()) for each in wanted], 1)

    def _gain(self, wanted: Mask, within: Array, squares: Array) -> Array:
        """Each level in turn is run, and what it explains is swept out of both arrays."""
        total = np.zeros(self.mean.shape)
        for t in np.flatnonzero(wanted.any(axis=1)):
            variance = within[:, t, t] + self.noise[:, t, None]
            useful = wanted[t] & (variance > self.floor[:, t])
            precision = useful / np.where(useful, variance, 1)
            total += squares[:, t, t].clip(0) * precision
            weights = (within[:, t] * precision[:, None])[:, None]
            for array in (within, squares, squares.swapaxes(1, 2)):
                array -= array[:, :, t, None] * weights
        return total

    def plan(self, t: int, k: int) -> None:
        """Take level t as run at candidate k."""
        for joint, targets, noise, floor in zip(
            self.joint, self.targets, self.noise, self.floor, strict=True
        ):
            if (variance := joint[t, k, t, k] + noise[t]) > floor[t, k]:
                weights = joint[t, k] / variance
                for array in (joint, targets):
                    array -= np.multiply.outer(array[..., t, k], weights)
