"""One input's distribution, from the ways in which a user may give it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from bayes_arcokrig._support.advice import either
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import LARGEST

# No input is drawn farther into a tail than the first of these at which its quantiles are finite.
_TAILS = np.array([1e-15, 1e-13, 1e-11])
_NODES = np.linspace(-7, 7, 561)  # the normal scores at which a slow distribution is tabulated
_SUM_TOLERANCE = 0.011  # probabilities may miss a sum of one by this, as rounded thirds do
_DESIGN_REACH = 4.5  # in normal scores; one value in 300,000 lies further out
_SKEWED = 5.5  # the 90% quantile over the median, above which a design is spread by logarithms


@dataclass(frozen=True)
class Marginal:
    """One input's distribution, by its quantile function. A label counts as its code."""

    quantile: Callable[[Array], Array]  # finite at 0 and 1 too, and fit to be pickled
    words: str
    is_fixed: bool = False
    is_even: bool = False  # all its values are equally likely

    @classmethod
    def uniform(cls, low: float, high: float, *, in_logs: bool = False) -> "Marginal":
        words = f"fixed at {low:g}" if low == high else f"uniform from {low:g} to {high:g}"
        return cls(partial(_log_uniform if in_logs else _uniform, low, high), words, low == high)

    @classmethod
    def whole_numbers(cls, values: range) -> "Marginal":
        words = f"whole numbers from {values[0]} to {values[-1]}"
        return cls(partial(_in_range, values), words, values[0] == values[-1], is_even=True)

    @classmethod
    def among(cls, values: Array, chances: Array, words: str = "") -> "Marginal":
        """The rarest values come last, in a tail of the normal score, where importance sampling
        looks for them."""
        order = np.lexsort([values, -chances])[: np.count_nonzero(chances)]
        values, ends = values[order], (chances[order] / chances.sum()).cumsum()
        return cls(partial(_among, values, ends), words, is_fixed=len(values) == 1)

    def spread_out(self, shares: Array) -> Array:
        """Values that reach far into the tails, for even shares of [0, 1].

        They are even in the input itself, except in a long tail, where they are even in its normal
        score. So a uniform or normal input gets even values, and a lognormal one ever wider gaps.
        One whose bulk spans decades is spread so by its logarithm, and a discrete one gives each
        of its values an equal share, or a quarter of its probability if that is more.
        """
        if self.is_even:
            return self.quantile(shares)
        scores = np.linspace(-_DESIGN_REACH, _DESIGN_REACH, 513)
        values = self.quantile(special.ndtr(scores))
        if not np.diff(self.quantile(0.5 + np.array([-1e-9, 0, 1e-9]))).all():  # it is discrete
            distinct, which = np.unique(values, return_inverse=True)
            chances = np.bincount(which, special.softmax(-(scores**2) / 2))
            ends = np.maximum(1 / len(distinct), chances / 4).cumsum()
            return _among(distinct, ends / ends[-1], shares)
        low, median, high, large = self.quantile(np.array([0.45, 0.5, 0.55, 0.9]))
        if values[0] >= 0 and large > _SKEWED * median:
            # Logarithmic for as many decades below the median as above it, and linear from there
            # to zero. Otherwise a density with a pole at zero would draw most runs to it.
            knee = median * (median / values[-1])
            values, low, high = (np.arcsinh(each / knee) for each in (values, low, high))
        slope = (high - low) / special.ndtri(0.55) / 2  # at the median, against the normal score
        lengths = np.minimum(np.diff(values) / slope, np.diff(scores))
        along = np.r_[0, lengths.cumsum()]
        return self.quantile(special.ndtr(np.interp(shares * along[-1], along, scores)))


def is_distribution(given: Any) -> bool:
    """Whether it is a SciPy distribution, with either of SciPy's two interfaces."""
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def of_a_number(given: Any, place: str) -> Marginal:
    """The distribution of a numeric input. `place` names the input, to start a message."""
    if is_distribution(given):
        return _from_scipy(given, place)
    if isinstance(given, Mapping):
        values = _numbers(list(given), place)
        return Marginal.among(values, chances_of(given, place), in_words(given))
    if isinstance(given, range) and len(given):
        return Marginal.whole_numbers(given if given.step > 0 else given[::-1])
    if hasattr(given, "rvs"):
        raise DataError(
            f"{place} has a distribution of several variables. For dependent inputs, draw a large "
            "table of samples from it, and give that as all the inputs."
        )
    values = _numbers(given, place)
    if not values.ndim:
        return Marginal.uniform(float(values), float(values))
    if values.shape != (2,):
        raise _not_understood(given, place)
    low, high = values.tolist()
    if low == high:
        raise _no_spread(place)
    if low > high:
        raise DataError(f"{place} is uniform from {low:g} to {high:g}. Put the low end first.")
    return Marginal.uniform(low, high)


