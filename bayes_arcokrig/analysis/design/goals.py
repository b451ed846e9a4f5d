"""What a run is worth: the form of a goal of `suggest`, and the goal of being surer everywhere."""

from abc import ABC, abstractmethod

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.design.evolution import Score
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.predictive.emulator import Emulator


class Goal(ABC):
    """An acquisition function: what runs would gain, at some candidate inputs and levels."""

    plans: list[PlannedRuns]  # from `prepare`

    @abstractmethod
    def promise(self, x: Array) -> Array:
        """A quick score on a log scale for each point, (m,), to choose the candidates by."""

    def trials(self, box: Box, size: int, promise: Score, rng: np.random.Generator) -> Array:
        """About `size` new inputs to choose among. `promise` includes the risk of failure."""
        return box.from_unit(box.spread(size, rng))

    def runs_for(self, designs: Array) -> Array:
        """Where to run, to learn of each of some points (m, d). As a rule that is the point."""
        return designs

    @abstractmethod
    def prepare(self, x: Array, designs: Array) -> None:
        """Take the points (m, d) as the candidates. They are the `runs_for` the `designs`."""

    def log_gain(self, wanted: Mask) -> Array:
        """The log gain (T, m) from each level, with those that are `wanted` for it (T, T, m). As a
        rule that is the variance that they remove at the `plans`' targets."""
        return log(np.concatenate([each.gains(wanted) for each in self.plans]).sum(axis=0))

    def plan(self, t: int, k: int) -> None:
        """Take level t as run at candidate k."""
        for each in self.plans:
            each.plan(t, k)


class VarianceReduction(Goal):
    """The fall in the top level's variance, averaged over the box and summed over the outputs.

    Places count by their chance of a finished run.
    """

    def __init__(
        self,
        parts: list[tuple[Emulator, Index]],
        box: Box,
        size: int,
        risk: FailureRisk,
        rng: np.random.Generator,
    ) -> None:
        self.parts = parts
        self.targets = box.from_unit(box.spread(size, rng))
        self.chances = np.exp(risk.log_chance(self.targets))
        outputs = [each.runs.in_user_units(each.runs.levels[-1].y.T)[own] for each, own in parts]
        spreads = np.concatenate([y.var(axis=1) for y in outputs])
        self.weights = 1 / np.where(spreads > 0, spreads, np.inf)

    def promise(self, x: Array) -> Array:
        variances = []
        for each, own in self.parts:
            mean, var = each.marginals(x)
            variances.append((var * each.runs.slopes_of_scales(mean) ** 2)[own])
        return log(self.weights @ np.vstack(variances))

    def prepare(self, x: Array, designs: Array) -> None:
        self.plans = [PlannedRuns(each, own, x, self.targets) for each, own in self.parts]
        for planned, (each, own) in zip(self.plans, self.parts, strict=True):
            # A small error on an output's scale is one in y of that scale's slope times as much.
            slopes = each.runs.slopes_of_scales(each.mean(self.targets))[own]
            planned.targets *= (slopes * np.sqrt(self.chances))[..., None, None]

    def log_gain(self, wanted: Mask) -> Array:
        gains = np.concatenate([planned.gains(wanted) for planned in self.plans])
        return log(np.tensordot(self.weights, gains, 1))


def log(values: Array) -> Array:
    """The logarithm, which is −∞ at zero and below."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))
