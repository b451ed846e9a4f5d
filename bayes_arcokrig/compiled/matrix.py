"""The covariance of one piece of the runs at different θ, and its derivatives in the fields."""

from math import inf
from typing import Any

from bayes_arcokrig.compiled.elementary import exp, fma
from bayes_arcokrig.compiled.jit import inner
from bayes_arcokrig.compiled.product import ONE, add_log_slopes, correlate, slope_in_log_scale
from bayes_arcokrig.compiled.tables import ADDEND, AMPLITUDE, LABEL, LOADING, NONE, SCALE, VARIANCE
from bayes_arcokrig.compiled.vectors import (
    ROWS,
    TILE,
    WIDTH,
    Address,
    as_lanes,
    as_tile,
    fold,
    lanes,
    put,
    spread,
    tile,
)


@inner
def load_point(
    fields: Any, scales: Address, values: Address, stride: int, is_one_theta: bool, one: Address
) -> int:
    """Lay out a point's coordinates at `one`, as `product` takes them, and return their number."""
    count = 0
    while count < len(fields) and fields[count].role <= LABEL:
        at, is_label = values + count * stride, fields[count].role == LABEL
        put(one + count * ONE, as_lanes(at[0]) if is_one_theta else lanes(at))
        largest = lanes(scales + count * WIDTH) if is_label else as_lanes(inf)
        put(one + (count * ONE + WIDTH), largest)
        count += 1
    return count


@inner
def _correlate_addend(kernel: Any, t: Address, j: int, panels: int, work: Any) -> None:
    """An additive term's r between run j and the runs from its panel on, in `work.column`."""
    first = j // ROWS
    put(work.one, lanes(t + j * WIDTH))
    put(work.one + WIDTH, as_lanes(inf))
    skip = first * TILE
    correlate(kernel, 1, work.one, t + skip, 0, panels - first, 0.0, work.column + skip, TILE)


