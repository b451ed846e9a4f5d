"""All that a calibration consists of. `Calibration` wraps it, and plots and reports work on it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.calibration import conditioning
from bayes_arcokrig.analysis.calibration.code import Code
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.analysis.calibration.departures import Discrepancy
from bayes_arcokrig.analysis.calibration.sampling import FEW, Sampled, sampled
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.prediction import Prediction, Source
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.run import Settings

_PROBES = 16
_KEPT_NUMBERS = 4e6  # a prediction of up to so many is worked out only once
_RIVALS_BUDGET = 100_000  # evaluations
# The seeds of what is drawn after the chains.
_RIVAL, _OUTPUTS, ARVIZ = range(1, 4)


@dataclass(frozen=True, eq=False)
class Inference(Sampled):
    fitted: Fitted
    exact: CalibrationDensity
    settings: Settings
    seed: int
    notes: list[str] = field(default_factory=list)  # the warnings that it gave

    @cached_property
    @one_thread()
    def rival(self) -> Sampled:
        """The model without the discrepancy if this has one, and with it if this has none."""
        exact, settings = self.exact, Settings(max_evaluations=_RIVALS_BUDGET)
        default = Discrepancy.of(self.fitted, exact.unknowns, exact.measured)
        other = None if exact.discrepancy else default
        seed = np.random.SeedSequence([self.seed, _RIVAL])
        return sampled(replace(exact, discrepancy=other), settings, seed)

    def predict(self, x: Array, *, of_reality: bool, index: Any = None) -> Prediction:
        runs, scales = self.fitted.runs, self.fitted.scales
        if of_reality:
            scales = [Scale(limits=each.limits) for each in scales]

        @one_thread()
        def conditionals() -> Iterable[Conditional]:
            work = conditioning.reality if of_reality else conditioning.code_alone
            return work(self.density, self._whole_code, self.few, x)

        is_small = FEW * len(x) * len(runs.outputs) <= _KEPT_NUMBERS
        found: Callable[[], Iterable[Conditional]] = (
            cache(lambda: list(conditionals())) if is_small else conditionals
        )
        source = Source(replace(runs, scales=tuple(scales)), lambda _: ([v] for v in found()))
        shown, typical = self.density.unknowns.controlled, np.median(self.few, axis=0)
        [placed] = self.density.unknowns.placed(self.density.split(typical[None])[0], x)
        return Prediction(runs, placed, [source], runs.index(-1), index, shown=shown)

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def _whole_code(self) -> Code:
        """Of all outputs, measured or not."""
        outputs = np.arange(len(self.fitted.runs.outputs))
        if len(self.exact.code.outputs) == len(outputs):
            return self.exact.code
        x = self.exact.inputs(self.few[:: FEW // _PROBES])
        return Code.of(self.fitted, outputs, x, self.rng(_OUTPUTS))
