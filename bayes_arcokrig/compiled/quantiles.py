"""Quantiles of a chain of layers, with points in the lanes. `predictive.quantiles` has the method.

A layer's *table* has, for each tile of points and each draw, five tiles in single precision.
"""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.compiled.elementary import fma, if_positive, least, sqrt
from bayes_arcokrig.compiled.jit import entry, filled, given
from bayes_arcokrig.compiled.vectors import TILE, address, as_tile, put, put_some, some, tile

_NUMBERS = 5  # offset, slope, c₀, c₁ and c₂
# Paths are followed so many at a time, and then counted.
_AT_ONCE = 32
# The paths' weights are counted as whole numbers with this sum, which is faster and exact.
_WHOLE = 2.0**31


def in_typical_units(
    location: Array, mean: Array, spread: Array, below: Array
) -> tuple[Array, Array, Mask]:
    """For (K, m), (m,), (4, K, m) and (m,): the table, each point's size, and whether the level
    below has any effect on it."""
    count, m = location.shape
    table, found = np.empty((-(-m // TILE), count, _NUMBERS, TILE), np.float32), np.empty((2, m))
    location, mean, spread, below = map(np.ascontiguousarray, (location, mean, spread, below))
    _tabulate(location, mean, spread, below, table, found)
    return table, found[0], found[1] != 0


@entry(given(2), given(1), given(3), given(1), filled(4, np.float32), filled(2))
def _tabulate(
    location: Array, mean: Array, spread: Array, below: Array, table: Array, found: Array
) -> None:
    count, m = location.shape
    for first in range(0, m, TILE):
        left, size, effect = m - first, as_tile(0.0), as_tile(0.0)
        centre, lower = some(address(mean) + first, left), some(address(below) + first, left)
        for turn in range(2):  # the first finds the size
            inverse = 1.0 / if_positive(size, size * (1 / count), 1.0)
            for k in range(count):
                at = address(spread) + (k * m + first)
                offset = (some(address(location) + (k * m + first), left) - centre) * inverse
                slope = some(at, left) * lower * inverse
                c0 = some(at + count * m, left) * inverse * inverse
                c2 = some(at + 3 * count * m, left) * lower * lower * inverse * inverse
                if not turn:
                    size += sqrt(fma(offset, offset, fma(slope, slope, c0 + c2)))
                    continue
                effect += abs(slope) + c2
                row = address(table) + (first * count + k * TILE) * _NUMBERS
                put(row, offset)
                put(row + TILE, slope)
                put(row + 2 * TILE, c0)
                put(row + 3 * TILE, some(at + 2 * count * m, left) * lower * inverse * inverse)
                put(row + 4 * TILE, c2)
        put_some(address(found) + first, left, size * (1 / count))
        put_some(address(found) + (m + first), left, effect)


def mass_in_bins(
    tables: list[Array],
    points: Index,
    picks: Index,
    variates: Array,
    weights: Array,
    bins: int,
    stretch: float,
) -> Array:
    """For some points in ascending order, the weight of the paths in each bin, (points, bins + 1).
    `picks` and `variates` are (paths, level)."""
    tiles, place = np.unique(points // TILE, return_inverse=True)
    counts = [table.shape[1] for table in tables]
    rows = (picks + np.cumsum([0, *counts[:-1]])) * (_NUMBERS * TILE)
    whole = np.diff(np.rint(np.cumsum(weights) * _WHOLE), prepend=0).astype(np.uint32)
    mass = np.zeros((len(tiles), TILE, bins + 1), np.uint32)
    places = np.empty((_AT_ONCE, TILE), np.int32)
    last_lanes = np.maximum.reduceat(points % TILE, place.searchsorted(range(len(tiles))))
    for k, used in enumerate(last_lanes):
        table = np.concatenate([each[tiles[k]] for each in tables])
        table[: counts[0], 2] **= 0.5
        _count(table, rows, variates, whole, stretch, places, mass[k, : used + 1])
    return mass[place, points % TILE] / _WHOLE


@entry(
    *(given(3, np.float32), given(2, np.intp), given(2, np.float32), given(1, np.uint32)),
    *(given(0).dtype, filled(2, np.int32), filled(2, np.uint32)),
)
def _count(
    table: Array,
    rows: Array,
    variates: Array,
    weights: Array,
    stretch: float,
    places: Array,
    mass: Array,
) -> None:
    """The lowest level's table has the root of c₀, and nothing below it."""
    (paths, levels), (points, width) = rows.shape, mass.shape
    half = (width - 1) / 2
    for start in range(0, paths, _AT_ONCE):
        size = min(_AT_ONCE, paths - start)
        for j in range(size):
            own, t = address(rows) + (start + j) * levels, address(variates) + (start + j) * levels
            row = address(table) + own[0]
            e = fma(tile(row + 2 * TILE), t[0], tile(row))
            for level in range(1, levels):
                row = address(table) + own[level]
                c0, c1, c2 = tile(row + 2 * TILE), tile(row + 3 * TILE), tile(row + 4 * TILE)
                square = fma(fma(c2, e, c1), e, c0)
                e = fma(sqrt(abs(square)), t[level], fma(tile(row + TILE), e, tile(row)))
            place = fma(e / (abs(e) + stretch), half, half)
            put(address(places) + j * TILE, least(if_positive(place, place, 0.0), 2 * half))
        for j in range(size):
            weight, own_places = address(weights)[start + j], address(places) + j * TILE
            for point in range(points):
                address(mass)[point * width + own_places[point]] += weight
