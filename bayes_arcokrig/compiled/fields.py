"""The values of a table of fields, and their derivatives in θ.

θ and each field's `scales`, exp(power · θ[column]), lie in memory as lanes. Those hold either
different θ, for tiles of four points, or copies of one θ, for tiles of as many points as numbers.
"""

from typing import Any

from bayes_arcokrig.compiled.elementary import exp, exp_less, fma, if_positive, least
from bayes_arcokrig.compiled.jit import inner
from bayes_arcokrig.compiled.tables import (
    EXPONENTIAL,
    LARGEST_WARP,
    LINEAR,
    NONE,
    SMALL_WARP,
    WARPED,
)
from bayes_arcokrig.compiled.vectors import (
    ROWS,
    TILE,
    WIDTH,
    Address,
    Traced,
    as_tile,
    fold,
    lanes,
    operation,
    put,
    some,
    spread,
    tile,
)


@inner
def evaluate(
    fields: Any,
    theta: Address,
    scales: Address,
    features: Address,
    stride: int,
    count: int,
    is_one_theta: bool,
    out: Address,
) -> None:
    """Every field at `count` points, whose features lie in rows `stride` apart. Each field's
    tiles follow those of the one before."""
    step = TILE if is_one_theta else ROWS
    for f in range(len(fields)):
        field = fields[f]
        for i in range(0, count, step):
            at = features + (f * stride + i)
            x, a = some(at, count - i) if is_one_theta else spread(at), as_tile(0.0)
            for j in range(field.terms):
                at = features + ((field.terms_row + j) * stride + i)
                t = some(at, count - i) if is_one_theta else spread(at)
                a = fma(t, lanes(theta + (field.first + j) * WIDTH), a)
            value = x + a
            if field.shape != LINEAR and field.terms:
                if field.shape == WARPED:
                    a = least(a, LARGEST_WARP)
                growth = exp_less(a, 1.0 if field.shape == WARPED else 0.0)
                if field.shape == WARPED:
                    growth = if_positive(abs(a), growth / a, 1.0)
                value = x * growth
            if field.sparing != NONE:
                c = exp(lanes(theta + field.sparing * WIDTH))
                value *= (c + 1.0) / (x + c)
            put(out, value * lanes(scales + f * WIDTH))
            out += TILE


@inner
def pull_back(fields: Any, features: Address, stride: int, count: int, work: Any) -> None:
    """From a function's `work.slopes` in the `work.values` that `evaluate` gave for different θ,
    add to its `work.gradient` in θ."""
    theta, scales, gradient = work.theta, work.scales, work.gradient
    values, slopes = work.values, work.slopes
    for f in range(len(fields)):
        field, scale = fields[f], lanes(scales + f * WIDTH)
        for i in range(0, count, ROWS):
            value, slope = tile(values), tile(slopes)
            x, at = spread(features + (f * stride + i)), gradient + field.column * WIDTH
            put(at, fma(fold(slope * value), field.power, lanes(at)))
            if field.sparing != NONE:
                c, at = exp(lanes(theta + field.sparing * WIDTH)), gradient + field.sparing * WIDTH
                put(at, lanes(at) + fold(slope * value * (c / (c + 1.0) - c / (x + c))))
            if field.shape == WARPED:
                a = as_tile(0.0)
                for j in range(field.terms):
                    t = spread(features + ((field.terms_row + j) * stride + i))
                    a = fma(t, lanes(theta + (field.first + j) * WIDTH), a)
                slope *= _warp_slope(least(a, LARGEST_WARP), x * scale, value)
            else:
                slope *= value if field.shape == EXPONENTIAL else as_tile(scale)
            for j in range(field.terms):
                t = spread(features + ((field.terms_row + j) * stride + i))
                at = gradient + (field.first + j) * WIDTH
                put(at, lanes(at) + fold(slope * t))
            values += TILE
            slopes += TILE


@operation
def _warp_slope(a: Traced, straight: Traced, value: Traced) -> Traced:
    """The derivative in a of value = straight · (eᵃ − 1) / a."""
    return (value + (straight - value) / a).where(abs(a) > SMALL_WARP, straight * 0.5)
