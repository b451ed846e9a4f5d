"""What runs that are not yet made would tell about the top level.

All levels at all points are summarised by their joint posterior covariance, averaged over the
draws. A planned run updates it linearly, which does not need the run's result.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import solve_triangular

from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.predictive.emulator import Emulator, Stage
from bayes_arcokrig.predictive.kriging import Below, Sites
from bayes_arcokrig.predictive.process import Process
from bayes_arcokrig.sampling.run import Chains

# A variance that has fallen below this share of what it was is rounding error.
_RESOLVED = 1e-10


@dataclass(frozen=True, eq=False)
class _Finite(LevelModel):
    """A level with ν raised to 3 if it is less, so that its variance exists and can be compared."""

    @property
    def dof(self) -> float:
        return max(super().dof, 3)


def lightened(emulator: Emulator, draws: int) -> Emulator:
    """The emulator with at most this many draws at each level, and with finite variances."""
    stages = []
    for stage in emulator.stages:
        candidate, theta = stage.thinned
        count = min(draws, len(theta))
        keep = ((np.arange(count) + 0.5) * len(theta) / count).astype(int)
        model = stage.model
        if model.dof <= 2:
            model = _Finite(*(getattr(model, field.name) for field in fields(model)))
        stages.append(Stage(model, Chains(candidate[None, keep], theta[None, keep])))
    return Emulator(emulator.runs, tuple(stages))


class Outlook:
    """For p outputs: runs of T levels at m candidates, and the top level at r targets."""

    def __init__(self, emulator: Emulator, outputs: Index, x: Array, targets: Array) -> None:
        m, count, r = len(x), len(emulator.stages), len(targets)
        unpartnered = [stage.model.level.x for stage in emulator.stages if stage.model.latent]
        points = np.vstack([x, targets, *unpartnered])
        mean = np.zeros((len(emulator.runs.outputs), len(points)))
        own = np.zeros((*mean.shape, len(points)))
        # Of the level in hand at all points with each level so far at the candidates.
        cross = np.empty((len(outputs), len(points), 0))
        self.joint = np.empty((len(outputs), count, m, count, m))
        self.noise = np.zeros((len(outputs), count))
        start = m + r
        for t, stage in enumerate(emulator.stages):
            runs = np.arange(start, start + stage.model.pairs.n * bool(stage.model.latent))
            start += len(runs)
            order = np.r_[: len(points), runs]
            below = Below(mean, own[0][np.ix_(order, order)] if len(runs) else None)
            if t:
                slope, through_runs = _response(stage.process, points, below)
                cross = slope[outputs, :, None] * cross - through_runs @ cross[:, runs]
            mean, own = stage.process.moments(points, below, own, False)
            cross = np.dstack([cross, own[outputs, :, :m]])
            block = cross[:, :m].reshape(len(outputs), m, t + 1, m)
            self.joint[:, t, :, : t + 1] = block
            self.joint[:, : t + 1, :, t] = block.transpose(0, 2, 3, 1)
            self.noise[:, t] = _noise(stage.process)[outputs]
        self.mean = mean[outputs, :m]
        self.targets = cross[:, m : m + r].reshape(len(outputs), r, count, m).copy()
        self.floor = _RESOLVED * np.einsum("ptmtm->ptm", self.joint).clip(0)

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


def _response(process: Process, x: Array, below: Below) -> tuple[Array, Array]:
    """How an error e of the level below moves this one: slope · e(x) − through_runs @ e(runs).

    They are (p, m) and (m, n), with n = 0 when the level below is known at the runs.
    """
    model = process.model
    slope, through_runs = np.zeros_like(below.mean), np.zeros((len(x), 0))
    if model.latent:
        through_runs = np.zeros((len(x), model.pairs.n))
    for block in process.krige(Sites(model, x, below), model.pairs.n):
        slope += block.slope.sum(axis=0)
        if model.latent:
            parts = zip(block.factors.upper, block.white_weights, block.run_gammas, strict=True)
            for upper, white, gammas in parts:
                through_runs += solve_triangular(upper, white).T * gammas
    return slope / process.size, through_runs / process.size


def _noise(process: Process) -> Array:
    """The variance between repeats of a run, (p,)."""
    model = process.model
    total = sum(factors.nugget @ factors.scale2 for factors in process.factors) / process.size
    return model.options.noisy * total * model.regression.spread**2 / (1 - 2 / model.dof)
