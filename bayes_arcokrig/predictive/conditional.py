"""The predictive distribution as a chain of levels, and its moments."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.coupling.dependence import Weights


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
        return Conditional(self.location, self.dof, np.stack([slope, c0 + variance, c1, c2]))

    def stretched(self, factor: Array) -> "Conditional":
        """The same level, when its error and that of the level below grow by a `factor`, (p, m)."""
        assert self.spread is not None
        powers = np.stack([factor**power for power in (0, 2, 1, 0)])[:, None]
        location = self.mean + factor * (self.location - self.mean)
        return Conditional(location, self.dof, powers * self.spread)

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

    def one_output_per_point(self) -> "Conditional":
        """With outputs that are spread evenly over the points, as if they were one."""
        _, p, m = self.location.shape
        own = np.s_[..., evenly(m, p)[None], np.arange(m)]
        spread = None if self.spread is None else self.spread[own]
        return Conditional(self.location[own], self.dof, spread)

    def take(self, draws: Index) -> "Conditional":
        spread = None if self.spread is None else self.spread[:, draws]
        return Conditional(self.location[draws], self.dof, spread)


def average(values: Array) -> Array:
    """The mean over the draws. It is exact when they all agree, as at an input that was run."""
    return values[0] + np.add.reduce(values - values[0], axis=0) / len(values)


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


def as_chain(levels: Sequence[Conditional], parents: Sequence[Weights]) -> list[Conditional]:
    """A chain whose last error is that of a weighted sum of the levels.

    Level s is given the sum `parents[s]` of those before it, and one more entry gives the sum that
    is wanted. In the result each link depends on the one before it alone.
    """
    chains: list[list[Conditional]] = [[]]  # the one that ends in each sum
    for s, weights in enumerate(parents[1:]):
        if list(weights) in ([s], []) or levels[s].spread is None:
            chains.append([*chains[-1], levels[s]])
        else:
            chains.append(_own_errors(levels[: s + 1], parents[: s + 2], chains))
    return chains[-1]


def _own_errors(
    levels: Sequence[Conditional], parents: Sequence[Weights], chains: list[list[Conditional]]
) -> list[Conditional]:
    """Each level's error is its mean slope times its parents' error, plus one of its own. So any
    sum of levels is a sum of those independent errors, which a chain with slopes of one adds up."""
    factors, links = dict(parents[-1]), []
    for s, level in reversed(list(enumerate(levels))):
        assert level.spread is not None
        (slope, c0, _, c2), factor = level.spread, factors.get(s, np.zeros(1))
        mean_slope, spread = slope.mean(axis=0), np.zeros_like(level.spread)
        if s:
            deflation = 1 - 2 / level.dof if level.dof > 2 else 1.0
            c0 = c0 + _times(variance(chains[s]), c2 + deflation * (slope - mean_slope) ** 2)
        spread[0], spread[1] = 1, _times(c0, factor**2)
        links.append(Conditional(factor * level.location, level.dof, spread))
        for parent, weight in parents[s].items():
            factors[parent] = factors.get(parent, 0) + factor * mean_slope * weight
    return links[::-1]


def _times(large: Array | float, factor: Array) -> Array:
    """A product in which ∞ · 0 = 0."""
    return np.where(factor > 0, large, 0) * factor
