"""What a run is worth for telling where an output passes a threshold."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.design.climbing import Score
from bayes_arcokrig.analysis.design.goals import Goal, log
from bayes_arcokrig.analysis.design.planned_runs import PlannedRuns
from bayes_arcokrig.analysis.design.risk import Risk
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.joint import RandomInputs
from bayes_arcokrig.analysis.propagation.importance import ImportanceSampler, by_priority
from bayes_arcokrig.predictive.emulator import Emulator

_BATCHES = 4  # of the survey
# A place is in doubt as if its sd were so many times as large, since a part of the boundary that
# no run has come near is where a model is most often too sure.
_CAUTION = 1.5
# Where nothing is in doubt, the places nearest to the threshold have up to this doubt.
_LAST_DOUBT = 1e-12
# However sure the model is, this share of the rarer side counts as in doubt, along its edge.
_EDGE = 0.02
_MATTERS = 0.995  # runs are on offer at the places that have this share of the doubt
_WIDER = 0.5  # they are spread more widely than it is, by this power


class Boundary(Goal):
    """The share of the variance that a run would remove, averaged over the probability that is
    still in doubt: the inputs' density times the chance of being on the wrong side."""

    def __init__(
        self,
        emulator: Emulator,
        output: Index,
        event: Event,
        inputs: RandomInputs,
        size: int,
        fewest: int,
        risk: Risk,
        rng: np.random.Generator,
    ) -> None:
        """`event` is on the output's scale. It offers from `fewest` to `size` `places`."""
        self._emulator, self._output = emulator, output
        surveyor = ImportanceSampler(emulator, output[0], inputs)
        glance = surveyor.glance(rng)
        rarer = event.opposite() if glance.share(event) > 0.5 else event
        survey = surveyor.toward(lambda _: rarer, rng, _BATCHES)
        margin, sd = rarer.margin(survey.mean), _CAUTION * survey.sd
        # The probability of the rarer side, with all that is in doubt.
        self.reach = float(survey.weights @ special.ndtr(rarer.standard_margin(survey.mean, sd)))
        if (inside := (margin > 0) & (survey.weights > 0)).any():
            weights = survey.weights[inside]
            edge = np.quantile(margin[inside], _EDGE, weights=weights, method="inverted_cdf")
            sd = np.maximum(sd, edge)
        z = np.abs(rarer.standard_margin(survey.mean, sd))
        mass = survey.weights * (special.ndtr(-z) + _LAST_DOUBT / (1 + z) ** 2) * (survey.sd > 0)
        mass = np.maximum(mass, np.finfo(float).tiny)
        rows, weights = by_priority(mass, size, rng)
        self._targets, sd = survey.x[rows], survey.sd[rows]
        chances = np.exp(risk.log_chance(self._targets))
        self._loadings = np.sqrt(weights / weights.sum() * chances) / np.where(sd > 0, sd, np.inf)
        order = np.argsort(-mass, kind="stable")
        rows = order[: max(mass[order].cumsum().searchsorted(_MATTERS * mass.sum()), fewest)]
        self.places = survey.x[rows[by_priority(mass[rows] ** _WIDER, size, rng)[0]]]

    def promise(self, x: Array) -> Array:
        inputs = self._emulator.runs.inputs
        return -KDTree(inputs.standardise(self._targets)).query(inputs.standardise(x))[0]

    def trials(self, box: Box, size: int, promise: Score, rng: np.random.Generator) -> Array:
        return self.places

    def prepare(self, x: Array) -> None:
        self._planned = PlannedRuns(self._emulator, self._output, x, self._targets)
        self._planned.targets *= self._loadings[:, None, None]

    def log_gain(self, wanted: Mask) -> Array:
        return log(self._planned.gains(wanted)[0])

    def plan(self, t: int, k: int) -> None:
        self._planned.plan(t, k)
