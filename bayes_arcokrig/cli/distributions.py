"""The values of --input and --prior: a distribution, a range, a value, or labels."""

import csv
from collections.abc import Callable, Collection, Sequence
from math import isfinite
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from bayes_arcokrig.cli.bounds import named_value
from bayes_arcokrig.errors import choices
from bayes_arcokrig.runs.arrays import is_numeric


def _lognormal(mean: float, sd: float) -> Any:
    variance = np.log1p((sd / mean) ** 2)
    return stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))


def _gumbel(mean: float, sd: float) -> Any:
    scale = sd * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, sd: float) -> Any:
    def gap(power: float) -> float:  # the power is one over the shape
        moments = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        return float(moments - np.log1p((sd / mean) ** 2))

    power = optimize.brentq(gap, 0, 1000)
    return stats.weibull_min(1 / power if power else np.inf, scale=mean / special.gamma(1 + power))


_FAMILIES: dict[str, Callable[[float, float], Any]] = {
    "normal": stats.norm,
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "gamma": lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
    "weibull": _weibull,
}
_POSITIVE = {"lognormal", "gamma", "weibull"}


def read_distributions(
    texts: Sequence[str],
    inputs: Sequence[str] = (),
    labelled: Collection[str] = (),
    flag: str = "--input",
) -> dict[str, Any]:
    """By name, as `Fit.propagate` takes them. If the `inputs` are not known yet, words that name no
    distribution are labels."""
    found: dict[str, Any] = {}
    for text in texts:
        name, value = named_value(flag, text, inputs, labelled, found)
        place = f"{flag} {text!r}"
        first = value.partition(":")[0].partition(",")[0].strip()
        is_word = bool(first) and not is_numeric(first) and not _is_family(value)
        if not name:
            raise _malformed(place)
        is_label = name in labelled if inputs else is_word
        found[name] = _of_labels(value) if is_label else _of_a_number(place, value)
    return found


def _is_family(value: str) -> bool:
    """Whether it has the form of one: a word, and then numbers alone."""
    _, colon, numbers = value.partition(":")
    return bool(colon) and "," in numbers and all(map(is_numeric, numbers.split(",")))


def _of_labels(value: str) -> Any:
    cells = [cell.strip() for cell in next(csv.reader([value], skipinitialspace=True), [])]
    pairs = [cell.rpartition(":")[::2] for cell in cells]
    if len(pairs) > 1 and all(label and is_numeric(chance) for label, chance in pairs):
        return {label.strip(): float(chance) for label, chance in pairs}
    return cells


def _of_a_number(place: str, value: str) -> Any:
    family, colon, rest = (part.strip() for part in value.partition(":"))
    if is_numeric(family) and "," in rest:  # some values, each with its probability
        pairs = (_numbers(place, each.split(":"), 2) for each in value.split(","))
        return {pair[0]: pair[1] for pair in pairs}
    if is_numeric(family):
        return _numbers(place, value.split(":"), 2) if colon else _numbers(place, [family], 1)[0]
    if not (colon and family):
        raise _malformed(place)
    if (family := family.lower()) not in _FAMILIES:
        raise ValueError(
            f"{place}: there is no distribution {family!r}. {choices(family, _FAMILIES)} "
            "A uniform one is written LOW:HIGH."
        )
    mean, sd = _numbers(place, rest.split(","), 2)
    if sd <= 0:
        raise ValueError(
            f"{place} has no spread. Give a positive sd, or fix the input with a plain number."
        )
    if mean <= 0 and family in _POSITIVE:
        raise ValueError(
            f"{place} needs a positive mean. Give the mean and sd of the input itself, "
            "not of its logarithm."
        )
    return _FAMILIES[family](mean, sd)


def _numbers(place: str, parts: list[str], count: int) -> tuple[float, ...]:
    try:
        numbers = tuple(map(float, parts))
    except ValueError:
        raise _malformed(place) from None
    if len(numbers) != count or not all(map(isfinite, numbers)):
        raise _malformed(place)
    return numbers


def _malformed(place: str) -> ValueError:
    return ValueError(
        f"{place} is not of the form load=normal:10,2 (a mean and sd), load=8:12 "
        "(uniform), load=10 (fixed) or material=steel:0.7,brass:0.3."
    )