@inner
def assemble(
    constants: Any, fields: Any, piece: Any, all_matrices: Address, keeps: bool, work: Any
) -> None:
    """The lower triangle of the covariance, in the panels of `work.factor`. It `keeps` the product
    kernel if `field_slopes` is to follow."""
    n, matrices, rates = piece.runs, all_matrices + piece.matrices, work.own_slopes
    panels = -(-n // ROWS)
    length = panels * TILE  # of a field
    for f in range(0 if piece.powered == NONE else len(fields)):
        xi = lanes(work.theta + fields[f].column * WIDTH)
        put(rates + f * WIDTH, -exp(xi * (fields[f].power * constants.kernel.alpha)))
    for j in range(n):
        first, values = j // ROWS, work.values
        count = load_point(fields, work.scales, values + j * WIDTH, length, False, work.one)
        column = work.factor + j * TILE
        top = column + first * work.stride
        many, tiles = values + first * TILE, panels - first
        if piece.powered == NONE:
            correlate(constants.kernel, count, work.one, many, length, tiles, 0.0, top, work.stride)
        else:
            for i in range(first, panels):
                gaps, exponent = (
                    all_matrices + (piece.powered + (j * panels + i) * ROWS),
                    as_tile(0.0),
                )
                for k in range(count):
                    own_gaps = spread(gaps + k * (panels * ROWS) ** 2)
                    exponent = fma(own_gaps, lanes(rates + k * WIDTH), exponent)
                put(column + i * work.stride, exp(exponent))
        for i in range(first, panels if keeps else 0):
            put(work.product + (j * panels + i) * TILE, tile(column + i * work.stride))
        matrix, variance, addends = matrices + j * panels * ROWS, as_lanes(0.0), 0
        for f in range(count, len(fields)):
            role, field = fields[f].role, values + f * length
            own = lanes(field + j * WIDTH)
            if role >= VARIANCE:
                variance += own
                continue
            if role == ADDEND:
                addends += 1
                continue
            if role == AMPLITUDE:
                t = values + (f - addends) * length
                _correlate_addend(constants.kernel, t, j, panels, work)
            for i in range(first, panels):
                so_far = tile(column + i * work.stride)
                if role == LOADING:
                    entries = spread(matrix + i * ROWS)
                else:
                    entries = so_far if role == SCALE else tile(work.column + i * TILE)
                put(column + i * work.stride, fma(tile(field + i * TILE) * own, entries, so_far))
            matrix += (role == LOADING) * (panels * ROWS) ** 2
        diagonal = top + j % ROWS * WIDTH
        put(diagonal, lanes(diagonal) * (1 + constants.jitter) + variance)


@inner
def field_slopes(constants: Any, fields: Any, n: int, matrices: Address, work: Any) -> None:
    """From the derivatives in the entries of the lower triangle, which have taken its place, to
    those in the fields, in `work.slopes`. A coordinate with no terms adds to `work.gradient`."""
    panels = -(-n // ROWS)
    length = panels * TILE
    for k in range(0, len(fields) * length, TILE):
        put(work.slopes + k, as_tile(0.0))
    for j in range(n):
        first, values, weighed = j // ROWS, work.values, work.column
        count = load_point(fields, work.scales, values + j * WIDTH, length, False, work.one)
        column = work.factor + j * TILE
        top, many = column + first * work.stride, values + first * TILE
        for i in range(j % ROWS):
            put(top + i * WIDTH, as_lanes(0.0))
        diagonal = lanes(top + j % ROWS * WIDTH) * 0.5  # the other entries stand for two
        put(top + j % ROWS * WIDTH, diagonal * (1 + constants.jitter))
        kernel, tiles, weights_at = constants.kernel, panels - first, weighed + first * TILE
        for i in range(first, panels):
            product = tile(work.product + (j * panels + i) * TILE)
            put(weighed + i * TILE, product * tile(column + i * work.stride))
        matrix = matrices + j * panels * ROWS
        for f in range(count, len(fields)):
            role, field, slopes = fields[f].role, values + f * length, work.slopes + f * length
            own, own_slope = lanes(field + j * WIDTH), as_tile(0.0)
            if role >= VARIANCE:
                put(slopes + j * WIDTH, diagonal)
            if role != SCALE and role != LOADING:
                continue
            for i in range(first, panels):
                weights, other = tile(weighed + i * TILE), tile(field + i * TILE)
                if role == SCALE:
                    put(weighed + i * TILE, fma(other * own, weights, weights))
                else:
                    weights = tile(column + i * work.stride) * spread(matrix + i * ROWS)
                put(slopes + i * TILE, fma(weights, own, tile(slopes + i * TILE)))
                own_slope = fma(weights, other, own_slope)
            put(slopes + j * WIDTH, lanes(slopes + j * WIDTH) + fold(own_slope))
            matrix += (role == LOADING) * (panels * ROWS) ** 2
        for k in range(count):
            one, others = work.one + k * ONE, many + k * length
            if not fields[k].terms:  # θ only scales it
                slope = slope_in_log_scale(kernel, one, others, tiles, weights_at)
                at = work.gradient + fields[k].column * WIDTH
                put(at, fma(slope, fields[k].power, lanes(at)))
                continue
            slopes = work.slopes + k * length
            theirs, at = slopes + first * TILE, slopes + j * WIDTH
            add_log_slopes(kernel, 1, one, others, 0, tiles, weights_at, theirs, work.own_slopes)
            put(at, lanes(at) + fold(tile(work.own_slopes)))
        _addend_slopes(kernel, fields, j, panels, work)


@inner
def _addend_slopes(kernel: Any, fields: Any, j: int, panels: int, work: Any) -> None:
    """Add what column j gives to the derivatives in each additive term's b and t."""
    first, length, addends = j // ROWS, panels * TILE, 0
    for f in range(len(fields)):
        addends += fields[f].role == ADDEND
        if fields[f].role != AMPLITUDE:
            continue
        b, in_b = work.values + f * length, work.slopes + f * length
        t, in_t = work.values + (f - addends) * length, work.slopes + (f - addends) * length
        _correlate_addend(kernel, t, j, panels, work)
        own, own_slope = lanes(b + j * WIDTH), as_tile(0.0)
        for i in range(first, panels):
            in_entries, other = tile(work.factor + (j * TILE + i * work.stride)), tile(b + i * TILE)
            weights = in_entries * tile(work.column + i * TILE)
            put(in_b + i * TILE, fma(weights, own, tile(in_b + i * TILE)))
            own_slope = fma(weights, other, own_slope)
            put(work.column + i * TILE, weights * other * own)
        put(in_b + j * WIDTH, lanes(in_b + j * WIDTH) + fold(own_slope))
        skip, tiles = first * TILE, panels - first
        weighed, slopes = work.column + skip, in_t + skip
        add_log_slopes(kernel, 1, work.one, t + skip, 0, tiles, weighed, slopes, work.own_slopes)
        put(in_t + j * WIDTH, lanes(in_t + j * WIDTH) + fold(tile(work.own_slopes)))
