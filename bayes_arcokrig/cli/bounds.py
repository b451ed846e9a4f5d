"""The values of --bounds, --limits and --constraint: intervals, or a list of labels."""

import csv
from collections.abc import Collection, Sequence
from math import isfinite
from typing import Any

from bayes_arcokrig.errors import choices, warn
from bayes_arcokrig.runs.arrays import is_numeric


def read_bounds(
    texts: Sequence[str], inputs: Sequence[str] = (), labelled: Collection[str] = ()
) -> dict[str, Any]:
    """By name. If the `inputs` are not known yet, a list says that one holds labels."""
    bounds: dict[str, Any] = {}
    for text in texts:
        name, value = named_value("--bounds", text, inputs, labelled, bounds)
        is_list = name in labelled if inputs else "," in value and ":" not in value
        if name and is_list:
            labels = next(csv.reader([value], skipinitialspace=True), [])
            bounds[name] = dict.fromkeys(label.strip() for label in labels if label.strip()).keys()
            if not inputs and len(labels) == 2 and all(map(is_numeric, labels)):
                warn(
                    f"--bounds {text} makes {name!r} an input of two labels. For the range "
                    f"between them, write {name}={':'.join(bounds[name])}."
                )
        else:
            bounds[name] = _interval(text, name, value)
    return bounds


def named_value(
    flag: str, text: str, inputs: Sequence[str], labelled: Collection[str], seen: Collection[str]
) -> tuple[str, str]:
    """An input's name, which is empty if there is none, and the text of its value."""
    name = next((each for each in labelled if text.startswith(f"{each}=")), None)
    name, value = text.rpartition("=")[::2] if name is None else (name, text[len(name) + 1 :])
    if name in seen:
        raise ValueError(f"{flag} names {name!r} twice. Give it once.")
    if name and inputs and name not in inputs:
        raise ValueError(f"{flag}: there is no input {name!r}. {choices(name, inputs)}")
    return name, value


def _interval(text: str, name: str, value: str) -> tuple[float, float]:
    try:
        low, high = map(float, value.split(":"))
    except ValueError:
        name = ""
    if not name:
        raise ValueError(
            f"--bounds {text!r} is not of the form speed=0.5:2, or material=steel,brass for labels."
        )
    if not (isfinite(low) and isfinite(high)):
        raise ValueError(f"--bounds {text!r} has no end. Give two finite numbers.")
    return low, high


def read_limits(texts: Sequence[str]) -> Any:
    """One pair for all outputs, or a pair for each that is named."""
    limits: dict[str, tuple[float | None, float | None]] = {}
    for text in texts:
        name, (low, high) = _open_ended("--limits", text, "0:1, 0: or yield=0:1")
        if name in limits or (len(texts) > 1 and not name):
            raise ValueError(
                "Give --limits once for all outputs, or once for each as NAME=LOW:HIGH."
            )
        limits[name] = low, high
    return limits.get("", limits)


def read_constraints(texts: Sequence[str]) -> dict[str, tuple[float | None, float | None]]:
    found, forms = {}, "stress=:250, life=1e6: or gap=0.1:0.3"
    for text in texts:
        name, ends = _open_ended("--constraint", text, forms)
        if not name:
            raise ValueError(f"--constraint {text!r} names no output. Write it as {forms}.")
        if name in found:
            raise ValueError(f"--constraint names {name!r} twice. Give both ends at once.")
        found[name] = ends
    return found


def _open_ended(flag: str, text: str, forms: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, value = text.rpartition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in value.split(":"))
    except ValueError:
        raise ValueError(f"{flag} {text!r} is not of the form {forms}.") from None
    return name, (low, high)
