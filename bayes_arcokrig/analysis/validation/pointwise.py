"""Each top-level run given all the other runs, at every draw: what ArviZ's `loo` starts from."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.sites import Below
from bayes_arcokrig.predictive.emulator import Emulator

_WORK_ARRAY = 1_000_000  # doubles


@dataclass(frozen=True)
class Pointwise:
    """Student-t distributions on the model's scale. Arrays are (chain, draw, n, p)."""

    location: Array
    scale: Array
    dof: float

    @classmethod
    def of(cls, emulator: Emulator) -> "Pointwise":
        """They are the posterior's own, without the default model's allowance."""
        model, (candidate, theta) = emulator.top.model, emulator.top.chains.flat
        level, n, groups = model.level, model.runs, np.arange(model.runs)[:, None]
        _check(emulator)
        sites = model.sites(level.x, Below.at(emulator.lower.mean(level.x)))
        found = np.empty((2, len(theta), len(model.powers), n))
        step = max(1, _WORK_ARRAY // (2 * n * n * len(model.powers)))
        for k in np.unique(candidate):
            solver, rows = replace(model.solver(k), cautious=False), np.flatnonzero(candidate == k)
            for some in np.split(rows, range(step, len(rows), step)):
                left = solver.at(theta[some]).without(groups, sites, np.full(n, -1))
                found[:, some] = left.offset, left.spread[1]
        offset, variance = found.mT.reshape(2, *emulator.top.chains.candidate.shape, n, -1)
        stated = 0 if level.sd is None else level.sd**2
        return cls(level.y + offset, np.sqrt(variance + stated), model.dof - 1)

    def log_density(self, y: Array) -> Array:
        return stats.t.logpdf(y, min(self.dof, 1e9), self.location, self.scale)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.location + self.scale * rng.standard_t(min(self.dof, 1e9), self.scale.shape)


def _check(emulator: Emulator) -> None:
    model, label = emulator.top.model, emulator.top.model.level.label
    if model.is_local:
        raise DataError(
            f"{label} is solved in blocks, where each run's density at every draw would take "
            "hours. Score fit.loo() instead."
        )
    if not model.regression.spread.all():
        raise DataError(
            f"{label}: its trend and scale fit an output exactly, so that its runs have no finite "
            "density. Leave out loo=True, or that output."
        )
    rows = np.arange(model.runs)[:, None]
    if model.dof < 2 or not all(map(model.regression.is_identified_without, rows)):
        raise DataError(f"{label} has too few runs to leave one out. Add runs, or use fewer terms.")
