"""The flags that take NAME=VALUE, where the value is a range, a distribution or labels."""

import csv
from collections.abc import Callable, Iterator, Sequence
from math import isfinite
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from bayes_arcokrig.errors import choices, warn
from bayes_arcokrig.runs.arrays import is_numeric
from bayes_arcokrig.runs.inputs import Inputs

_FORMS = {
    "--bounds": "speed=0.5:2, with two finite ends, or material=steel,brass for labels",
    "--limits": "0:1, 0: or yield=0:1",
    "--constraint": "stress=:250, life=1e6: or gap=0.1:0.3",
} | dict.fromkeys(
    ["--input", "--prior", "--scatter"],
    "load=normal:10,2 (a mean and sd), load=8:12 (uniform), load=10 (fixed) or "
    "material=steel:0.7,brass:0.3",
)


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


def labelled(inputs: Inputs) -> list[str]:
    """The names of the inputs that hold labels."""
    return [inputs.names[i] for i in inputs.labels]


def read_bounds(texts: Sequence[str], inputs: Inputs | None = None) -> dict[str, Any]:
    """By name. If the `inputs` are not known yet, a list says that one holds labels."""
    bounds: dict[str, Any] = {}
    for name, value, malformed in _named("--bounds", texts, inputs):
        if not (name in labelled(inputs) if inputs else "," in value and ":" not in value):
            bounds[name] = _numbers(value.split(":"), 2, malformed)
            continue
        bounds[name] = labels = dict.fromkeys(filter(None, _cells(value))).keys()
        if not inputs and len(labels) == 2 and all(map(is_numeric, labels)):
            warn(
                f"--bounds {name}={value} makes {name!r} an input of two labels. For the range "
                f"between them, write {name}={':'.join(labels)}."
            )
    return bounds


def read_ranges(flag: str, texts: Sequence[str]) -> Any:
    """A range for each output that is named, with None for an open end. One --limits with no name
    is the range of all."""
    ranges = {}
    for name, value, malformed in _named(flag, texts, is_optional=flag == "--limits"):
        if not name and len(texts) > 1:
            raise ValueError(f"Give {flag} once for all outputs, or for each as NAME=LOW:HIGH.")
        try:
            low, high = (float(end) if end.strip() else None for end in value.split(":"))
        except ValueError:
            raise malformed from None
        ranges[name] = low, high
    return ranges.get("", ranges)


def read_distributions(
    texts: Sequence[str], inputs: Inputs | None = None, flag: str = "--input"
) -> dict[str, Any]:
    """By name, as `Fit.propagate` takes them. If the `inputs` are not known yet, words that name no
    distribution are labels."""
    found: dict[str, Any] = {}
    for name, value, malformed in _named(flag, texts, inputs):
        first, colon, rest = (part.strip() for part in value.partition(":"))
        is_family = "," in rest and all(map(is_numeric, rest.split(",")))
        is_word = first and not is_numeric(first.partition(",")[0]) and not is_family
        if name in labelled(inputs) if inputs else is_word:
            found[name] = _labels(value)
        elif not is_numeric(first):
            if not (colon and first):
                raise malformed
            moments = _numbers(rest.split(","), 2, malformed)
            found[name] = _of_family(f"{flag} {name}={value}", first.lower(), *moments)
        elif "," in rest:  # some values, each with its probability
            found[name] = dict(_numbers(each.split(":"), 2, malformed) for each in value.split(","))
        else:
            numbers = _numbers(value.split(":"), 2 if colon else 1, malformed)
            found[name] = numbers if colon else numbers[0]
    return found


def _named(
    flag: str, texts: Sequence[str], inputs: Inputs | None = None, is_optional: bool = False
) -> Iterator[tuple[str, str, ValueError]]:
    """Each name, the text of its value, and the error to raise if that is malformed."""
    seen = set()
    for text in texts:
        # A name may hold "=", and so may a label.
        starts = [v for v in (labelled(inputs) if inputs else []) if text.startswith(f"{v}=")]
        name = starts[0] if starts else text.rpartition("=")[0]
        malformed = ValueError(f"{flag} {text!r} is not of the form {_FORMS[flag]}.")
        if not (name or is_optional):
            raise malformed
        if name in seen:
            raise ValueError(f"{flag} names {name!r} twice. Give it once.")
        if inputs and name not in inputs.names:
            raise ValueError(f"{flag}: there is no input {name!r}. {choices(name, inputs.names)}")
        seen.add(name)
        yield name, text.removeprefix(f"{name}="), malformed


def _cells(value: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([value], skipinitialspace=True), [])]


def _labels(value: str) -> Any:
    """A list of labels, or a mapping from each to its probability."""
    pairs = [cell.rpartition(":")[::2] for cell in _cells(value)]
    if len(pairs) > 1 and all(label and is_numeric(chance) for label, chance in pairs):
        return {label.strip(): float(chance) for label, chance in pairs}
    return _cells(value)


def _numbers(parts: list[str], count: int, malformed: ValueError) -> Any:
    if len(parts) != count or not all(is_numeric(v) and isfinite(float(v)) for v in parts):
        raise malformed
    return tuple(map(float, parts))


def _of_family(place: str, family: str, mean: float, sd: float) -> Any:
    if family not in _FAMILIES:
        raise ValueError(
            f"{place}: there is no distribution {family!r}. {choices(family, _FAMILIES)} "
            "A uniform one is written LOW:HIGH."
        )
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
