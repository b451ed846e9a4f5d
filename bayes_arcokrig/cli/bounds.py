"""The values of --bounds: an interval for a number, or a list for an input of labels."""

import csv
from collections.abc import Collection, Sequence
from typing import Any


def read_bounds(texts: Sequence[str], labelled: Collection[str] | None = None) -> dict[str, Any]:
    """By name. If it is not known which inputs are `labelled`, a list says so."""
    bounds: dict[str, Any] = {}
    for text in texts:
        name = next((each for each in labelled or () if text.startswith(f"{each}=")), None)
        name, value = text.rpartition("=")[::2] if name is None else (name, text[len(name) + 1 :])
        if name in bounds:
            raise ValueError(f"--bounds names {name!r} twice. Give it once.")
        is_list = "," in value and ":" not in value if labelled is None else name in labelled
        if name and is_list:
            labels = next(csv.reader([value], skipinitialspace=True), [])
            bounds[name] = dict.fromkeys(label.strip() for label in labels if label.strip()).keys()
        else:
            bounds[name] = _interval(text, name, value)
    return bounds


def _interval(text: str, name: str, value: str) -> tuple[float, float]:
    try:
        low, high = map(float, value.split(":"))
    except ValueError:
        name = ""
    if not name:
        raise ValueError(
            f"--bounds {text!r} is not of the form speed=0.5:2, or material=steel,brass for labels."
        )
    return low, high
