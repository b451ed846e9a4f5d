"""Kriging of one level at some draws, with points in the lanes.

`posterior.exact.kriging` has the mathematics. Here r is the covariance of a tile of points with
each run, and r₁ its slope in the level below.
"""

from math import inf
from typing import Any, NamedTuple

import numba
import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.compiled.elementary import fma, greatest
from bayes_arcokrig.compiled.fields import evaluate
from bayes_arcokrig.compiled.jit import entry, filled, given, inner, scratch
from bayes_arcokrig.compiled.matrix import load_point
from bayes_arcokrig.compiled.pairs import KERNEL
from bayes_arcokrig.compiled.product import ONE, correlate
from bayes_arcokrig.compiled.vectors import (
    BATCH,
    BATCH_TILES,
    ROWS,
    TILE,
    WIDTH,
    Address,
    Tile,
    address,
    as_lanes,
    as_tile,
    put,
    put_some,
    some,
    tile,
)

# For up to this many points, the lanes hold runs instead of points.
_FEW = TILE // 4


class MeanTerms(NamedTuple):
    """What the mean needs of one candidate at K draws, for p outputs, in the outputs' units."""

    fields: Array  # its coordinates, and any scale and additive terms
    features: Array  # of the runs, (rows, n)
    numbers: Array  # θ, each field's exp(power · θ), and the 1 or 0 that r leaves out, (K, ·)
    weights: Array  # R⁻¹ times the residuals, (K, p, n)
    coefficients: Array  # of the q terms, and then 1, (K, p, q + 1)


class VarianceTerms(NamedTuple):
    """What the variance needs as well. Only the first f terms are uncertain."""

    upper: Array  # Lᵀ, (K, n, n)
    basis: Array  # (K, p, f, n)
    root: Array  # (K, p, f, f)
    scale2: Array  # (K, p)
    prior: Array  # each point's own variance, (K, m) or (K, 1)
    sizes: Array  # of the matrices G, (K, g)
    matrices: Array  # between the runs and the points, (g, n, m)


_NO_VARIANCE = VarianceTerms(*(np.empty((0,) * each) for each in (3, 4, 4, 2, 2, 2, 3)))


