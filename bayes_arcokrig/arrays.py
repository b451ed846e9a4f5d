"""From whatever a user passes (lists, arrays, frames) to checked float matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError, warn

# Beyond this, and below its inverse, variances would leave the range of float64.
LARGEST = 1e100


def column_names(values: Any) -> tuple[str, ...] | None:
    """The names that a frame, a mapping of columns or a named series carries."""
    if isinstance(values, Mapping):
        return tuple(map(str, values))
    if hasattr(values, "columns"):
        return tuple(map(str, values.columns))
    if isinstance(values, pd.Series) and values.name is not None:
        return (str(values.name),)
    return None


def by_label(values: Any, names: Sequence[str]) -> Any:
    """A series that is one row, labelled by several columns, as a mapping. Else, as it is."""
    if not isinstance(values, pd.Series) or len(names) < 2:
        return values
    labelled = values.index.dtype.kind not in "iu" or set(names) <= set(map(str, values.index))
    return values.to_dict() if labelled else values


def select(values: Any, names: Sequence[str], place: str, *, extra_ok: bool = False) -> Any:
    """A frame's columns in the order of `names`. Anything else is matched by position."""
    found = column_names(values)
    if found is None or isinstance(values, pd.Series):
        return values
    for name in names:
        if found.count(name) != 1:
            problem = "has no column" if name not in found else "has more than one column"
            raise DataError(
                f"{place} {problem} {name!r}: its columns are {list(found)}. "
                f"Columns match by name, so it needs each of {list(names)} once."
            )
    if not extra_ok and (extra := [name for name in found if name not in names]):
        raise DataError(
            f"{place} has the column {extra[0]!r}, which is not among {list(names)}. "
            "Drop it, or give it at every level."
        )
    labels = list(values if isinstance(values, Mapping) else values.columns)
    columns = [np.atleast_1d(values[labels[found.index(name)]]) for name in names]
    if len({column.shape for column in columns}) > 1 or any(c.ndim > 1 for c in columns):
        raise DataError(f"{place} has columns of different shapes. Give one value per row in each.")
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def check_row_labels(of_x: Any, of_y: Any, place: str) -> None:
    """Rows pair up by position. Say so when their pandas labels would pair them otherwise."""
    if not isinstance(of_x, pd.Index) or not isinstance(of_y, pd.Index) or of_x.equals(of_y):
        return
    if len(of_x) == len(of_y) and of_x.is_unique and set(of_x) == set(of_y):
        warn(
            f"{place}: x and y have the same row labels in different orders, and rows are paired "
            "by position. To pair them by label, pass y.loc[x.index]."
        )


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
