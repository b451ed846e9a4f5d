"""Labelled data of any library, as pandas, so that columns and rows can be matched by label."""

import sys
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import DataError, warn


def as_pandas(values: Any, place: str, names: Sequence[str] | None = None) -> Any:
    """A data frame or series, if `values` has labels. Anything else is returned as it is.

    `names` are the columns that are expected, where that is known.
    """
    if isinstance(values, pd.DataFrame | pd.Series):
        return values
    if is_categorical(values):
        return pd.Series(_as_array(values))
    if _is_data_array(values):
        return _from_data_array(values, names)
    if isinstance(values, Mapping):
        return _from_columns({name: values[name] for name in values}, place)
    if hasattr(values, "collect") and not hasattr(values, "__array__"):
        raise DataError(f"{place} is a lazy frame. Pass the result of its collect().")
    # In turn: Arrow tables, Polars and the like, and NumPy's structured arrays.
    labels = getattr(values, "column_names", None) or getattr(values, "columns", None)
    if labels is None and isinstance(values, np.ndarray):
        labels = values.dtype.names
    if labels is None:
        return values
    if len(set(labels)) < len(labels):
        raise DataError(
            f"{place} has two columns of one name among [{quoted(labels)}]. Rename one."
        )
    return _from_columns({name: values[name] for name in labels}, place)


def column_names(values: Any) -> tuple[str, ...] | None:
    """The names that a data frame or a named series carries."""
    if isinstance(values, pd.DataFrame):
        return tuple(map(str, values.columns))
    if isinstance(values, pd.Series) and values.name is not None:
        return (str(values.name),)
    return None


def position(key: Any, names: Sequence[str]) -> int | None:
    """The place among `names` that a name or a Python index stands for, if any."""
    if isinstance(key, Integral) and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    return names.index(key) if isinstance(key, str) and key in names else None


def as_list(given: Any) -> list[Any]:
    """One name or label, or several."""
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)


def as_rows(values: Any, names: Sequence[str], place: str) -> Any:
    """`as_pandas`, but a series that is labelled by several columns is one row of a frame."""
    if isinstance(values, Mapping) and set(names) <= set(map(str, values)):
        # Its other entries, such as a title, need not have a value for each row.
        wanted = {*names, *(f"{name} (input)" for name in names)}
        values = {key: values[key] for key in values if str(key) in wanted}
    values = as_pandas(values, place, names)
    if not isinstance(values, pd.Series) or len(names) < 2:
        return values
    labelled = values.index.dtype.kind not in "iuf" or set(names) <= set(map(str, values.index))
    return values.to_frame().T if labelled else values


def select(
    values: Any, names: Sequence[str], place: str, *, extra_ok: bool = False, hint: str = ""
) -> Any:
    """A frame's columns in the order of `names`. Anything else is matched by position. The `hint`
    ends an error."""
    if not isinstance(values, pd.DataFrame):
        return values
    found = list(map(str, values.columns))
    for name in names:
        if found.count(name) != 1:
            problem = "has no column" if name not in found else "has more than one column"
            raise DataError(
                f"{place} {problem} {name!r}: its columns are [{quoted(found)}]. "
                f"Columns match by name, so it needs each of [{quoted(names)}] once. "
                f"{hint}".rstrip()
            )
    if not extra_ok and (extra := [name for name in found if name not in names]):
        raise DataError(
            f"{place} has the column {extra[0]!r}, which is not among [{quoted(names)}]. "
            f"Drop it, or give it at every level. {hint}".rstrip()
        )
    return values.iloc[:, [found.index(name) for name in names]]


def row_labels(values: Any) -> pd.Index | None:
    """The labels of the rows, where the user gave some."""
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.index
    if _is_data_array(values) and values.ndim:
        return values.indexes.get(values.dims[0])
    if isinstance(values, Mapping):
        indexes = (row_labels(values[name]) for name in values)
        return next((index for index in indexes if index is not None), None)
    return None


def check_row_labels(
    of_x: pd.Index | None, of_y: pd.Index | None, place: str, both: str = "x and y"
) -> None:
    """Rows pair up by position. Say so when their labels would pair them otherwise."""
    if of_x is not None and of_y is not None and _is_reordering(of_x, of_y):
        first, _, second = both.split()
        warn(
            f"{place}: {both} have the same row labels in different orders, and rows are paired "
            f"by position. To pair them by label, pass {second}.loc[{first}.index]."
        )


def _is_reordering(a: pd.Index, b: pd.Index) -> bool:
    return not a.equals(b) and len(a) == len(b) and a.is_unique and set(a) == set(b)


def _is_data_array(values: Any) -> bool:
    return "xarray" in sys.modules and isinstance(values, sys.modules["xarray"].DataArray)


def _from_data_array(array: Any, names: Sequence[str] | None) -> Any:
    if array.ndim == 1 and array.indexes:
        return array.to_series().rename(None)
    if array.ndim != 2:
        return array.values
    labels = [list(map(str, array.indexes.get(dim, []))) for dim in array.dims]
    if names and set(names) <= set(labels[0]) and not set(names) <= set(labels[1]):
        array, labels = array.T, labels[::-1]
    # Labels that have nothing in common, or bins that differ between levels, go by position.
    needed = all if has_numbered_columns(array) else any
    if not labels[1] or (
        names is not None and not (names and needed(n in labels[1] for n in names))
    ):
        return array.values
    return pd.DataFrame(array.values, array.indexes.get(array.dims[0]), labels[1])


def has_numbered_columns(values: Any) -> bool:
    """Whether it is a data array with numbers or times along its columns. Those tell the columns'
    order, but do not name them."""
    if not _is_data_array(values) or values.ndim != 2 or values.dims[1] not in values.indexes:
        return False
    return bool(values.indexes[values.dims[1]].dtype.kind in "iufmM")


def as_frame_by_rows(values: Any, place: str) -> Any:
    """`as_pandas`, but a data array keeps the labels of its rows, whatever its columns have."""
    if _is_data_array(values) and values.ndim == 2:
        return values.to_pandas()
    return as_pandas(values, place)


def _from_columns(columns: dict[Any, Any], place: str) -> pd.DataFrame:
    index, arrays = row_labels(columns), {}
    for name, column in columns.items():
        values, own = _as_array(column), row_labels(column)
        if own is not None and index is not None and not own.equals(index):
            if not _is_reordering(own, index):
                raise DataError(
                    f"{place}: the rows of the column {name!r} have other labels than those of "
                    "the first column. Give them one index, or pass arrays to pair by position."
                )
            values = values[own.get_indexer(index)]
        arrays[name] = values
    if len({a.shape for a in arrays.values()}) > 1 or any(a.ndim > 1 for a in arrays.values()):
        raise DataError(f"{place} has columns of different shapes. Give one value per row in each.")
    return pd.DataFrame(arrays, index)


def is_categorical(column: Any) -> bool:
    """Whether pandas, Polars or Arrow holds a column as categories."""
    kind = getattr(column, "dtype", None)
    kind = getattr(column, "type", None) if kind is None else getattr(kind, "pyarrow_dtype", kind)
    return type(kind).__name__ in ("CategoricalDtype", "Categorical", "Enum", "DictionaryType")


def _as_array(column: Any) -> Any:
    if is_categorical(column):
        return pd.Categorical(column.to_pylist() if hasattr(column, "to_pylist") else list(column))
    return column if np.ma.isMaskedArray(column) else np.atleast_1d(np.asarray(column))