def chances_of(given: Mapping[Any, Any], place: str) -> Array:
    is_number = all(isinstance(each, Real) for each in given.values())
    chances = np.array(list(given.values()) if is_number else [np.nan], dtype=float)
    if not ((chances >= 0).all() and abs(chances.sum() - 1) <= _SUM_TOLERANCE):
        raise DataError(
            f"{place} has the probabilities {list(given.values())}. Give each value a number of "
            "at least 0, such that they add up to 1."
        )
    return chances


def in_words(chances: Mapping[Any, Any]) -> str:
    return ", ".join(f"{value} ({100 * chance:.3g}%)" for value, chance in chances.items())


def _from_scipy(given: Any, place: str) -> Marginal:
    if isinstance(given, type) or getattr(stats, str(getattr(given, "name", "")), None) is given:
        raise DataError(
            f"{place} has a family of distributions. Call it with its parameters, as in "
            "scipy.stats.norm(10, 2)."
        )
    quantile = given.ppf if hasattr(given, "ppf") else given.icdf
    with np.errstate(all="ignore"):
        if np.ndim(quantile(0.5)):
            raise DataError(f"{place} has a whole array of distributions. Give each input one.")
        if _is_slow(given) and hasattr(given, "pmf"):
            quantile = _from_masses(given, place)
        ends = np.array([quantile(_TAILS), quantile(1 - _TAILS)], dtype=float)
    if not (is_finite := (np.abs(ends) <= LARGEST).all(axis=0)).any():
        raise DataError(
            f"{place} has a distribution with no spread, or with parameters that are not valid. "
            "Give it a positive scale, or fix the input by giving a plain number."
        )
    if not np.ptp(ends[:, is_finite.argmax()]):
        raise _no_spread(place)
    within = partial(_within, quantile, _TAILS[is_finite.argmax()])
    if _is_slow(given) and not hasattr(given, "pmf"):
        within = partial(_interpolated, PchipInterpolator(_NODES, within(special.ndtr(_NODES))))
    return Marginal(within, _named(given))


def _is_slow(given: Any) -> bool:
    """Whether SciPy finds each of its quantiles by a search, which takes milliseconds."""
    own = getattr(type(getattr(given, "dist", given)), "_ppf", None)
    return own is not None and own is getattr(stats.rv_continuous, "_ppf", None)


def _interpolated(curve: PchipInterpolator, shares: Array) -> Array:
    return curve(special.ndtri(shares).clip(_NODES[0], _NODES[-1]))


def _from_masses(given: Any, place: str) -> Callable[[Array], Array]:
    """A discrete quantile function. It is exact for 2,000 values on each side of the median.
    Beyond those, values at widening steps stand for their neighbours."""
    offsets = np.unique(np.rint(np.geomspace(1, 1e15, 70_000)))
    values = np.unique((given.median() + np.r_[-offsets, 0, offsets]).clip(*given.support()))
    totals = np.cumsum(given.pmf(values) * (np.gradient(values) if len(values) > 1 else 1))
    if abs(totals[-1] - 1) > _SUM_TOLERANCE:
        raise DataError(
            f"{place} has a distribution whose probabilities add up to {totals[-1]:.3g}. Give it "
            "a whole number for loc, or map each value to its probability."
        )
    return partial(_among, values, totals / totals[-1])


def _named(given: Any) -> str:
    family = getattr(getattr(given, "dist", None), "name", None) or type(given).__name__
    sd = given.std if hasattr(given, "std") else getattr(given, "standard_deviation", None)
    with np.errstate(all="ignore"):
        moments = (given.mean(), sd()) if sd and hasattr(given, "mean") else (np.nan, np.nan)
    name = {"norm": "normal", "lognorm": "lognormal"}.get(family, family)
    if not np.isfinite(moments).all():
        return name
    return f"{name}, with mean {moments[0]:.6g} and sd {moments[1]:.4g}"


def _numbers(given: Any, place: str) -> Array:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise _not_understood(given, place) from None
    if not (np.abs(values) <= LARGEST).all():
        raise _not_understood(given, place)
    return values


def _not_understood(given: Any, place: str) -> DataError:
    ways = either(
        "a SciPy distribution, a (low, high) pair or a finite number",
        "a distribution such as normal:10,2, a range such as 8:12, or a finite number",
    )
    return DataError(f"{place} is {given!r:.80}. Give {ways}.")


def _no_spread(place: str) -> DataError:
    return DataError(
        f"{place} has a distribution with no spread. Widen it, or fix the input by giving a "
        "plain number."
    )


def _among(values: Array, ends: Array, shares: Array) -> Array:
    return values.take(ends.searchsorted(shares, side="right"), mode="clip")


def _in_range(values: range, shares: Array) -> Array:
    return values.start + values.step * np.minimum(np.floor(shares * len(values)), len(values) - 1)


def _uniform(low: float, high: float, shares: Array) -> Array:
    return np.minimum(low + shares * (high - low), high)


def _log_uniform(low: float, high: float, shares: Array) -> Array:
    return np.minimum(low * (high / low) ** shares, high)


def _within(quantile: Callable[[Array], Array], tail: float, shares: Array) -> Array:
    return np.asarray(quantile(shares.clip(tail, 1 - tail)), dtype=float)
