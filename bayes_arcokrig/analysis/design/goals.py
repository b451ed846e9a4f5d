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
# The best mean in a box with no run is sought at so many points.
_PROBES = 256
# Candidates have at least this share of the runs' sd, so that sure losses still rank.
_LEAST_SD = 1e-12
# Beyond this |z|, the formula of an improvement cancels, and its limit has six digits.
_FAR = 2e3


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
    """The expected improvement of sign · y on the best that is allowed, times the share of the top
    level's variance at that input which the run would remove. It is on the output's scale."""

    peaked = True

    def __init__(
        self, emulator: Emulator, output: Index, box: Box, sign: int, candidates: Array | None
    ) -> None:
        self.emulator, self.output, self.sign = emulator, output, sign
        (x, y), active = emulator.runs.levels[-1].with_spare, emulator.runs.inputs.active
        self.least_sd = 0.0 if candidates is None else _LEAST_SD * y[:, output[0]].std()
        order = np.argsort(sign * y[:, output[0]], kind="stable")
        # Predictions, since the best of some noisy runs owes part of that to luck.
        self.best = self._best_mean(x[order[box.holds(x[order], active)][:_MOST_LEADERS]])
        if candidates is not None:
            # A run that is better than any candidate could be is no rival to them.
            on_offer = self._best_mean(candidates)
            self.best = on_offer if np.isinf(self.best) else max(self.best, on_offer)
        elif np.isinf(self.best):
            self.best = self._best_mean(box.from_unit(sobol(len(box.free), _PROBES)))

    def _best_mean(self, x: Array) -> float:
        means = (
            layers[-1].mean[self.output[0]] for layers in self.emulator.chunks(x, False, False)
        )
        return min((float((self.sign * mean).min()) for mean in means), default=np.inf)

    def promise(self, x: Array) -> Array:
        mean, var = self.emulator.marginals(x)[:, self.output[0]]
        return log_improvement(self.best - self.sign * mean, np.sqrt(var).clip(self.least_sd))

    def prepare(self, x: Array) -> None:
        self.planned = PlannedRuns(self.emulator, self.output, x, x[:0])
        self.mean = self.sign * self.planned.mean[0]

    def log_gain(self, wanted: Mask) -> Array:
        var, gains = self.planned.variance[0], self.planned.gains(wanted, local=True)[0]
        share = np.minimum(gains / np.where(var > 0, var, np.inf), 1)
        lead, sd = self.best - self.mean, np.sqrt(var).clip(self.least_sd)
        # A result that is certain still has to be run, and no cheaper run can add to it.
        certain = (sd <= _CERTAIN * lead) | (sd == self.least_sd)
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
    z = np.abs(lead) / np.where(sd > 0, sd, np.inf)
    # E max(±z + Z, 0) = max(±z, 0) + φ(z) (1 − z Φ(−z) / φ(z)), whose last factor tends to 1/z².
    mills = np.sqrt(np.pi / 2) * special.erfcx(z / np.sqrt(2))
    factor = np.where(z < _FAR, 1 - z * mills, np.maximum(z, _FAR) ** -2.0)
    tail = _log(factor) - (z * z + np.log(2 * np.pi)) / 2
    return np.logaddexp(_log(lead), _log(sd) + tail)


def _log(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))
