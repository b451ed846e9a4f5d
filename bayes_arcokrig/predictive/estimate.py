"""A number with its uncertainty."""

from collections.abc import Callable
from math import floor, log10
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array

_MOST_DIGITS = round(-log10(SOLVER_ERROR))


def interval_ends(prob: float) -> list[float]:
    if not 0 < prob < 1:
        raise ValueError(
            f"{option('prob')} must lie strictly between 0 and 1, as in 0.95, but is {prob!r}."
        )
    return [round((1 - prob) / 2, 15), round((1 + prob) / 2, 15)]


class Estimate:
    """A number, or an array of them, with its posterior uncertainty.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 9)
    >>> mean = bac.fit([(x, np.sin(6 * x))], seed=0).propagate({0: (0, 0.5)}, seed=0).mean
    >>> lower, upper = mean.interval(0.95)
    >>> round(mean.value, 2), lower < (1 - np.cos(3).item()) / 3 < upper
    (0.66, True)
    """

    def __init__(self, value: Array, draws: Array) -> None:
        """`draws` have one more axis, the last."""
        self._value, self._draws = value, draws

    @property
    def value(self) -> Any:
        """The posterior median."""
        return plain(self._value)

    def interval(self, prob: float = 0.95) -> tuple[Any, Any]:
        """The ends of the equal-tail credible interval that holds probability `prob`."""
        lower, upper = self._ends(prob)
        return plain(np.minimum(lower, self._value)), plain(np.maximum(upper, self._value))

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        return "\n".join(self.in_words().ravel())

    def in_words(self, prob: float = 0.95) -> Array:
        """Each number as a person would write it, with its interval."""
        lower, upper = map(np.asarray, self.interval(prob))
        texts = np.empty(self._value.shape, dtype=object)
        for k in np.ndindex(texts.shape):
            value, ends = self._written(k, float(self._value[k]), float(lower[k]), float(upper[k]))
            texts[k] = f"{value} ({100 * prob:g}% interval {ends})" if ends else value
        return texts

    def _ends(self, prob: float) -> Array:
        return np.quantile(self._draws, interval_ends(prob), axis=-1)

    def _written(
        self, place: tuple[int, ...], value: float, lower: float, upper: float
    ) -> tuple[str, str]:
        middle, low, high = (_rounded(each, upper - lower) for each in (value, lower, upper))
        return middle, f"{low} to {high}"


class QuantileEstimate(Estimate):
    """One whose quantiles are known, so that it needs no draws."""

    def __init__(self, quantile: Callable[[list[float]], Array], value: Array) -> None:
        super().__init__(value, value[..., None])
        self._quantile = quantile

    def _ends(self, prob: float) -> Array:
        return self._quantile(interval_ends(prob))


class Probability(Estimate):
    """A probability, which cannot be told from 0 or 1 when it is within `resolution` of them."""

    def __init__(self, value: Array, draws: Array, resolution: Array) -> None:
        super().__init__(value, draws)
        self._resolution = resolution

    def _ends(self, prob: float) -> Array:
        lower, upper = super()._ends(prob)
        return np.array(
            [np.minimum(lower, 1 - self._resolution), np.maximum(upper, self._resolution)]
        )

    def _written(
        self, place: tuple[int, ...], value: float, lower: float, upper: float
    ) -> tuple[str, str]:
        least = float(self._resolution[place])

        def written(p: float) -> str:
            if p <= least:
                return f"under {_short(least, 2)}"
            if p >= 1 - least:
                return f"over 1 − {_short(least, 2)}"
            return _rounded(p, min(upper - lower, p, 1 - p))

        if upper <= least or lower >= 1 - least:
            return written(value), ""
        return written(value), f"{written(lower)} to {written(upper)}"


def _rounded(value: float, width: float) -> str:
    """The value, to the decimal place of the second significant digit of an interval's width."""
    if not value or not width:
        return _short(value, 6)
    digits = floor(log10(abs(value))) - floor(log10(width)) + 2
    return _short(value, min(max(digits, 1), _MOST_DIGITS))


def _short(value: float, digits: int) -> str:
    if 1e-3 <= abs(rounded := float(f"{value:.{digits}g}")) < 1e6 or not rounded:
        decimals = digits - 1 - floor(log10(abs(rounded))) if rounded else 0
        return f"{rounded:.{max(decimals, 0)}f}"
    mantissa, exponent = f"{rounded:.{digits - 1}e}".split("e")
    return f"{mantissa.removesuffix('.0')}e{int(exponent)}"


def plain(values: Array) -> Any:
    return np.array(values) if np.ndim(values) else float(values)
