"""A level as a weighted sum of a few of its draws, which the walk takes for a single draw.

One set of weights gives the mean, and another the interval. A draw costs n numbers in the mean and
n²/2 in the interval, which as a rule needs fewer of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array, is_traced, pair_ends
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.export.cells import TracedCells
from bayes_arcokrig.posterior.blocks.solution import BlockSolution
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Kriging, Solution
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.mixture import GPMixture, MixtureKriging
from bayes_arcokrig.predictive.prediction import interval_ends
from bayes_arcokrig.predictive.quantiles import student

ENDS = np.array(interval_ends(0.95))


@dataclass(frozen=True, eq=False)
class Draw:
    """One θ. In cells, its spread may come from fewer runs than its mean does."""

    of_mean: Solution
    of_spread: Solution


class Blend(GPMixture):
    size = 1

    def __init__(
        self, whole: GPMixture, shares: Mapping[Draw, float], widths: Mapping[Draw, float]
    ) -> None:
        """The `shares` of the mean sum to one. `widths` weigh the draws' `own_squares`."""
        self.model, self.solutions, self.shares, self.widths = whole.model, [], shares, widths

    def at(self, sites: Sites) -> "BlendKriging":
        return BlendKriging(self, sites)


@dataclass(eq=False)
class BlendKriging(MixtureKriging):
    blend: Blend
    sites: Sites
    _found: dict[Solution, Kriging] = field(default_factory=dict)
    _spreads: dict[tuple[Draw, bool], Any] = field(default_factory=dict)

    def conditional(self, spread: bool, noise: bool, shift: Array | float = 0.0) -> Conditional:
        """With the mean and the variance of the mixture."""
        dof = self.blend.model.dof
        if not spread:
            return Conditional(self._location + shift, dof)
        own = {draw: self._spread(draw, noise) for draw in self.blend.shares}
        slope, c0, c1, c2 = (self._mean({v: own[v][k] for v in own}) for k in range(4))
        deflation = 1 - 2 / dof if dof > 2 else 0.0
        c0 = c0 + deflation * self._mean({v: self._offset(v) ** 2 for v in own})
        c2 = c2 + deflation * self._mean({v: (own[v][0] - slope) ** 2 for v in own})
        return Conditional(self._location + shift, dof, np.stack([slope, c0, c1, c2]))

    def own_squares(self, noise: bool, slope: Array, below: Array) -> Array:
        """The weighted sum of the draws' `own_squares`, (2, p, m)."""
        total, dof = np.zeros((2, *self.sites.base.shape)), self.blend.model.dof
        for draw, weight in self.blend.widths.items():
            own = own_squares(self._offset(draw), self._spread(draw, noise), dof, slope, below)
            total = total + weight * own[:, 0]
        return total

    def covariance(self, other: MixtureKriging, groups: int = 1) -> Array:
        assert isinstance(other, BlendKriging)
        by_draw = {}
        for draw in self.blend.shares:
            here, there = self._of(draw.of_mean), other._of(draw.of_mean)
            first = there if isinstance(there, TracedCells) else here
            own, carried = type(first).covariance(here, there, groups)
            offsets = pair_ends(self._offset(draw)[0], other._offset(draw)[0], groups)
            by_draw[draw] = np.stack([own + np.multiply(*offsets), carried])
        return self._mean(by_draw)

    def response(self) -> tuple[Array, Array]:
        own = {draw: self._of(draw.of_mean).response() for draw in self.blend.shares}
        slope, through_runs = (self._mean({v: own[v][k] for v in own}) for k in range(2))
        return slope, through_runs

    def _of(self, part: Solution) -> Kriging:
        if part not in self._found:
            in_cells = isinstance(part, BlockSolution) and is_traced(self.sites.points.z)
            self._found[part] = (TracedCells if in_cells else type(part).predict)(part, self.sites)
        return self._found[part]

    def _spread(self, draw: Draw, noise: bool) -> Any:
        """Its slope, c₀, c₁ and c₂, each (1, p, m)."""
        if (draw, noise) not in self._spreads:
            numbers = np.zeros((5, 1, *self.sites.base.shape), like=self.sites.points.z)
            self._of(draw.of_spread).fill(numbers, noise)
            self._spreads[draw, noise] = numbers[1:]
        return self._spreads[draw, noise]

    @cached_property
    def _location(self) -> Array:
        return self._mean({draw: self._of(draw.of_mean).location for draw in self.blend.shares})

    def _offset(self, draw: Draw) -> Array:
        return self._of(draw.of_mean).location - self._location

    def _mean(self, by_draw: Mapping[Draw, Array]) -> Any:
        return sum(self.blend.shares[draw] * values for draw, values in by_draw.items())


def own_squares(offset: Array, spread: Array, dof: float, slope: Array, below: Array) -> Array:
    """The squared distances from the mean to the two ends of each draw's own interval,
    (2, K, p, m). They leave out what the mean `slope` carries up from the level below, whose own
    interval has the squared half-length `below`."""
    own_slope, c0, _, c2 = spread
    half = np.sqrt(squared_end(dof) * c0 + (c2 + (own_slope - slope) ** 2) * below)
    return np.maximum(np.stack([half - offset, half + offset]), 0) ** 2


def squared_end(dof: float) -> float:
    return float(student(dof, ENDS[1]) ** 2)
