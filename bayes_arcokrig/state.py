"""All that a fit consists of. `Fit` wraps it, and the analyses and files work on it."""

from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Literal

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.data import Runs
from bayes_arcokrig.options import Options
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.prediction import Prediction
from bayes_arcokrig.predictive.variates import correlated
from bayes_arcokrig.sampling.run import Settings
from bayes_arcokrig.threads import one_thread

Method = Literal["sample", "optimize", "condition"]


def as_seed(seed: Any) -> int:
    """A number that reproduces the work, even when the user gave none."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**32))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number ≥ 0, a NumPy Generator or None: {seed!r}.")
    return int(seed)


@dataclass(frozen=True, eq=False)
class State:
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
            by_level = [
                correlated(
                    [each.stages[s].process.residual_directions() for each in self.emulators],
                    size,
                    rng,
                )
                for s in range(t + 1)
            ]
            pairs = zip(self.emulators, zip(*by_level, strict=True), strict=True)
            parts = [each.up_to(t).paths(held, size, own, noise) for each, own in pairs]
        return np.concatenate(parts, axis=2).mT
