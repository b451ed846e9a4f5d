"""How coarsely a solver's results were rounded, as the results themselves show."""

from math import log10

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array

MOST_DIGITS = round(-log10(ARITHMETIC_ERROR))  # further ones are the noise of arithmetic
_MOST_STEPS = 100  # between the two closest results that differ


def rounding_steps(y: Array) -> Array:
    """For each of some results (n,), the spacing of the values that it could have had."""
    with np.errstate(over="ignore"):
        single = y.astype(np.float32)
    in_single_precision = np.abs(np.spacing(single)) if (single == y).all() else 0
    return np.maximum(_last_places(y), np.maximum(in_single_precision, _common_step(y)))


def _last_places(y: Array) -> Array:
    """The coarser of two readings: a fixed number of decimals, or of significant digits."""
    spelled = [f"{each:.{MOST_DIGITS - 1}e}".split("e") for each in np.abs(y)]
    digits = np.array([len(mantissa.replace(".", "").rstrip("0")) for mantissa, _ in spelled])
    leading = np.where(y != 0, [float(exponent) for _, exponent in spelled], -np.inf)
    last = min((leading + 1 - digits)[y != 0], default=-np.inf)
    return np.asarray(10 ** np.maximum(last, leading + 1 - digits.max()))


def _common_step(y: Array) -> float:
    """If some results are equal, the largest step that divides all the differences, or else 0.
    It shows a rounding whose digits were hidden by a change of units."""
    gaps = np.diff(np.unique(y))
    if not 0 < len(gaps) < len(y) - 1:
        return 0
    steps = gaps.min() / np.arange(1, _MOST_STEPS + 1)
    multiples = gaps / steps[:, None]
    divides = np.isclose(multiples, multiples.round(), atol=1e-3).all(axis=1)
    return float(steps[divides].max(initial=0))
