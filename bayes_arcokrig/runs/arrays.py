"""From whatever a user passes (lists, arrays, frames) to checked float matrices."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.labels import column_names

# Beyond this, and below its inverse, variances would leave the range of float64.
LARGEST = 1e100
# What stands in a table where there is no value, and where a run did not finish, in lower case.
MISSING = frozenset(
    {
        *("", "-", "--", "–", "—"),
        *("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "missing"),
    }
)
FAILED = frozenset(
    {
        *("failed", "fail", "failure", "error", "crash", "crashed", "diverged", "aborted"),
        *("timeout", "timed out", "not converged"),
    }
)


def as_floats(values: Any, place: str, *, gaps: bool = False, hint: str = "") -> Array:
    """A finite float array of one or two dimensions, copied.

    With `gaps`, a cell that has no value is NaN. Without, the `hint` ends the error about it.
    """
    names, raw = column_names(values), as_array(values, place)
    if raw.dtype.kind in "biuf":
        floats = np.array(raw, dtype=float, order="C")
    else:
        floats = np.array([_number(cell) for cell in raw.ravel()]).reshape(raw.shape)
    valid = np.abs(floats) <= LARGEST
    for index in () if valid.all() else map(tuple, np.argwhere(~valid)):
        cell = raw[index].item() if isinstance(raw[index], np.generic) else raw[index]
        if gaps and is_gap(cell):
            continue
        column = int(index[1]) if raw.ndim == 2 else 0
        label = f"{column} ({names[column]!r})" if names else column
        raise DataError(
            f"{place} has {cell!r} at row {index[0]}, column {label}, counting from 0. "
            f"Every value must be a finite real number, at most {LARGEST:g} in size: correct it, "
            f"or remove the row. {hint}".rstrip()
        )
    return floats


def as_cells(values: Any, place: str) -> Array:
    """A copy as (n, k), in which each cell keeps its own type."""
    as_array(values, place)  # which checks the shape
    if isinstance(values, pd.DataFrame | pd.Series):
        values = values.astype(object)
    return as_columns(np.array(_unmasked(values), dtype=object, ndmin=1))


def as_array(values: Any, place: str) -> Array:
    """An array of one or two dimensions, and of any type."""
    try:
        raw = np.atleast_1d(np.asarray(_unmasked(values)))
    except ValueError:
        raise DataError(f"{place} has rows of different lengths. Make them equal.") from None
    if raw.ndim > 2:
        raise DataError(f"{place} has shape {raw.shape}. Give one row per run: (n,) or (n, k).")
    return raw


def _unmasked(values: Any) -> Any:
    return np.ma.filled(values.astype(object), np.nan) if np.ma.isMaskedArray(values) else values


def is_gap(cell: Any) -> bool:
    """Whether a cell says that there is no value."""
    if isinstance(cell, str):
        return cell.strip().casefold() in MISSING or cell.strip().casefold() in FAILED
    return np.ndim(cell) == 0 and bool(pd.isna(cell))


def is_numeric(cell: Any) -> bool:
    return not np.isnan(_number(cell))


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


def span(values: Array) -> Array:
    """The largest value of each column less its smallest, over the runs that finished."""
    return np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
