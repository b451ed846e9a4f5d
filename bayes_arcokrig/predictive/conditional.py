"""The predictive distribution as a chain of levels, and its moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property


@dataclass(frozen=True)
class Conditional:
    """One level, for K equally likely draws, p outputs and m points. Arrays are (K, p, m).

    If the level below lies e above its own mean, this level is

        location + slope · e + √(c₀ + c₁e + c₂e²) · t_ν.
    """

    location: Array
    dof: float
    spread: Array | None = None  # slope, c₀, c₁ and c₂; None when only the mean was asked for

    @cached_property
    def mean(self) -> Array:
        return average(self.location)

    def recentred(self, shift: Array) -> "Conditional":
        """The same level, when the mean of the level below moves by `shift`, (p, m)."""
        assert self.spread is not None
        slope, c0, c1, c2 = self.spread
        c0, c1 = np.maximum((c2 * shift + c1) * shift + c0, 0), c1 + 2 * c2 * shift
        return Conditional(self.location + slope * shift, self.dof, np.array([slope, c0, c1, c2]))

    def widened(self, variance: Array | float) -> "Conditional":
        """Add to c₀. That is independent Gaussian noise, where the level is Gaussian itself."""
        assert self.spread is not None
        slope, c0, c1, c2 = self.spread
        return Conditional(self.location, self.dof, np.array([slope, c0 + variance, c1, c2]))

    @classmethod
    def joined(cls, parts: Sequence["Conditional"]) -> "Conditional":
        """The points of several conditionals, which have equally many draws, and spreads."""
        spreads = [part.spread for part in parts if part.spread is not None]
        location = np.dstack([part.location for part in parts])
        return cls(location, parts[0].dof, np.concatenate(spreads, axis=-1))

    def at(self, point: int) -> "Conditional":
        spread = None if self.spread is None else self.spread[..., [point]]
        return Conditional(self.location[..., [point]], self.dof, spread)

    def of_output(self, j: int) -> "Conditional":
        spread = None if self.spread is None else self.spread[:, :, [j]]
        return Conditional(self.location[:, [j]], self.dof, spread)

    def take(self, draws: Index) -> "Conditional":
        spread = None if self.spread is None else self.spread[:, draws]
        return Conditional(self.location[draws], self.dof, spread)


def average(values: Array) -> Array:
    """The mean over the draws. It is exact when they all agree, as at an input that was run."""
    return values[0] + np.add.reduce(values - values[0]) / len(values)


def variance(conditionals: Sequence[Conditional]) -> Array:
    """The top level's variance, (p, m). It is infinite where ν ≤ 2 reaches it."""
    below = np.zeros(conditionals[0].location.shape[1:])
    for conditional in conditionals:
        assert conditional.spread is not None
        slope, c0, _, c2 = conditional.spread
        inflation = 1 / (1 - 2 / conditional.dof) if conditional.dof > 2 else np.inf
        own = _times(inflation, c0.mean(axis=0) + _times(below, c2.mean(axis=0)))
        between = ((conditional.location - conditional.mean) ** 2).mean(axis=0)
        below = between + _times(below, (slope**2).mean(axis=0)) + own
    return below


def _times(large: Array | float, factor: Array) -> Array:
    """A product in which ∞ · 0 = 0."""
    return np.where(factor > 0, large, 0) * factor
