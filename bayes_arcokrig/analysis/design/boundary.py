"""What a run is worth for telling where an output passes a threshold."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.design.evolution import Score
from bayes_arcokrig.analysis.design.goals import Goal
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.joint import RandomInputs
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.analysis.propagation.importance import ImportanceSampler, by_priority
from bayes_arcokrig.predictive.emulator import Emulator

# A point is in doubt as if its sd were this many times as large, since a part of the boundary that
# no run has come near is where a model is most often too sure.
_SD_INFLATION = 1.5
_EDGE_SHARE = 0.02  # of the rarer side counts as in doubt along its edge, however sure the model is
_OFFERED_SHARE = 0.995  # runs are on offer at the points that hold this share of the doubt
_MIN_CHOICE = 4  # and at no fewer points than these for each run


class BoundaryRefinement(Goal):
    """The share of the variance that a run would remove, averaged over the probability that is
    still in doubt: the inputs' density times the chance of being on the wrong side."""

    def __init__(
        self,
        parts: list[tuple[Emulator, Index]],
        function: OutputFunction | None,
        event: Event,
        inputs: RandomInputs,
        size: int,
        runs: int,
        risk: FailureRisk,
        rng: np.random.Generator,
    ) -> None:
        """`event` is of the `function`, or else on the scale of the one output in `parts`. Up to
        `size` `places` are offered for the `runs`."""
        self._parts, (emulator, output) = parts, parts[0]
        sampler = ImportanceSampler(function or emulator, 0 if function else output[0], inputs)
        glance = sampler.glance(rng)
        rarer = event.opposite() if glance.share(event) > 0.5 else event
        sample = sampler.toward(lambda _: rarer, rng, rough=True)
        margin, sd = rarer.margin(sample.mean), _SD_INFLATION * sample.sd
        # The probability of the rarer side, with all that is in doubt.
        self.reach = float(sample.weights @ special.ndtr(rarer.standard_margin(sample.mean, sd)))
        if (inside := (margin > 0) & (sample.weights > 0)).any():
            weights = sample.weights[inside]
            edge = np.quantile(margin[inside], _EDGE_SHARE, weights=weights, method="inverted_cdf")
            sd = np.maximum(sd, edge)
        z = np.abs(rarer.standard_margin(sample.mean, sd))
        # Where nothing is in doubt, the second term still ranks points by their nearness.
        doubt = special.ndtr(-z) + np.finfo(float).eps / (1 + z) ** 2
        mass = sample.weights * doubt * (sample.sd > 0)
        mass = np.maximum(mass, np.finfo(float).tiny)
        rows, weights = by_priority(mass, size, rng)
        self._targets = sample.x[rows]
        weights = weights / weights.sum() * np.exp(risk.log_chance(self._targets))
        variance = sample.sd[rows] ** 2
        if function:
            variance = np.vstack([v.marginals(self._targets)[1, own] for v, own in parts]).sum(0)
        self._loadings = np.sqrt(weights / np.where(variance > 0, variance, np.inf))
        order = np.argsort(-mass, kind="stable")
        count = mass[order].cumsum().searchsorted(_OFFERED_SHARE * mass.sum())
        rows = order[: max(count, _MIN_CHOICE * runs)]
        # The square root spreads the offers more widely than the doubt is.
        self.places = sample.x[rows[by_priority(np.sqrt(mass[rows]), size, rng)[0]]]

    def promise(self, x: Array) -> Array:
        inputs = self._parts[0][0].runs.inputs
        return -KDTree(inputs.standardise(self._targets)).query(inputs.standardise(x))[0]

    def trials(self, box: Box, size: int, promise: Score, rng: np.random.Generator) -> Array:
        return self.places

    def prepare(self, x: Array, designs: Array) -> None:
        self.plans = [PlannedRuns(each, own, x, self._targets) for each, own in self._parts]
        for planned in self.plans:
            planned.targets *= self._loadings[:, None, None]
