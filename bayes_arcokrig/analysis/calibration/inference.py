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
from bayes_arcokrig.analysis.calibration.code import PROBES, THINNED_DRAWS, GaussianEmulator
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.analysis.calibration.departures import Discrepancy
from bayes_arcokrig.analysis.calibration.sampling import CalibrationDraws, sample_posterior
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.prediction import GroupPrediction, Prediction
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.run import Settings

# The seeds of what is drawn after the chains.
_RIVAL, _OUTPUTS, ARVIZ = range(1, 4)


@dataclass(frozen=True, eq=False)
class CalibrationPosterior(CalibrationDraws):
    fitted: FitState
    exact: CalibrationDensity
    settings: Settings
    seed: int
    notes: list[str] = field(default_factory=list)  # the warnings that it gave

    @cached_property
    @one_thread()
    def rival(self) -> CalibrationDraws:
        """The model without the discrepancy if this has one, and with it if this has none."""
        exact = self.exact
        default = Discrepancy.of(self.fitted, exact.unknowns, exact.measured)
        other = None if exact.discrepancy else default
        seed = np.random.SeedSequence([self.seed, _RIVAL])
        return sample_posterior(replace(exact, discrepancy=other), Settings(), seed)

    def predict(self, x: Array, *, of_reality: bool, index: Any = None) -> Prediction:
        runs, scales = self.fitted.runs, self.fitted.scales
        if of_reality:
            scales = [Scale(limits=each.limits) for each in scales]

        @one_thread()
        def conditionals() -> Iterable[Conditional]:
            work = conditioning.reality if of_reality else conditioning.code_alone
            return work(self.density, self._whole_code, self.thinned, x)

        is_small = THINNED_DRAWS * len(x) * len(runs.outputs) <= WORK_DOUBLES
        found: Callable[[], Iterable[Conditional]] = (
            cache(lambda: list(conditionals())) if is_small else conditionals
        )
        source = GroupPrediction(
            replace(runs, scales=tuple(scales)), lambda _: ([v] for v in found())
        )
        shown, typical = self.density.unknowns.controlled, np.median(self.thinned, axis=0)
        [placed] = self.density.unknowns.placed(typical[None], x)
        return Prediction(runs, placed, [source], runs.index(-1), index, shown=shown)

    def rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def _whole_code(self) -> GaussianEmulator:
        """The emulator of all outputs, measured or not."""
        outputs = np.arange(len(self.fitted.runs.outputs))
        if len(self.exact.code.outputs) == len(outputs):
            return self.exact.code
        x = self.exact.inputs(self.thinned[:: THINNED_DRAWS // PROBES])
        return GaussianEmulator.of(self.fitted, outputs, x, self.rng(_OUTPUTS))
