"""A quick model of some runs at its mode, to ask what they say of others."""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.coupling.base import LevelBelow, Observed
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.posterior.options import PLAIN, Options, resolve
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE, Solution
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import GivenRuns, Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.guess import Guess, likeliest, search

QUICK_RUNS = 300  # a fit of more runs is too slow to be made again and again


@dataclass(frozen=True)
class PilotFit:
    """Predictions are Student-t, given as their locations and scales: (2, m, p)."""

    model: LevelModel
    candidate: int
    mode: Array

    @classmethod
    def of(
        cls, inputs: Inputs, x: Array, y: Array, w: Array | None = None, few: Index | None = None
    ) -> "PilotFit | None":
        """The plain kernels with a nugget, over the level below `w` if that is given. A `few` of
        many outputs may settle the mode."""
        rows = np.arange(len(x))
        level = Level(GivenRuns(0, x, y), x, y, None, x, y, rows, rows, has_repeats=False)
        runs = Runs((level,), inputs, (), outputs_named=False, vector=True)
        [options] = resolve(Options(kernel=PLAIN, nugget=True, solver="exact"), runs)
        options = options if w is None else replace(options, gamma=None)
        coupling = Observed(x, np.zeros_like(y) if w is None else w, shares_noise=True)
        model = level_model(level, inputs, options, coupling)
        if few is not None:
            pilot = cls.of(inputs, x, y[:, few], None if w is None else w[:, few])
            return pilot and replace(pilot, model=model)
        targets = map(model.density, range(len(model.candidates)))
        return cls.at_mode(model, [search(each, np.random.SeedSequence(0)) for each in targets])

    @classmethod
    def at_mode(cls, model: LevelModel, guesses: list[Guess]) -> "PilotFit | None":
        """The fit at the mode of the likeliest candidate, if any has one."""
        k, mode = likeliest(guesses)
        return None if mode is None else cls(model, k, mode)

    @cached_property
    def solution(self) -> Solution:
        return self.model.solver(self.candidate).at(self.mode[None])

    def predict(self, x: Array, below: LevelBelow | None = None, *, noise: bool = True) -> Array:
        below = below or self.model.coupling.apart(np.zeros((len(self.model.powers), len(x))))
        parts = []
        for start in range(0, len(x), POINTS_AT_ONCE):
            some = np.arange(start, min(start + POINTS_AT_ONCE, len(x)))
            sites = self.model.sites(x[some], below.at(some))
            self.solution.predict(sites).fill(found := np.empty((5, 1, *sites.base.shape)), noise)
            parts.append([found[0, 0].T, np.sqrt(found[2, 0].T)])
        return np.concatenate(parts, axis=1)

    def left_out(self) -> Array:
        """Each run from the others, given the level below. It is not finite where they cannot."""
        return self.model.left_out(self.candidate, self.mode, np.arange(self.model.runs))
