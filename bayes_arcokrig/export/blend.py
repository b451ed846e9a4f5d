"""A level as a weighted sum of a few of its draws, which the walk takes for a single draw.

One set of weights gives the mean, and another the interval. A draw costs n numbers in the mean and
n²/2 in the interval, which as a rule needs fewer of them.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import (
    ARITHMETIC_ERROR,
    Array,
    is_traced,
    pair_ends,
    squared_distances,
)
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.export.cells import TracedCells
from bayes_arcokrig.posterior.blocks.solution import BlockSolution
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Kriging, Solution
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.mixture import GPMixture, MixtureKriging


@dataclass(frozen=True, eq=False)
class Draw:
    """One θ. In cells, its spread may come from fewer runs than its mean does."""

    of_mean: Solution
    of_spread: Solution


class Blend(GPMixture):
    size = 1

    def __init__(
        self,
        whole: Emulator,
        shares: Mapping[Draw, float],
        tails: Mapping[Draw, float],
        at_noisy_runs: tuple[Array, Array],
    ) -> None:
        """Of an emulator's top level. The `shares` of the mean sum to one, and `tails` weigh the
        draws in the interval. At the inputs (n, d) of runs with a stated noise the interval steps
        down to that noise, so the distances to its ends are given there, (2, p, n)."""
        self.at_noisy_runs = at_noisy_runs
        self.model, self.solutions, self.shares, self.tails = whole.top.model, [], shares, tails
        of_tails = copy(whole.top.mixture)
        of_tails.solutions, of_tails.size = [draw.of_mean for draw in tails], len(tails)
        top = replace(whole.top, shared_mixture=of_tails)
        # What smooths the jumps of each of those draws.
        self.shift_of_tails = replace(whole, levels=(*whole.levels[:-1], top)).shift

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
        dof, location = self.blend.model.dof, self._location + shift
        if is_traced(location) and self._is_run.size:  # which the walk does for a real point
            values = self.blend.model.exact_runs[1].T @ self._is_run.T
            location = np.where(self.is_open, location, values)
        if not spread:
            return Conditional(location, dof)
        own = {draw: self.spread(draw, noise) for draw in self.blend.shares}
        slope, c0, c1, c2 = (self._mean({v: own[v][k] for v in own}) for k in range(4))
        deflation = 1 - 2 / dof if dof > 2 else 0.0
        c0 = c0 + deflation * self._mean({v: self.offset(v) ** 2 for v in own})
        c2 = c2 + deflation * self._mean({v: (own[v][0] - slope) ** 2 for v in own})
        return Conditional(location, dof, np.stack([slope, c0, c1, c2]))

    def covariance(self, other: MixtureKriging, groups: int = 1) -> Array:
        assert isinstance(other, BlendKriging)
        by_draw = {}
        for draw in self.blend.shares:
            here, there = self._of(draw.of_spread), other._of(draw.of_spread)
            if isinstance(there, TracedCells):  # the other may be at a level's runs
                own, carried = there.covariance(here).mT
            else:
                own, carried = here.covariance(there, groups)
            offsets = pair_ends(self.offset(draw)[0], other.offset(draw)[0], groups)
            by_draw[draw] = np.stack([own + np.multiply(*offsets), carried])
        return self._mean(by_draw)

    def response(self) -> tuple[Array, Array]:
        own = {draw: self._of(draw.of_spread).response() for draw in self.blend.shares}
        slope, through_runs = (self._mean({v: own[v][k] for v in own}) for k in range(2))
        return slope, through_runs

    @cached_property
    def is_open(self) -> Array:
        """Zero at the inputs that a deterministic code has run, and one elsewhere, (m,)."""
        return self._is_run.sum(axis=1) == 0

    def equals(self, x: Array) -> Array:
        """Which of the sites are which of some runs (n, d), unless they are of the smooth response:
        (m, n)."""
        runs = self.blend.model.points(x, np.zeros((1, len(x))))
        # A host's logarithm may differ from ours in its last digit.
        is_same = squared_distances(self.sites.points.z, runs.z) < ARITHMETIC_ERROR**2
        return is_same * float(self.sites.rough)

    @cached_property
    def _is_run(self) -> Array:
        return self.equals(self.blend.model.exact_runs[0])

    def _of(self, part: Solution) -> Kriging:
        if part not in self._found:
            in_cells = isinstance(part, BlockSolution) and is_traced(self.sites.points.z)
            self._found[part] = (
                TracedCells(part, self.sites) if in_cells else part.predict(self.sites)
            )
        return self._found[part]

    def spread(self, draw: Draw, noise: bool) -> Any:
        """Its slope, c₀, c₁ and c₂, each (1, p, m)."""
        if (draw, noise) not in self._spreads:
            numbers = np.zeros((5, 1, *self.sites.base.shape), like=self.sites.points.z)
            self._of(draw.of_spread).fill(numbers, noise)
            self._spreads[draw, noise] = numbers[1:]
        return self._spreads[draw, noise]

    @cached_property
    def _location(self) -> Array:
        return self._mean({draw: self._of(draw.of_mean).location for draw in self.blend.shares})

    def offset(self, draw: Draw) -> Array:
        """From the blend's mean to the draw's, (1, p, m)."""
        return self._of(draw.of_mean).location - self._location

    def _mean(self, by_draw: Mapping[Draw, Array]) -> Any:
        return sum(self.blend.shares[draw] * values for draw, values in by_draw.items())
