"""Quantiles of a chain of layers, from quasi-random paths through it that all points share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from bayes_arcokrig._nets import sobol
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.predictive.layers import Layer

_PER_DRAW = 32  # paths for each of a level's draws
_PATHS = 4096, 16384  # the fewest and the most in all
_HEAVY_TAILS = 20  # below this ν, it takes twice as many to place an interval's end
_BINS = 512  # paths are counted into so many, which is several times faster than sorting them
_STRETCH = 2  # the bins are even in e / (|e| + this), for e in units of a typical path
# Paths are in single precision, and so many at a time fit in the cache.
_AT_ONCE = 65_536
# No variate is larger, so that the squares of even the heaviest tails stay finite.
_LARGEST_VARIATE = 1e4


def quantiles(layers: Sequence[Layer], q: Array) -> Array:
    """The top layer's, (len(q), p, m)."""
    mean, shapes = layers[-1].mean, tuple((len(layer.location), layer.dof) for layer in layers)
    tables, size = [], np.zeros(mean.size)
    first = np.zeros(mean.size, dtype=int)  # the lowest layer that has any effect on a point
    for level, layer in enumerate(layers):
        table, size = _in_typical_units(layer, size)
        first[~(table[1].any(axis=1) | table[4].any(axis=1))] = level
        tables.append(table)

    result = np.zeros((mean.size, len(q)))
    for start in np.unique(first[size > 0]).tolist():
        points = np.flatnonzero((first == start) & (size > 0))
        if shapes[start:] == ((1, layers[-1].dof),):  # one Student-t, whose scale is the size
            result[points] = _student(layers[-1].dof, q)
            continue
        paths = _Paths.of(shapes[start:])
        step = max(1, _AT_ONCE // len(paths.weights))
        for some in (points[k : k + step] for k in range(0, len(points), step)):
            result[some] = paths.quantiles([table[:, some] for table in tables[start:]], q)
    return mean + (size * result.T).reshape(len(q), *mean.shape)


def _in_typical_units(layer: Layer, below: Array) -> tuple[Array, Array]:
    """Offset, slope, c₀, c₁ and c₂, (5, point, K), with the level below in units of its typical
    size and this one in units of its own, and that size, (point,)."""
    assert layer.spread is not None
    offset, slope, c0, c1, c2 = (
        each.reshape(len(each), -1) for each in (layer.location - layer.mean, *layer.spread)
    )
    slope, c1, c2 = slope * below, c1 * below, c2 * below * below
    size = np.sqrt(offset**2 + slope**2 + c0 + c2).mean(axis=0)
    unit = np.where(size > 0, size, 1)
    table = np.empty((5, len(size), len(offset)), dtype=np.float32)
    for row, values, power in zip(table, (offset, slope, c0, c1, c2), (1, 1, 2, 2, 2), strict=True):
        row.T[:] = values / unit**power
    return table, size


@dataclass(frozen=True)
class _Paths:
    """Each path has a draw and a t variate at each level. The points are a Sobol net. They are
    pushed toward the tails, where intervals end, and weighted to make up for it."""

    picks: Index  # (level, rows, columns)
    variates: Array
    weights: Array  # (paths,)
    by_column: bool  # the top level's draw is the column, so its values need not be picked out

    @staticmethod
    @lru_cache(maxsize=32)
    def of(levels: tuple[tuple[int, float], ...]) -> "_Paths":
        """For levels given as (K, ν)."""
        counts, dofs = np.array(levels).T[:, :, None]
        wanted = _PER_DRAW * counts.max() * (2 if dofs.min() < _HEAVY_TAILS else 1)
        count, top = 2 ** int(np.ceil(np.log2(np.clip(wanted, *_PATHS)))), levels[-1][0]
        net = sobol(2 * len(levels), count).T + 0.5 / count
        angle, picks = np.pi * net[: len(levels)], (net[len(levels) :] * counts).astype(np.intp)
        order = np.arange(count)[None]
        if by_column := top >= 16 and count % top == 0:
            order = np.argsort(picks[-1], kind="stable").reshape(top, -1).T.copy()
        variates = _student(dofs, np.sin(angle / 2) ** 2).clip(-_LARGEST_VARIATE, _LARGEST_VARIATE)
        weights = np.sin(angle).prod(axis=0)[order.ravel()]
        single = variates.astype(np.float32).take(order, axis=1)
        return _Paths(picks.take(order, axis=1), single, weights / weights.sum(), by_column)

    def quantiles(self, tables: Sequence[Array], q: Array) -> Array:
        """(point, len(q))."""
        e = self._follow(tables).reshape(-1, len(self.weights))
        scale = np.abs(e)
        scale += _STRETCH
        e /= scale
        e *= _BINS / 2
        e += _BINS / 2
        edges, result = np.arange(_BINS + 1) * (2 / _BINS) - 1, np.empty((len(e), len(q)))
        mass = np.array([np.bincount(bins, self.weights, _BINS + 1) for bins in e.astype(np.intp)])
        for below, own in zip(mass.cumsum(axis=1) - mass, result, strict=True):
            own[:] = np.interp(q, below, edges)
        result = result.clip(edges[1] / 2 - 0.5, edges[-2] / 2 + 0.5)
        return _STRETCH * result / (1 - np.abs(result))

    def _follow(self, tables: Sequence[Array]) -> Array:
        """Each path's offset from the top level's mean, (point, rows, columns)."""

        def along(level: int, values: Array) -> Array:
            if self.by_column and level == len(tables) - 1:
                return values[:, None]
            return values.take(self.picks[level], axis=1, mode="wrap")

        e = along(0, np.sqrt(tables[0][2])) * self.variates[0]
        e += along(0, tables[0][0])
        for level, table in enumerate(tables[1:], 1):
            offset, slope, c0, c1, c2 = (along(level, values) for values in table)
            own = c2 * e
            own += c1
            own *= e
            own += c0
            np.sqrt(np.abs(own, out=own), out=own)
            own *= self.variates[level]
            e *= slope
            e += own
            e += offset
        return e


def _student(dof: Array | float, q: Array) -> Array:
    # SciPy's t has no infinite ν, and at 1e9 it is the Gaussian to nine digits.
    return special.stdtrit(np.minimum(dof, 1e9), q)
