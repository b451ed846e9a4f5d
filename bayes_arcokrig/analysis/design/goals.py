"""What a run is worth, for each goal of `suggest`."""

from typing import Protocol

import numpy as np
from scipy import special

from bayes_arcokrig._nets import sobol
from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.analysis.box import Box
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.design.risk import Risk
from bayes_arcokrig.predictive.emulator import Emulator

# An improvement is certain when its standard deviation is at most this share of it.
_CERTAIN = 0.01
# A gain counts times this power of the chance that the run finishes. The first power would do for
# a gain that was real, but the model knows least, and so promises most, just where runs fail.
_WARINESS = 10
# The best run is sought among so many with the best results.
_MOST_LEADERS = 1000


class Goal(Protocol):
    peaked: bool  # the gain has narrow peaks, which a search must close in on

    def promise(self, x: Array) -> Array:
        """A quick score on a log scale for each point, (m,), to choose the candidates by."""

    def prepare(self, x: Array) -> None:
        """Take these as the candidates."""

    def log_gain(self, wanted: Mask) -> Array:
        """Of running the `wanted` levels up to each one, at each candidate: (T, m)."""

    def plan(self, t: int, k: int) -> None:
        """Take level t as run at candidate k."""


class Accuracy:
    """The fall in the top level's variance, averaged over the box and summed over the outputs.

    Places count by their chance of a finished run.
    """

    peaked = False

    def __init__(
        self,
        parts: list[tuple[Emulator, Index]],
        box: Box,
        size: int,
        risk: Risk,
        rng: np.random.Generator,
    ) -> None:
        self.parts = parts
        self.targets = box.from_unit(sobol(len(box.free), size, rng))
        self.chances = np.exp(risk.log_chance(self.targets))
        outputs = [each.runs.in_user_units(each.runs.levels[-1].y.T)[own] for each, own in parts]
        spreads = np.concatenate([y.var(axis=1) for y in outputs])
        self.weights = 1 / np.where(spreads > 0, spreads, np.inf)

    def promise(self, x: Array) -> Array:
        variances = []
        for each, own in self.parts:
            mean, var = each.marginals(x)
            variances.append((var * each.runs.slopes_of_scales(mean) ** 2)[own])
        return _log(self.weights @ np.vstack(variances))

    def prepare(self, x: Array) -> None:
        self.plans = [PlannedRuns(each, own, x, self.targets) for each, own in self.parts]
        for planned, (each, own) in zip(self.plans, self.parts, strict=True):
            # A small error on an output's scale is one in y of that scale's slope times as much.
            slopes = each.runs.slopes_of_scales(each.mean(self.targets))[own]
            planned.targets *= (slopes * np.sqrt(self.chances))[..., None, None]

    def log_gain(self, wanted: Mask) -> Array:
        gains = np.concatenate([planned.gains(wanted) for planned in self.plans])
        return _log(np.tensordot(self.weights, gains, 1))

    def plan(self, t: int, k: int) -> None:
        for planned in self.plans:
            planned.plan(t, k)


class Optimum:
    """The expected improvement of sign · y on the best top-level run, times the share of the top
    level's variance at that input which the run would remove."""

    peaked = True

    def __init__(self, emulator: Emulator, output: Index, box: Box, sign: int) -> None:
        self.emulator, self.output, self.sign = emulator, output, sign
        x, y = emulator.runs.levels[-1].with_spare
        order = np.argsort(sign * y[:, output[0]], kind="stable")
        leaders = order[box.holds(x[order], emulator.runs.inputs.active)][:_MOST_LEADERS]
        # Predictions, since the best of some noisy runs owes part of that to luck.
        values = sign * emulator.marginals(x[leaders])[0, output[0]] if len(leaders) else []
        self.best = np.min(values, initial=np.inf)

    def promise(self, x: Array) -> Array:
        mean, var = self.emulator.marginals(x)[:, self.output[0]]
        if np.isinf(self.best):  # with no run to beat, beat a typical input
            self.best = np.median(self.sign * mean)
        return log_improvement(self.best - self.sign * mean, np.sqrt(var))

    def prepare(self, x: Array) -> None:
        self.planned = PlannedRuns(self.emulator, self.output, x, x[:0])
        self.mean = self.sign * self.planned.mean[0]
        self.best = np.median(self.mean) if np.isinf(self.best) else self.best

    def log_gain(self, wanted: Mask) -> Array:
        var, gains = self.planned.variance[0], self.planned.gains(wanted, local=True)[0]
        share = np.minimum(gains / np.where(var > 0, var, np.inf), 1)
        lead, sd = self.best - self.mean, np.sqrt(var)
        # An improvement that is certain still has to be run, and no cheaper run can add to it.
        certain = sd <= _CERTAIN * np.maximum(lead, 0)
        share[:-1, certain], share[-1, certain] = 0, 1
        return log_improvement(lead, sd) + _log(share)

    def plan(self, t: int, k: int) -> None:
        self.planned.plan(t, k)
        if t == len(self.emulator.stages) - 1:
            self.best = min(self.best, self.mean[k])


class Wary:
    """Another goal, less keen on runs that may fail."""

    def __init__(self, goal: Goal, risk: Risk) -> None:
        self.goal, self.risk, self.peaked = goal, risk, goal.peaked

    def promise(self, x: Array) -> Array:
        return self.goal.promise(x) + _WARINESS * self.risk.log_chance(x)

    def prepare(self, x: Array) -> None:
        self.goal.prepare(x)
        self.penalty = -_WARINESS * self.risk.log_chance(x)

    def log_gain(self, wanted: Mask) -> Array:
        return self.goal.log_gain(wanted) - self.penalty

    def plan(self, t: int, k: int) -> None:
        self.goal.plan(t, k)


def log_improvement(lead: Array, sd: Array) -> Array:
    """log E max(lead + sd · Z, 0) for a standard normal Z. It does not underflow."""
    z = np.clip(lead / np.where(sd > 0, sd, np.inf), -1e6, 1e6)
    # E max(z + Z, 0) = max(z, 0) + φ(z) (1 − |z| Φ(−|z|) / φ(z)).
    mills = np.sqrt(np.pi / 2) * special.erfcx(np.abs(z) / np.sqrt(2))
    tail = _log(1 - np.abs(z) * mills) - (z * z + np.log(2 * np.pi)) / 2
    return np.logaddexp(_log(lead), _log(sd) + tail)


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))
