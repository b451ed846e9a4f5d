"""The noise that a user states for each run."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import name_rows, quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import as_columns, as_floats
from bayes_arcokrig.runs.labels import as_pandas, check_row_labels, column_names, row_labels
from bayes_arcokrig.runs.units import check_unit_of_noise, without_unit


def read_sd(sd: Any, given_y: Any, y: Array, outputs: Sequence[str], label: str) -> Array | None:
    """Standard deviations (n, p) for the outputs `y`, which were read from `given_y`."""
    if sd is None:
        return None
    place = f"{label}: sd"
    table = as_pandas(sd, place)
    given = as_floats(table, place, gaps=True)
    values = given[None] if y.shape == (1, len(given)) and given.ndim == 1 else as_columns(given)
    if np.ndim(table) == 0:
        values = np.full(y.shape, given[0])
    if values.shape != y.shape:
        raise DataError(
            f"{place} has shape {given.shape}, but y has {len(y)} run(s) of {y.shape[1]} "
            "output(s). Give one number, or one standard deviation for each value of y."
        )
    check_row_labels(row_labels(given_y), row_labels(sd), place, "y and sd")
    # A column that is not named after an output stands in the place of one of y's own.
    of_y, of_sd = column_names(as_pandas(given_y, place)) or (), column_names(table)
    in_order = of_y if sorted(of_y) == sorted(outputs) else outputs
    owners = _owners(of_sd, in_order, place) if of_sd else in_order
    values = values[:, [owners.index(name) for name in outputs]]
    if of_sd and len(of_sd) == len(owners):
        headings = of_y if len(of_y) == len(owners) == 1 else owners  # one output has any name
        for output, name in zip(headings, of_sd, strict=True):
            check_unit_of_noise(label, output, name, in_a_file=False)
    for row, j in np.argwhere(~np.isnan(y) & ~(values >= 0)).tolist():
        fault = "missing" if np.isnan(values[row, j]) else f"negative ({values[row, j]:g})"
        raise DataError(
            f"{place} of {outputs[j]!r} is {fault} in {name_rows([row])}. Give each finished run's "
            "standard deviation, or 0 for an exact run."
        )
    return np.where(np.isnan(y), 0.0, values) + 0.0


def _owners(names: Sequence[str], outputs: Sequence[str], place: str) -> Sequence[str]:
    """The output of each column: the one that it is named after, or else the one in its place."""
    if len(names) != len(outputs) or len(names) == 1:
        return outputs
    if found := named_after(names, outputs):
        return found
    warn(
        f"{place} has the columns [{quoted(names)}], which are taken in that order for the "
        f"outputs [{quoted(outputs)}]. To be sure, name each column as its output."
    )
    return outputs


def named_after(names: Sequence[str], outputs: Sequence[str]) -> list[str] | None:
    """Each column's output, if each has its own, as "b_sd" and "sd (b)" have "b". Words that all
    outputs share do not count, nor those in brackets unless only they tell the outputs apart."""
    if sorted(names) == sorted(outputs):
        return list(names)
    words = {output: _words(without_unit(output)) for output in outputs}
    if len(set(words.values())) < len(outputs):
        words = {output: _words(output) for output in outputs}
    common = frozenset.intersection(*words.values())
    if all(own - common for own in words.values()):
        words = {output: own - common for output, own in words.items()}
    found = [owner for name in names if (owner := _named_in(name, words))]
    return found if len(set(found)) == len(outputs) else None


def _named_in(name: str, outputs: Mapping[str, frozenset[str]]) -> str | None:
    """The output that has most of a name's words. Those in brackets, often a unit, come last."""
    for words in (_words(without_unit(name)), _words(name)):
        if fitting := [output for output, own in outputs.items() if own and own <= words]:
            return max(fitting, key=lambda output: len(outputs[output]))
    return None


def _words(name: str) -> frozenset[str]:
    """A name's words, such as "drag" and "sd" for "dragSD" and "drag_sd"."""
    parted = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return frozenset(re.findall(r"[^\W_\d]+|\d+", parted.casefold()))
