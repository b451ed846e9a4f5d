"""A product kernel at many pairs of points for one θ at a time, with points in the lanes.

It serves large matrices, which LAPACK then factorises, and paths. Coordinates are (B, k, points),
in units of their ranges, and `largest` are their largest gaps, (B, k), as in `product`.
"""

from typing import Any

import numba
import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled import product, tables
from bayes_arcokrig.compiled.jit import entry, filled, given, scratch
from bayes_arcokrig.compiled.product import ONE
from bayes_arcokrig.compiled.vectors import (
    BATCH,
    TILE,
    WIDTH,
    address,
    as_lanes,
    as_tile,
    put,
    put_some,
    some,
    tile,
    total,
)

KERNEL = numba.typeof(tables.KernelCode(0))


def correlate(
    kernel: tables.KernelCode, a: Array, b: Array | None, largest: Array, less: float = 0.0
) -> Array:
    """r − `less` of each point of `a` with each of `b`, (B, m · m′), or with no `b` in the packed
    triangle of `a`."""
    (count, k, m), is_packed = a.shape, b is None
    b = a if b is None else b
    assert b.shape[:2] == largest.shape == (count, k)
    out = np.empty((count, m * (m + 1) // 2 if is_packed else m * b.shape[2]))
    a, b, largest = map(np.ascontiguousarray, (a, b, largest))
    _sweep(kernel, a, b, largest, is_packed, less, _memory(k), out, np.empty((0, 0, 0)))
    return out


def slopes(kernel: tables.KernelCode, u: Array, largest: Array, weights: Array) -> Array:
    """The derivatives of Σ weights · log r over the packed triangle, in each coordinate."""
    (count, k, n), out = u.shape, np.zeros(u.shape)
    assert (largest.shape, weights.shape) == ((count, k), (count, n * (n + 1) // 2))
    u, largest, weights = map(np.ascontiguousarray, (u, largest, weights))
    _sweep(kernel, u, u, largest, True, 0.0, _memory(k), weights, out)
    return out


def _memory(coordinates: int) -> Array:
    return scratch(coordinates * (ONE + TILE + 2 * BATCH) + BATCH + TILE)


@entry(
    KERNEL, *[given(3)] * 2, given(2), numba.boolean, numba.float64, filled(1), filled(2), filled(3)
)
def _sweep(
    kernel: Any,
    a: Array,
    b: Array,
    largest: Array,
    is_packed: bool,
    less: float,
    memory: Array,
    by_pair: Array,
    slopes: Array,
) -> None:
    """Write the correlations to `by_pair`. If `slopes` is not empty, read weights from `by_pair`
    instead, and add the derivatives to `slopes`."""
    (count, k, m), width = a.shape, b.shape[2]
    one = address(memory)
    own_slopes = one + k * ONE
    many = own_slopes + k * TILE
    their_slopes = many + k * BATCH
    line = their_slopes + k * BATCH
    for draw in range(count):
        of_a, of_b = address(a) + draw * k * m, address(b) + draw * k * width
        pairs, result = address(by_pair) + draw * by_pair.shape[1], address(slopes) + draw * k * m
        for c in range(k):
            put(one + (c * ONE + WIDTH), as_lanes(address(largest)[draw * k + c]))
        for start in range(0, width, BATCH):
            size = min(BATCH, width - start)
            for c in range(k):
                for j in range(0, size, TILE):
                    put(many + (c * BATCH + j), some(of_b + (c * width + start + j), size - j))
                    put(their_slopes + (c * BATCH + j), as_tile(0.0))
            for i in range(min(m, start + size) if is_packed else m):
                for c in range(k):
                    put(one + c * ONE, as_lanes(of_a[c * m + i]))
                first = max(i - start, 0) if is_packed else 0  # of the pairs that this row has
                row = pairs + (start + i * width - (i * (i + 1) // 2 if is_packed else 0))
                skip = first // TILE * TILE
                tiles = -((skip - size) // TILE)
                rest, values = many + skip, line + skip
                if not len(slopes):
                    product.correlate(kernel, k, one, rest, BATCH, tiles, less, values, TILE)
                    for j in range(first, size, TILE):
                        put_some(row + j, size - j, tile(line + j))
                    continue
                put(values, as_tile(0.0))
                for j in range(first, skip + tiles * TILE, TILE):
                    put(line + j, some(row + j, max(size - j, 0)))
                theirs = their_slopes + skip
                product.add_log_slopes(
                    kernel, k, one, rest, BATCH, tiles, values, theirs, own_slopes
                )
                for c in range(k):
                    result[c * m + i] += total(tile(own_slopes + c * TILE))
            for c in range(k if len(slopes) else 0):
                for j in range(size):
                    result[c * m + start + j] += their_slopes[c * BATCH + j]