def krige(
    kernel: tables.KernelCode,
    draws: MeanTerms,
    features: Array,
    terms: Array,
    step: float,
    spread: VarianceTerms | None,
    out: Array,
) -> None:
    """Write the location, and if there is room the slope, c₀, c₁ and c₂, to `out` (·, K, p, m).

    `features` (1, rows, m) are the points'. For a covariance that reads the level below, there is
    a second set, one `step` higher. `terms` (2, p, q + 1, m) has their slopes in that level too.
    """
    (count, p, n), f, m = draws.weights.shape, len(draws.fields), features.shape[2]
    assert out.shape[1:] == (count, p, m)
    assert out[0].flags.c_contiguous
    assert terms.shape == (2, p, draws.coefficients.shape[2], m)
    padded = -(-n // TILE) * TILE
    size = WIDTH * draws.numbers.shape[1] + f * (ONE + padded + 2 * BATCH) + padded
    memory = scratch(size + 2 * BATCH * (n + ROWS))
    _krige(kernel, *draws, features, terms, step, *(spread or _NO_VARIANCE), memory, out)


@entry(
    *(KERNEL, given(1, tables.FIELD), given(2), given(2), given(3), given(3)),
    *(given(3), given(4), numba.float64),
    *(given(each.ndim) for each in _NO_VARIANCE),
    *(filled(1), filled(4).copy(layout="A")),
)
def _krige(
    kernel: Any,
    fields: Any,
    run_features: Array,
    numbers: Array,
    weights: Array,
    coefficients: Array,
    features: Array,
    terms: Array,
    step: float,
    upper: Array,
    basis: Array,
    root: Array,
    scale2: Array,
    prior: Array,
    sizes: Array,
    matrices: Array,
    memory: Array,
    out: Array,
) -> None:
    (count, p, n), (copies, rows, m) = weights.shape, features.shape
    f, width, q, free = len(fields), numbers.shape[1], terms.shape[2], basis.shape[2]
    padded, addends = -(-n // TILE) * TILE, 0
    for j in range(f):
        addends += fields[j].role == tables.ADDEND
    s = f - 2 * addends - 1  # the place of any scale; the additive terms' fields follow it
    has_scale = fields[s].role == tables.SCALE
    theta = address(memory)
    scales, one = theta + (width - 1 - f) * WIDTH, theta + width * WIDTH
    at_runs = one + f * ONE
    at_points = at_runs + f * padded
    line = at_points + 2 * f * BATCH
    covariances, column = line + padded, (n + ROWS) * TILE
    run_scales, plane = at_runs + s * padded, out.strides[0] // out.itemsize
    for k in range(count):
        for j in range(width):
            put(theta + j * WIDTH, as_lanes(address(numbers)[k * width + j]))
        less = theta[(width - 1) * WIDTH]
        evaluate(fields, theta, scales, address(run_features), n, n, True, at_runs)
        for start in range(0, m, BATCH):
            size = min(BATCH, m - start)
            length = -(-size // TILE) * TILE
            for copy in range(copies):
                given_at = address(features) + (copy * rows * m + start)
                own, r = at_points + copy * f * length, covariances + copy * BATCH_TILES * column
                evaluate(fields, theta, scales, given_at, m, size, True, own)
                _correlations(kernel, fields, scales, at_runs, n, own, size, less, one, line, r)
            bend = 0.0  # the kernel between a point and its raised copy, less one
            if copies > 1:
                coordinates = load_point(fields, scales, at_points, length, True, one)
                own = at_points + f * length
                correlate(kernel, coordinates, one, own, length, 1, 1.0, line, TILE)
                bend = line[0]
            for t in range(length // TILE):
                first, left = start + t * TILE, size - t * TILE
                r, r1 = covariances + t * column, covariances + (BATCH_TILES + t) * column

                # From the product kernel to r and r₁.
                scale, raised = as_tile(0.0), as_tile(0.0)
                if has_scale:
                    scale = tile(at_points + (s * length + t * TILE))
                    raised = tile(at_points + (((copies - 1) * f + s) * length + t * TILE))
                rise = (raised - scale) * (1 / step if copies > 1 else 0.0)
                for i in range(n if has_scale or copies > 1 else 0):
                    own_scale = run_scales[i] if has_scale else 0.0
                    value = tile(r + i * TILE) * fma(scale, own_scale, 1.0)
                    put(r + i * TILE, value)
                    if copies > 1:
                        higher = tile(r1 + i * TILE) * fma(raised, own_scale, 1.0)
                        put(r1 + i * TILE, (higher - value) * (1 / step))

                # Each additive term goes in less its value at no gap, which keeps its digits.
                left_out = less
                for a in range(s + 1, s + 1 + addends):
                    variance = at_runs[(a + addends) * padded] ** 2
                    here, left_out = at_points + (a * length + t * TILE), left_out + variance
                    _add_addend(kernel, variance, at_runs + a * padded, n, here, one, line, r)

                # The location and the slope.
                for o in range(p):
                    own_weights = address(weights) + (k * p + o) * n
                    own_coefficients = address(coefficients) + (k * p + o) * q
                    constant, scaled = 0.0, 0.0  # the parts that r leaves out
                    for i in range(n if left_out else 0):
                        constant += own_weights[i] * left_out
                        scaled += own_weights[i] * run_scales[i] * less if has_scale else 0.0
                    for kind in range(min(len(out), 2)):
                        value = rise * scaled if kind else fma(scale, scaled, constant)
                        if kind < copies:
                            value += _weighed(r1 if kind else r, own_weights, n)
                        term_at = address(terms) + ((kind * p + o) * q * m + first)
                        for a in range(q):
                            value = fma(some(term_at + a * m, left), own_coefficients[a], value)
                        target = address(out) + (kind * plane + (k * p + o) * m + first)
                        put_some(target, left, value)
                if len(out) < 5:
                    continue

                # What the runs leave of the variance, from the whole of r.
                for i in range(n if left_out else 0):
                    own_scale = run_scales[i] * less if has_scale else 0.0
                    put(r + i * TILE, tile(r + i * TILE) + fma(scale, own_scale, left_out))
                    put(r1 + i * TILE, fma(rise, own_scale, tile(r1 + i * TILE)))
                for g in range(len(matrices)):
                    factor = address(sizes)[k * len(matrices) + g]
                    for i in range(n):
                        entries = some(address(matrices) + ((g * n + i) * m + first), left)
                        put(r + i * TILE, fma(entries, factor, tile(r + i * TILE)))
                for copy in range(copies):
                    _whiten(address(upper) + k * n * n, n, r1 if copy else r)
                own0 = as_tile(address(prior)[k * prior.shape[1]])
                if prior.shape[1] > 1:
                    own0 = some(address(prior) + (k * m + first), left)
                own0, own1, own2 = own0 - _inner(r, r, n), as_tile(0.0), as_tile(0.0)
                if copies > 1:
                    shared = fma(scale, raised, 1.0) * (bend / step)
                    own1 = fma(scale, rise, shared) - _inner(r, r1, n)
                    own2 = greatest(fma(rise, rise, shared * (-2 / step)) - _inner(r1, r1, n), 0.0)

                # What each output's uncertain coefficients add to that.
                for o in range(p):
                    c0, c1, c2, which = own0, own1, own2, k * p + o
                    for a in range(free):
                        row = address(basis) + (which * free + a) * n
                        u0, u1 = -_weighed(r, row, n), as_tile(0.0)
                        if copies > 1:
                            u1 = -_weighed(r1, row, n)
                        for b in range(a + 1):
                            factor = address(root)[(which * free + b) * free + a]
                            term_at = address(terms) + ((o * q + b) * m + first)
                            u0 = fma(some(term_at, left), factor, u0)
                            u1 = fma(some(term_at + p * q * m, left), factor, u1)
                        c0, c1, c2 = fma(u0, u0, c0), fma(u0, u1, c1), fma(u1, u1, c2)
                    target, factor = address(out) + (which * m + first), address(scale2)[which]
                    put_some(target + 2 * plane, left, greatest(c0 * factor, 0.0))
                    put_some(target + 3 * plane, left, c1 * (2 * factor))
                    put_some(target + 4 * plane, left, c2 * factor)


@inner
def _correlations(
    kernel: Any,
    fields: Any,
    scales: Address,
    at_runs: Address,
    n: int,
    at_points: Address,
    m: int,
    less: float,
    one: Address,
    line: Address,
    out: Address,
) -> None:
    """For each tile of points, a tile for each run. Both ways give the same digits."""
    runs, points = -(-n // TILE), -(-m // TILE)
    length, column = points * TILE, (n + ROWS) * TILE
    if m > _FEW:
        for i in range(n):
            count = load_point(fields, scales, at_runs + i, runs * TILE, True, one)
            correlate(kernel, count, one, at_points, length, points, less, out + i * TILE, column)
        return
    for j in range(m):
        count = load_point(fields, scales, at_points + j, TILE, True, one)
        correlate(kernel, count, one, at_runs, runs * TILE, runs, less, line, TILE)
        for i in range(n):
            out[i * TILE + j] = line[i]


@inner
def _add_addend(
    kernel: Any,
    variance: float,
    at_runs: Address,
    n: int,
    at_points: Address,
    one: Address,
    line: Address,
    r: Address,
) -> None:
    """Add variance · (the kernel along one coordinate − 1) to each run's tile of r."""
    put(one + WIDTH, as_lanes(inf))
    for i in range(n):
        put(one, as_lanes(at_runs[i]))
        correlate(kernel, 1, one, at_points, 0, 1, 1.0, line, TILE)
        put(r + i * TILE, fma(tile(line), variance, tile(r + i * TILE)))


@inner
def _weighed(tiles: Address, weights: Address, n: int) -> Tile:
    result = as_tile(0.0)
    for i in range(n):
        result = fma(tile(tiles + i * TILE), weights[i], result)
    return result


@inner
def _inner(left: Address, right: Address, n: int) -> Tile:
    result = as_tile(0.0)
    for i in range(n):
        result = fma(tile(left + i * TILE), tile(right + i * TILE), result)
    return result


@inner
def _whiten(upper: Address, n: int, r: Address) -> None:
    """L⁻¹r in its place, two rows at a time. A solve, since 1 − vᵀv is often below 1e-10."""
    for i in range(0, n, 2):
        second = min(i + 1, n - 1)
        a, b = tile(r + i * TILE), tile(r + second * TILE)
        for j in range(i):
            done = -tile(r + j * TILE)
            a, b = fma(done, upper[j * n + i], a), fma(done, upper[j * n + second], b)
        a *= 1 / upper[i * n + i]
        put(r + second * TILE, fma(-a, upper[i * n + second], b) * (1 / upper[second * n + second]))
        put(r + i * TILE, a)
