"""The predictive distribution as a chain of levels, and its moments and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayes_arcokrig._types import Array, Index

# The least number of quasi-random paths through the chain, and the least for each draw.
_PATHS, _PER_DRAW = 4096, 8


@dataclass(frozen=True)
class Layer:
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

    def recentred(self, shift: Array) -> "Layer":
        """The same level, when the mean of the level below moves by `shift`, (p, m)."""
        assert self.spread is not None
        slope, c0, c1, c2 = self.spread
        c0, c1 = np.maximum((c2 * shift + c1) * shift + c0, 0), c1 + 2 * c2 * shift
        return Layer(self.location + slope * shift, self.dof, np.array([slope, c0, c1, c2]))

    def with_noise(self, variance: float) -> "Layer":
        """With Gaussian noise added, where the level is Gaussian itself."""
        assert self.spread is not None
        slope, c0, c1, c2 = self.spread
        return Layer(self.location, self.dof, np.array([slope, c0 + variance, c1, c2]))

    @classmethod
    def joined(cls, parts: Sequence["Layer"]) -> "Layer":
        """The points of several layers, which have equally many draws, and spreads."""
        spreads = [part.spread for part in parts if part.spread is not None]
        location = np.dstack([part.location for part in parts])
        return cls(location, parts[0].dof, np.concatenate(spreads, axis=-1))

    def at(self, point: int) -> "Layer":
        spread = None if self.spread is None else self.spread[..., [point]]
        return Layer(self.location[..., [point]], self.dof, spread)

    def take(self, draws: Index) -> "Layer":
        spread = None if self.spread is None else self.spread[:, draws]
        return Layer(self.location[draws], self.dof, spread)


def average(values: Array) -> Array:
    """Over the draws. It is exact when they all agree, as they do at an input that was run."""
    return values[0] + (values - values[0]).mean(axis=0)


def variance(layers: Sequence[Layer]) -> Array:
    """The top layer's variance, (p, m). It is infinite where ν ≤ 2 reaches it."""
    below = np.zeros(layers[0].location.shape[1:])
    for layer in layers:
        assert layer.spread is not None
        slope, c0, _, c2 = layer.spread
        inflation = 1 / (1 - 2 / layer.dof) if layer.dof > 2 else np.inf
        own = _times(inflation, c0.mean(axis=0) + _times(below, c2.mean(axis=0)))
        between = ((layer.location - layer.mean) ** 2).mean(axis=0)
        below = between + _times(below, (slope**2).mean(axis=0)) + own
    return below


def _times(large: Array | float, factor: Array) -> Array:
    """A product in which ∞ · 0 = 0."""
    return np.where(factor > 0, large, 0) * factor


def quantiles(layers: Sequence[Layer], q: Array) -> Array:
    """The top layer's quantiles, (len(q), p, m), from paths that all points share."""
    mean, shapes = layers[-1].mean, tuple((len(layer.location), layer.dof) for layer in layers)
    tables = []  # each (point, 5, K)
    first = np.zeros(mean.size, dtype=int)  # the lowest layer that has any effect on a point
    certain = np.ones(mean.size, dtype=bool)  # whether the layer below has no spread
    for level, layer in enumerate(layers):
        assert layer.spread is not None
        table = np.empty((mean.size, 5, len(layer.location)))
        for row, values in enumerate([layer.location - layer.mean, *layer.spread]):
            table[:, row] = values.reshape(len(values), -1).T
        tables.append(table)
        offset, slope, c0, _, c2 = np.transpose(table.any(axis=2))
        first[certain | ~(slope | c2)] = level
        certain = (first == level) & ~(offset | c0)

    result = np.zeros((mean.size, len(q)))
    for start in np.unique(first[~certain]).tolist():
        picks, variates, weights = _paths(shapes[start:])
        lowest = np.stack([tables[start][:, 0], np.sqrt(tables[start][:, 2])], axis=1)
        for k in np.flatnonzero((first == start) & ~certain).tolist():
            offset, e = lowest[k].take(picks[0], axis=1)
            e *= variates[0]
            e += offset
            for table, pick, t in zip(tables[start + 1 :], picks[1:], variates[1:], strict=True):
                offset, slope, c0, c1, c2 = table[k].take(pick, axis=1)
                e = np.sqrt(np.abs((c2 * e + c1) * e + c0)) * t + slope * e + offset
            mass = weights.take(_sort(e))
            result[k] = np.interp(q, mass.cumsum() - 0.5 * mass, e)
    return mean + result.T.reshape(len(q), *mean.shape)


def _sort(values: Array) -> Index:
    """Sort a power of two of values in place, and give their old positions.

    Each position rides in the last bits of its value, which costs about the twelfth digit and is
    four times faster than `argsort`.
    """
    bits, size = values.view(np.int64), len(values)
    bits &= -size
    bits |= np.arange(size)
    values.sort()
    return bits & (size - 1)


@lru_cache(maxsize=32)
def _paths(levels: tuple[tuple[int, float], ...]) -> tuple[Index, Array, Array]:
    """For levels given as (K, ν): each path's draws and t variates, (level, path), and its weight.

    The points are a Sobol net. They are pushed toward the tails, where intervals end, and
    weighted to make up for it.
    """
    counts, dofs = np.array(levels).T[:, :, None]
    power = int(np.ceil(np.log2(max(_PATHS, _PER_DRAW * counts.max()))))
    net = qmc.Sobol(2 * len(levels), scramble=False).random_base2(power).T + 0.5 ** (power + 1)
    angle, picks = np.pi * net[: len(levels)], (net[len(levels) :] * counts).astype(np.intp)
    weights = np.sin(angle).prod(axis=0)
    # SciPy's t has no infinite ν, and at 1e9 it is the Gaussian to nine digits.
    variates = special.stdtrit(np.minimum(dofs, 1e9), np.sin(angle / 2) ** 2)
    return picks, variates, weights / weights.sum()
