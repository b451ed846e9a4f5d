"""From whatever a user passes (lists, arrays, frames) to checked float matrices."""

from typing import Any

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.labels import column_names

# Beyond this, and below its inverse, variances would leave the range of float64.
LARGEST = 1e100


def as_floats(values: Any, place: str) -> Array:
    """A finite float array of one or two dimensions, copied."""
    names = column_names(values)
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(object), np.nan)
    try:
        raw = np.atleast_1d(np.asarray(values))
    except ValueError:
        raise DataError(f"{place} has rows of different lengths. Make them equal.") from None
    if raw.ndim > 2:
        raise DataError(f"{place} has shape {raw.shape}. Give one row per run: (n,) or (n, k).")
    if raw.dtype.kind in "biuf":
        floats = np.array(raw, dtype=float, order="C")
    else:
        floats = np.array([_number(cell) for cell in raw.ravel()]).reshape(raw.shape)
    if not (valid := np.abs(floats) <= LARGEST).all():
        index = tuple(np.argwhere(~valid)[0])
        column = int(index[1]) if raw.ndim == 2 else 0
        label = f"{column} ({names[column]!r})" if names else column
        cell = raw[index].item() if isinstance(raw[index], np.generic) else raw[index]
        raise DataError(
            f"{place} has {cell!r} at row {index[0]}, column {label}, counting from 0. "
            f"Every value must be a finite real number, at most {LARGEST:g} in size: correct it, "
            "or remove the row."
        )
    return floats


def _number(cell: Any) -> float:
    if isinstance(cell, complex | np.complexfloating | np.datetime64 | np.timedelta64):
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def as_columns(floats: Array) -> Array:
    """(n,) as (n, 1); a matrix as it is."""
    return floats[:, None] if floats.ndim == 1 else floats
