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
# Half as many serve for one or two levels with fewer draws than this, and a higher ν.
_MILD_DRAWS, _MILD_DOF = 32, 20
_WHOLE = 2**31  # the paths' weights are whole numbers with this sum, which count fast and exactly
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
        result[points] = student(conditionals[-1].dof, q) if mass is None else _inverse(mass, q)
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
        bins, rows = np.minimum(places.astype(np.intp), _BINS - 1), np.arange(len(points))
        below, above = mass[bins, rows], mass[bins + 1, rows]
        result[:, points] = (below + (places - bins) * (above - below)) / _WHOLE
    return result.reshape(offsets.shape)


def _binned(conditionals: Sequence[Conditional]) -> tuple[Array, list[tuple[Index, Array | None]]]:
    """The typical size of each output's error at each point, flattened. For groups of those that
    have one, the paths' `_mass_below` each bin, or None where the error is one Student-t."""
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
            mass = (loops.mass_below if loops else _mass_below)(
                own, points, *paths, _BINS, _STRETCH
            )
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
        wanted = np.clip(_PER_DRAW * counts.max(), *PATH_COUNTS)
        is_mild = len(levels) <= 2 and counts.max() < _MILD_DRAWS and dofs.min() > _MILD_DOF
        count = 2 ** int(np.ceil(np.log2(wanted)) - is_mild)
        net = sobol(2 * len(levels), count) + 0.5 / count
        tails, shares = np.hsplit(net[net[:, -1].argsort()], 2)
        variates = student(dofs, np.sin(np.pi / 2 * tails) ** 2)
        single = variates.clip(-_LARGEST_VARIATE, _LARGEST_VARIATE).astype(np.float32)
        sums = np.sin(np.pi * tails).prod(axis=1).cumsum()
        weights = np.diff(np.rint(sums / sums[-1] * _WHOLE), prepend=0).astype(np.uint32)
        return _QuasiRandomPaths((shares * counts).astype(np.intp), single, weights)


def _mass_below(
    tables: list[Array],
    points: Index,
    picks: Index,
    variates: Array,
    weights: Array,
    bins: int,
    stretch: float,
) -> Array:
    """The weight of the paths below each edge of the bins, (bins + 1, point)."""
    mass = np.zeros((bins + 1, len(points)), np.uint32)
    for point, own in zip(points, mass.T, strict=True):
        e = np.zeros(1, np.float32)  # each path's offset from the level's mean
        for table, pick, t in zip(tables, picks.T, variates.T, strict=True):
            offset, slope, c0, c1, c2 = table[..., point].T.take(pick, axis=1)
            e = offset + slope * e + np.sqrt(np.abs((c2 * e + c1) * e + c0)) * t
        places = np.minimum((e / (np.abs(e) + stretch) + 1) * (bins / 2), bins - 1)
        own[1:] = np.bincount(places.astype(np.intp), weights, bins).cumsum()
    return mass


def _inverse(mass: Array, q: Array) -> Array:
    """(point, len(q)), with each bin's mass spread evenly over it."""
    points, wanted = np.arange(mass.shape[1])[:, None], q * _WHOLE
    bins, step = np.zeros((len(points), len(q)), np.intp), _BINS
    while step := step // 2:  # a bisection at all points at once
        bins += step * (mass[bins + step, points] < wanted)
    below, above = mass[bins, points], mass[bins + 1, points]
    places = (bins + (wanted - below) / (above - below)).clip(0.5, _BINS - 0.5)
    result = places * (2 / _BINS) - 1
    return _STRETCH * result / (1 - np.abs(result))


def student(dof: Array | float, q: Array) -> Array:
    return special.stdtrit(np.minimum(dof, GAUSSIAN_DOF), q)
