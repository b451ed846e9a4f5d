"""All that a fit consists of. `Fit` wraps it, and the analyses and files work on it."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from bayes_arcokrig._threads import one_thread
from bayes_arcokrig._types import Array
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.prediction import Prediction
from bayes_arcokrig.predictive.variates import correlated
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.run import Settings

Method = Literal["sample", "optimize", "condition"]


@dataclass(frozen=True, eq=False)
class Fitted:
    runs: Runs
    options: Options
    emulators: tuple[Emulator, ...]  # one for all outputs, or one for each
    method: Method
    seed: int
    settings: Settings | None = None  # of `sample`
    effort: int | None = None  # of `optimize`

    @property
    def converged(self) -> bool:
        verdicts = [stage.chains.verdict for each in self.emulators for stage in each.stages]
        return all(verdict.converged for verdict in verdicts if verdict)

    def predict(self, x: Array, t: int = -1, noise: bool = True, index: Any = None) -> Prediction:
        t = self.runs.index(t)
        held = self.runs.as_held(x, t)
        sources = [partial(each.up_to(t).chunks, held, noise=noise) for each in self.emulators]
        return Prediction(self.runs, x, sources, index)

    def paths(self, x: Array, t: int, size: int, rng: np.random.Generator, noise: bool) -> Array:
        """Joint paths of levels 0 to t, (level, size, m, p)."""
        t = self.runs.index(t)
        held = self.runs.as_held(x, t)
        if not len(x):
            return np.empty((t + 1, size, 0, len(self.runs.outputs)))
        with one_thread():
            by_level = [correlated(self._directions(s), size, rng) for s in range(t + 1)]
            pairs = zip(self.emulators, zip(*by_level, strict=True), strict=True)
            parts = [each.up_to(t).paths(held, own, noise) for each, own in pairs]
        signal, own_noise = np.concatenate(parts, axis=3)
        return (signal + own_noise if noise else signal).mT

    def _directions(self, t: int) -> list[Array]:
        return [each.stages[t].process.residual_directions() for each in self.emulators]
