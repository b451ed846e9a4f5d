"""The distribution of a chain of conditionals, from quasi-random paths that all points share."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_arcokrig import compiled
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig.predictive.conditional import Conditional

_PER_DRAW = 32  # paths for each of a level's draws
PATH_COUNTS = 4096, 16384  # the fewest and the most in all
_BINS = 512  # paths are counted in a histogram, which is several times faster than sorting them
_STRETCH = 2.0  # the bins are even in e / (|e| + this), for e in units of a typical path
# No variate is larger, so that its square stays finite in single precision.
_LARGEST_VARIATE = 1e4
GAUSSIAN_DOF = 1e9  # SciPy's t has no infinite ν, and at this one it is the Gaussian to nine digits


def quantiles(conditionals: Sequence[Conditional], q: Array) -> Array:
    """The top level's quantiles, (len(q), p, m)."""
    mean, (size, groups) = conditionals[-1].mean, _binned(conditionals)
    result = np.zeros((mean.size, len(q)))
    for points, mass in groups:
        result[points] = _student(conditionals[-1].dof, q) if mass is None else _from_bins(mass, q)
    return mean + (size * result.T).reshape(len(q), *mean.shape)


def probabilities(conditionals: Sequence[Conditional], z: Array) -> Array:
    """The top level's distribution function at z, which broadcasts to (k, p, m)."""
    offsets, (size, groups) = z - conditionals[-1].mean, _binned(conditionals)
    flat = offsets.reshape(len(offsets), -1)
    result = (flat >= 0).astype(float)
    for points, mass in groups:
        with np.errstate(over="ignore"):
            e = (flat[:, points] / size[points]).clip(-1e300, 1e300)
        if mass is None:
            result[:, points] = special.stdtr(min(conditionals[-1].dof, GAUSSIAN_DOF), e)
            continue
        places = (e / (np.abs(e) + _STRETCH) + 1) * (_BINS / 2)
        bins, rows = places.astype(np.intp), np.arange(len(points))
        below = mass.cumsum(axis=1)[rows, bins] - (bins + 1 - places) * mass[rows, bins]
        result[:, points] = np.where(places < _BINS, (below / mass.sum(axis=1)).clip(0, 1), 1)
    return result.reshape(offsets.shape)


def _binned(conditionals: Sequence[Conditional]) -> tuple[Array, list[tuple[Index, Array | None]]]:
    """The typical size of each output's error at each point, flattened. For groups of those that
    have one, the mass of the paths in each bin, or None where the error is one Student-t."""
    count_of_all = conditionals[-1].mean.size
    shapes = tuple((len(conditional.location), conditional.dof) for conditional in conditionals)
    tables, size, loops = [], np.zeros(count_of_all), compiled.available()
    first = np.zeros(count_of_all, dtype=int)  # the lowest level that has any effect on a point
    for level, conditional in enumerate(conditionals):
        assert conditional.spread is not None
        count = len(conditional.location)
        numbers = conditional.location.reshape(count, -1), conditional.mean.ravel()
        spread = conditional.spread.reshape(4, count, -1)
        table, size, is_moved = _in_typical_units(*numbers, spread, size)
        first[~is_moved] = level
        tables.append(table)

    groups: list[tuple[Index, Array | None]] = []
    for start in np.unique(first[size > 0]).tolist():
        points, mass = np.flatnonzero((first == start) & (size > 0)), None
        if shapes[start:] != ((1, conditionals[-1].dof),):
            paths, own = _QuasiRandomPaths.of(shapes[start:]), tables[start:]
            count_in_bins = loops.mass_in_bins if loops else _mass_in_bins
            mass = count_in_bins(own, points, *paths, _BINS, _STRETCH)
        groups.append((points, mass))
    return size, groups


def _in_typical_units(
    location: Array, mean: Array, spread: Array, below: Array
) -> tuple[Array, Array, Mask]:
    """Offset, slope, c₀, c₁ and c₂, (K, 5, point), with the level below in units of its typical
    size and this one in units of its own; that size; and whether the level below has any effect."""
    offset, (slope, c0, _, c2) = location - mean, spread
    square = slope * slope  # in place from here on, since fresh arrays take most of the time
    square += c2
    is_moved = (below > 0) & square.any(axis=0)
    square *= below**2
    square += c0
    square += offset**2
    size = np.sqrt(square, out=square).mean(axis=0)
    size[size > 0] += np.sqrt(np.finfo(float).tiny)  # so that its inverse square is finite
    unit = 1 / np.where(size > 0, size, 1)
    factors = unit, below * unit, unit**2, below * unit**2, (below * unit) ** 2
    table = np.empty((len(offset), 5, len(size)), dtype=np.float32)
    for row, values, factor in zip(table.swapaxes(0, 1), (offset, *spread), factors, strict=True):
        np.multiply(values, factor, out=row, casting="same_kind")
    return table, size, is_moved


class _QuasiRandomPaths(NamedTuple):
    """Each path has a draw and a t variate at each level. The points are a Sobol net. They are
    pushed toward the tails, where intervals end, and weighted to make up for it."""

    picks: Index  # (paths, level), in the order of the top level's
    variates: Array
    weights: Array  # (paths,)

    @staticmethod
    @lru_cache(maxsize=32)
    def of(levels: tuple[tuple[int, float], ...]) -> "_QuasiRandomPaths":
        """For levels given as (K, ν)."""
        counts, dofs = np.array(levels).T
        wanted = _PER_DRAW * counts.max()
        count = 2 ** int(np.ceil(np.log2(np.clip(wanted, *PATH_COUNTS))))
        net = sobol(2 * len(levels), count) + 0.5 / count
        tails, shares = np.hsplit(net[net[:, -1].argsort()], 2)
        variates = _student(dofs, np.sin(np.pi / 2 * tails) ** 2)
        single = variates.clip(-_LARGEST_VARIATE, _LARGEST_VARIATE).astype(np.float32)
        weights = np.sin(np.pi * tails).prod(axis=1)
        return _QuasiRandomPaths((shares * counts).astype(np.intp), single, weights / weights.sum())


def _mass_in_bins(
    tables: list[Array],
    points: Index,
    picks: Index,
    variates: Array,
    weights: Array,
    bins: int,
    stretch: float,
) -> Array:
    """The weight of the paths in each bin, (point, bins + 1)."""
    mass = np.empty((len(points), bins + 1))
    for point, own in zip(points, mass, strict=True):
        e = np.zeros(1, np.float32)  # each path's offset from the level's mean
        for table, pick, t in zip(tables, picks.T, variates.T, strict=True):
            offset, slope, c0, c1, c2 = table[..., point].T.take(pick, axis=1)
            e = offset + slope * e + np.sqrt(np.abs((c2 * e + c1) * e + c0)) * t
        places = (e / (np.abs(e) + stretch) + 1) * (bins / 2)
        own[:] = np.bincount(places.astype(np.intp), weights, bins + 1)
    return mass


def _from_bins(mass: Array, q: Array) -> Array:
    """(point, len(q)), with each bin's mass spread evenly over it."""
    edges, result = np.arange(_BINS + 1) * (2 / _BINS) - 1, np.empty((len(mass), len(q)))
    for below, own in zip(mass.cumsum(axis=1) - mass, result, strict=True):
        own[:] = np.interp(q, below, edges)
    result = result.clip(edges[1] / 2 - 0.5, edges[-2] / 2 + 0.5)
    return _STRETCH * result / (1 - np.abs(result))


def _student(dof: Array | float, q: Array) -> Array:
    return special.stdtrit(np.minimum(dof, GAUSSIAN_DOF), q)
