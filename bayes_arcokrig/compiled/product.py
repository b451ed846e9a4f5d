"""A product kernel between one point and tiles of others, and its derivatives.

The `one` point lies in memory as two lanes for each coordinate: its value, and the largest gap.
That is infinite for a number. For a label it is the gap between any two codes.
"""

from math import factorial, inf, sqrt
from typing import Any

from bayes_arcokrig.compiled.elementary import exp, exp_less, fma, greatest, if_positive, least, log
from bayes_arcokrig.compiled.jit import inner
from bayes_arcokrig.compiled.tables import GAUSSIAN, MATERN32, MATERN52, POWER
from bayes_arcokrig.compiled.vectors import (
    TILE,
    WIDTH,
    Address,
    Lanes,
    Traced,
    as_tile,
    fold,
    lanes,
    operation,
    put,
    tile,
    total,
)

ONE = 2 * WIDTH  # doubles for each coordinate of the one point

# A Matérn's r is (1 + z + share · z²) e^{−z}, with z = stretch · gap.
_ROOT3, _ROOT5 = sqrt(3), sqrt(5)
# Up to this z, this many terms of its power series give r − 1 to all its digits.
_SERIES_REACH, _SERIES_TERMS = 0.34, 15


@inner
def correlate(
    kernel: Any,
    coordinates: int,
    one: Address,
    many: Address,
    stride: int,
    tiles: int,
    less: float,
    out: Address,
    out_stride: int,
) -> None:
    """Write r − `less` for some `tiles` of points, whose coordinates lie `stride` apart. With a
    `less` of one, the difference has all its digits while the gaps are small."""
    is_matern = kernel.family == MATERN32 or kernel.family == MATERN52
    stretch, share = (_ROOT5, 1 / 3) if kernel.family == MATERN52 else (_ROOT3, 0.0)
    for t in range(tiles):
        here, target = many + t * TILE, out + t * out_stride
        exponent, polynomial = as_tile(0.0), as_tile(1.0)
        if is_matern and less:
            largest, deficit = as_tile(0.0), as_tile(0.0)
            for k in range(coordinates):
                gap = abs(tile(here + k * stride) - lanes(one + k * ONE))
                z = least(gap, lanes(one + k * ONE + WIDTH)) * stretch
                largest, own = greatest(z, largest), _series(z, share)
                deficit = fma(deficit, own, deficit + own)
            put(target, deficit)
            if not total(greatest(largest - _SERIES_REACH, 0.0)):
                continue
        for k in range(coordinates):
            gap = tile(here + k * stride) - lanes(one + k * ONE)
            if one[k * ONE + WIDTH] < inf:
                gap = least(abs(gap), lanes(one + k * ONE + WIDTH))
            if kernel.family == GAUSSIAN:
                exponent = fma(-gap, gap, exponent)
            elif is_matern:
                gap = abs(gap)
                exponent = fma(gap, -stretch, exponent)
                polynomial *= fma(gap, fma(gap, share * stretch * stretch, stretch), 1.0)
            else:
                exponent -= exp(log(abs(gap)) * kernel.alpha)
        r = exp_less(exponent, 0.0 if is_matern else less)
        if is_matern:  # the polynomial may overflow where the exponential vanishes
            r = if_positive(r, r * polynomial, r) - less
            if less:
                r = if_positive(largest - _SERIES_REACH, r, tile(target))
        put(target, r)


@inner
def add_log_slopes(
    kernel: Any,
    coordinates: int,
    one: Address,
    many: Address,
    stride: int,
    tiles: int,
    weights: Address,
    slopes: Address,
    own_slopes: Address,
) -> None:
    """The derivatives of Σ weights · log r. Those in the coordinates of the `many` are added to
    `slopes`, which lie as they do. Those in the `one`'s are written as a tile of parts for each.

    A label's are such that they give the right derivative in its range.
    """
    for k in range(coordinates):
        value, largest = lanes(one + k * ONE), lanes(one + k * ONE + WIDTH)
        own = as_tile(0.0)
        for t in range(tiles):
            at = k * stride + t * TILE
            whole = tile(many + at) - value
            gap = least(abs(whole), largest)
            if one[k * ONE + WIDTH] < inf:
                whole = if_positive(gap, gap * gap / whole, 0.0)
            slope = tile(weights + t * TILE) * _log_slope_over_gap(kernel, gap) * whole
            put(slopes + at, tile(slopes + at) + slope)
            own -= slope
        put(own_slopes + k * TILE, own)


@inner
def slope_in_log_scale(
    kernel: Any, one: Address, many: Address, tiles: int, weights: Address
) -> Lanes:
    """The derivative of Σ weights · log r in the log of a factor on one coordinate. It writes
    nothing, and so is far faster than `add_log_slopes` when the coordinates overflow the cache."""
    value, largest, result = lanes(one), lanes(one + WIDTH), as_tile(0.0)
    for t in range(tiles):
        gap = least(abs(tile(many + t * TILE) - value), largest)
        result = fma(tile(weights + t * TILE) * gap, gap * _log_slope_over_gap(kernel, gap), result)
    return fold(result)


@inner
def _log_slope_over_gap(kernel: Any, gap: Any) -> Any:
    if kernel.family == GAUSSIAN:
        return as_tile(-2.0)
    if kernel.family == POWER:
        return if_positive(gap, exp(log(gap) * (kernel.alpha - 2)) * -kernel.alpha, 0.0)
    stretch, share = (_ROOT5, 1 / 3) if kernel.family == MATERN52 else (_ROOT3, 0.0)
    z = gap * stretch
    return fma(z, share, 1 - 2 * share) * -(stretch * stretch) / fma(z, fma(z, share, 1.0), 1.0)


@operation
def _series(z: Traced, share: Traced) -> Traced:
    """A Matérn's r − 1. The term in zʲ is (−1)ʲ (1 − j + share · j (j − 1)) / j!."""
    result = z * 0.0
    for j in range(_SERIES_TERMS, 1, -1):
        size = (-1) ** j * (j - 1) / factorial(j)
        result = fma(result, z, fma(share, size * j, -size))
    return result * (z * z)
