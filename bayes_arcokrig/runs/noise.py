"""The noise that a user states for each run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayes_arcokrig._advice import name_rows
from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import as_columns, as_floats
from bayes_arcokrig.runs.labels import as_pandas, check_row_labels, column_names, row_labels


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
    # Columns that are named as the outputs go by name. Others stand in the order of y's own.
    for names in (column_names(table), column_names(as_pandas(given_y, place))):
        if names and sorted(names) == sorted(outputs):
            values = values[:, [names.index(name) for name in outputs]]
            break
    for row, j in np.argwhere(~np.isnan(y) & ~(values >= 0)).tolist():
        fault = "missing" if np.isnan(values[row, j]) else f"negative ({values[row, j]:g})"
        raise DataError(
            f"{place} of {outputs[j]!r} is {fault} in {name_rows([row])}. Give each finished run's "
            "standard deviation, or 0 for an exact run."
        )
    return np.where(np.isnan(y), 0.0, values) + 0.0
