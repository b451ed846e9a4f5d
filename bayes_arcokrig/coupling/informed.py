"""A level with so few runs that γ and σ² need a proper prior, which the level below gives.

It is `Emulated`, with γ and σ² in θ, whether or not its runs have partners. One run is then enough.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, rms
from bayes_arcokrig.algebra.regression import reduce
from bayes_arcokrig.coupling.base import MeanFunction
from bayes_arcokrig.coupling.emulated import Emulated
from bayes_arcokrig.runs.level import Level

_GAMMA_SD = 0.3  # around one, where the levels are alike
_DISCREPANCY = 0.5  # the median of σ, over the sd of the level below times γ's size
_LOG_VARIANCE_SD = 2.5
_SMALLER = 20  # a level that is this many times smaller than the one below is in other units
_LEAST_SD = 1e-9  # of a level below that never varies, over its size


@dataclass(frozen=True, eq=False)
class Informed(Emulated):
    name = "informed"
    remark_if_latent = "with a prior from the level below"
    has_proper_prior = True

    below: Array | None = None  # the outputs of all runs of the level below

    def mean_function(self, level: Level, trend: Array, scale: Array, gamma: float) -> MeanFunction:
        """Two rows stand for the prior while the regression is reduced, to give it full rank."""
        centre, sd = self._gamma_prior(level, unit := self._spread_below(level))
        size = np.hypot(centre, sd) * unit
        rows = [
            (trend, 0, 0),
            (scale, 1, 1),
            (self.values, unit, 0),
            (level.y, centre * unit, size),
        ]
        h, k, w, y = [np.vstack([own, [first], [second]]) for own, first, second in rows]
        regression = reduce(level.label, h, k, w, y).at(slice(len(level.x)))
        variance = (_DISCREPANCY * size) ** 2
        return MeanFunction(regression, scale, gamma, variance, _LOG_VARIANCE_SD, (centre, sd))

    def _spread_below(self, level: Level) -> float:
        """The sd of the level below. Where it has none, as at a curve's start, the gap serves."""
        assert self.below is not None
        least = _LEAST_SD * max(float(rms(self.below[:, 0])), _LEAST_SD**2)
        sd, gap = float(self.below.std()), float(rms((level.y - self.values)[:, 0]))
        return sd if sd > least else max(gap, least)

    def _gamma_prior(self, level: Level, unit: float) -> tuple[float, float]:
        """Its centre and scale. Levels that are not alike may differ by a factor, an offset or a
        sign, and the scale is the larger of those that the first two would need."""
        y, w = level.y[:, 0], self.values[:, 0]
        own, below, gap = rms(np.array([y, w, y - w])).tolist()
        least = min(_SMALLER * own / unit, 1) or 1.0
        if least == 1 and gap <= max(2 * unit, _GAMMA_SD * below):
            return 1.0, _GAMMA_SD
        scale = max(least, own / np.hypot(below, unit))
        if np.ptp(y) and np.ptp(w):  # the runs' own spread caps it, and the more runs, the closer
            scale = min(scale, _SMALLER ** (1 / (len(np.unique(w)) - 1)) * y.std() / w.std())
        return 0.0, scale
