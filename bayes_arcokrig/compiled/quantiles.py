"""Quantiles through the levels, with points in the lanes. `predictive.quantiles` has the method."""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.compiled.elementary import fma, if_positive, least, sqrt
from bayes_arcokrig.compiled.jit import entry, filled, given
from bayes_arcokrig.compiled.vectors import TILE, address, put, tile

_AT_ONCE = 32  # paths are followed in batches of this size, and then counted
# The paths' weights are counted as whole numbers with this sum, which is faster and exact.
_WHOLE = 2.0**31


def mass_in_bins(
    tables: list[Array],
    points: Index,
    picks: Index,
    variates: Array,
    weights: Array,
    bins: int,
    stretch: float,
) -> Array:
    """For some points, the weight of the paths in each bin, (points, bins + 1). A level's table has
    offset, slope, c₀, c₁ and c₂ as (K, 5, point). `picks` and `variates` are (paths, level)."""
    counts = [len(table) for table in tables]
    rows = (picks + np.cumsum([0, *counts[:-1]])) * (tables[0].shape[1] * TILE)
    whole = np.diff(np.rint(np.cumsum(weights) * _WHOLE), prepend=0).astype(np.uint32)
    mass, places = (
        np.zeros((len(points), bins + 1), np.uint32),
        np.empty((_AT_ONCE, TILE), np.int32),
    )
    in_tiles = np.resize(points, (-(-len(points) // TILE), TILE))  # the last is filled with repeats
    for k, own in enumerate(in_tiles):
        table = np.concatenate([each.take(own, axis=2) for each in tables])
        table[: counts[0], 2] **= 0.5
        _count(table, rows, variates, whole, stretch, places, mass[k * TILE : (k + 1) * TILE])
    return mass / _WHOLE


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
    """The table is (draws of all levels, 5, TILE). The lowest level's draws have √c₀ for c₀."""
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
