"""Quantiles through the levels, with points in the lanes. `predictive.quantiles` has the method."""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.compiled.elementary import fma, if_positive, least, sqrt
from bayes_arcokrig.compiled.jit import entry, filled, given
from bayes_arcokrig.compiled.vectors import TILE, address, put, tile

_AT_ONCE = 32  # paths are followed in batches of this size, and then counted


def mass_below(
    tables: list[Array],
    points: Index,
    picks: Index,
    variates: Array,
    weights: Array,
    bins: int,
    stretch: float,
) -> Array:
    """The weight of the paths below each edge of the bins, (bins + 1, points). A table has
    offset, slope, c₀, c₁ and c₂ as (K, 5, point). `picks` and `variates` are (paths, level)."""
    counts = [len(table) for table in tables]
    rows = (picks + np.cumsum([0, *counts[:-1]])) * (tables[0].shape[1] * TILE)
    table = np.concatenate(tables)
    table[: counts[0], 2] **= 0.5
    in_tiles = np.resize(points, (-(-len(points) // TILE), TILE))  # the last is filled with repeats
    own = np.empty((table.size // table.shape[2], TILE), np.float32)
    places, counted = np.empty((_AT_ONCE, TILE), np.int32), np.empty((bins, TILE), np.uint32)
    mass = np.zeros((bins + 1, in_tiles.size), np.uint32)
    _count(table, in_tiles, rows, variates, weights, stretch, own, places, counted, mass)
    return mass[:, : len(points)]


@entry(
    *(given(3, np.float32), given(2, np.intp), given(2, np.intp), given(2, np.float32)),
    *(given(1, np.uint32), given(0).dtype),
    *(filled(2, np.float32), filled(2, np.int32), filled(2, np.uint32), filled(2, np.uint32)),
)
def _count(
    table: Array,
    in_tiles: Index,
    rows: Array,
    variates: Array,
    weights: Array,
    stretch: float,
    own: Array,
    places: Array,
    counted: Array,
    mass: Array,
) -> None:
    """The table is (draws of all levels, 5, point). The lowest level's draws have √c₀ for c₀.
    `own`, `places` and `counted` are room for one tile's table, its paths' bins and their sums."""
    (paths, levels), bins, counts = rows.shape, len(counted), address(counted)
    for k in range(len(in_tiles)):
        for i in range(len(own)):
            for point in range(TILE):
                own[i, point] = address(table)[i * table.shape[2] + in_tiles[k, point]]
        for i in range(counted.size):
            counts[i] = 0
        for start in range(0, paths, _AT_ONCE):
            size = min(_AT_ONCE, paths - start)
            for j in range(size):
                first = (start + j) * levels
                picks, t = address(rows) + first, address(variates) + first
                row = address(own) + picks[0]
                e = fma(tile(row + 2 * TILE), t[0], tile(row))
                for level in range(1, levels):
                    row = address(own) + picks[level]
                    c0, c1, c2 = tile(row + 2 * TILE), tile(row + 3 * TILE), tile(row + 4 * TILE)
                    square = fma(fma(c2, e, c1), e, c0)
                    e = fma(sqrt(abs(square)), t[level], fma(tile(row + TILE), e, tile(row)))
                place = fma(e / (abs(e) + stretch), bins / 2, bins / 2)
                put(address(places) + j * TILE, least(if_positive(place, place, 0.0), bins - 1))
            for j in range(size):
                weight, own_places = address(weights)[start + j], address(places) + j * TILE
                for point in range(TILE):
                    counts[own_places[point] * TILE + point] += weight
        for i in range(bins):
            for point in range(TILE):
                mass[i + 1, k * TILE + point] = mass[i, k * TILE + point] + counted[i, point]
