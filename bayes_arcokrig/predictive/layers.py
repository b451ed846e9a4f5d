"""The predictive distribution as a chain of levels, and its moments and quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from bayes_arcokrig._types import Array, Index

# Quasi-random paths through the chain, behind every quantile.
PATHS = 4096


@dataclass(frozen=True)
class Layer:
    """One level, for K equally likely draws, p outputs and m points. Arrays are (K, p, m).

    If the level below lies e above its own mean, this level is

        location + slope · e + √(c₀ + c₁e + c₂e²) · t_ν.
    """

    location: Array
    dof: float
    spread: Array | None = None  # slope, c₀, c₁ and c₂; None when only the mean was asked for

    @property
    def mean(self) -> Array:
        # Exact when all draws agree, as they do at an input that was run.
        return self.location[0] + (self.location - self.location[0]).mean(axis=0)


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
    picks, variates, weights = _paths(tuple((len(each.location), each.dof) for each in layers))
    mean = layers[-1].mean
    tables = []  # each (point, 5, K)
    for layer in layers:
        assert layer.spread is not None
        table = np.concatenate([[layer.location - layer.mean], layer.spread])
        tables.append(table.reshape(*table.shape[:2], -1).transpose(2, 0, 1).copy())

    result = np.empty((mean.size, len(q)))
    for k in range(mean.size):
        offset, c0 = tables[0][k, 0:3:2].take(picks[0], axis=1)
        e = np.sqrt(c0) * variates[0] + offset
        for table, pick, t in zip(tables[1:], picks[1:], variates[1:], strict=True):
            offset, slope, c0, c1, c2 = table[k].take(pick, axis=1)
            e = np.sqrt(np.abs((c2 * e + c1) * e + c0)) * t + slope * e + offset
        order = e.argsort()
        mass = weights[order]
        result[k] = np.interp(q, mass.cumsum() - mass / 2, e[order])
    return mean + result.T.reshape(len(q), *mean.shape)


@lru_cache(maxsize=32)
def _paths(levels: tuple[tuple[int, float], ...]) -> tuple[Index, Array, Array]:
    """For levels given as (K, ν): each path's draws and t variates, (level, path), and its weight.

    The points are a Sobol net. They are pushed toward the tails, where intervals end, and
    weighted to make up for it.
    """
    net = qmc.Sobol(2 * len(levels), scramble=False).random(PATHS).T + 0.5 / PATHS
    picks = (net[1::2] * [[count] for count, _ in levels]).astype(np.intp)
    angle = np.pi * net[::2]
    weights = np.sin(angle).prod(axis=0)
    variates = [
        special.stdtrit(dof, share) if np.isfinite(dof) else special.ndtri(share)
        for (_, dof), share in zip(levels, np.sin(angle / 2) ** 2, strict=True)
    ]
    return picks, np.array(variates), weights / weights.sum()
