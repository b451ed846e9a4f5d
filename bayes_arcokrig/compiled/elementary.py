"""Elementary functions of vectors. The exponential and the logarithm are good to two units in the
last place."""

import math
from collections.abc import Sequence
from math import factorial, inf, nan
from sys import float_info

from bayes_arcokrig.compiled.vectors import Traced, operation

_FRACTION_BITS, _BIAS = float_info.mant_dig - 1, float_info.max_exp - 1
# log 2 in two parts. The first ends in zero bits, so that its multiples are exact.
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# Adding this rounds a number to a whole one, which then stands in the last bits of the sum.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS
_LARGEST_EXPONENT = float(int(-math.log(float_info.min)))  # beyond ±this, exp gives ∞ and 0
_EXP_SERIES = [1 / factorial(k) for k in range(2, 14)]
_ATANH_SERIES = [2 / k for k in range(3, 23, 2)]


@operation
def fma(a: Traced, b: Traced, c: Traced) -> Traced:
    """a·b + c."""
    return a.function("fmuladd", a, b, c)


@operation
def sqrt(x: Traced) -> Traced:
    return x.function("sqrt", x)


@operation
def least(x: Traced, bound: Traced) -> Traced:
    """A NaN in x stays."""
    return x.unless(x > bound, bound)


@operation
def greatest(x: Traced, bound: Traced) -> Traced:
    return x.unless(x < bound, bound)


@operation
def if_positive(test: Traced, then: Traced, otherwise: Traced) -> Traced:
    return then.where(test > 0.0, otherwise)


@operation
def exp_less(x: Traced, one: Traced) -> Traced:
    """exp(x) − one, for `one` of 0 or 1. Near x = 0 the difference has all its digits."""
    rounded = fma(x, math.log2(math.e), _ROUNDER)
    k = rounded - _ROUNDER
    r = fma(k, -_LOG2_LOW, fma(k, -_LOG2_HIGH, x))
    bits = rounded.as_integers()
    biased = bits.instruction("add", bits, _BIAS)
    power = bits.instruction("shl", biased, _FRACTION_BITS).as_doubles()  # 2ᵏ
    result = fma(fma(r * r, _polynomial(r, _EXP_SERIES), r), power, power - one)
    return result.unless(x < -_LARGEST_EXPONENT, 0.0 - one).unless(x > _LARGEST_EXPONENT, inf)


@operation
def exp(x: Traced) -> Traced:
    return exp_less(x, 0.0)


@operation
def log(x: Traced) -> Traced:
    """With x = 2ᵏ(1 + f) and s = f/(2 + f), it is k log 2 + 2 atanh s. A subnormal counts as 0."""
    bits = (x * math.sqrt(2)).as_integers()
    biased = bits.instruction("lshr", bits, _FRACTION_BITS)
    k = bits.instruction("or_", biased, (_BIAS + _FRACTION_BITS) << _FRACTION_BITS).as_doubles()
    k = k - (2.0**_FRACTION_BITS + _BIAS)
    shift = bits.instruction("shl", bits.instruction("sub", biased, _BIAS), _FRACTION_BITS)
    f = bits.instruction("sub", x.as_integers(), shift).as_doubles() - 1.0
    s = f / (f + 2.0)
    small = fma(s, fma(s * s, _polynomial(s * s, _ATANH_SERIES), -f), k * _LOG2_LOW)
    result = fma(k, _LOG2_HIGH, f + small).where(x < inf, x)
    return result.unless(x < float_info.min, -inf).unless(x < 0.0, nan)


def _polynomial(x: Traced, coefficients: Sequence[float]) -> Traced:
    result = fma(x, coefficients[-1], coefficients[-2])
    for coefficient in coefficients[-3::-1]:
        result = fma(x, result, coefficient)
    return result
