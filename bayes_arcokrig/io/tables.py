"""Runs from tables, and results to CSV."""

import csv
import re
from collections.abc import Sequence
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from ..errors import DataError, warn
from .columns import Table, read_table
from .headers import escape, key
from .numerals import is_missing, is_number, parse

File = str | PathLike[str]
Names = str | Sequence[str]
Level = tuple[pd.DataFrame, pd.Series | pd.DataFrame]

_RUN_LABEL = re.compile(
    r"(run|case|sample|trial|job|row|sim|simulation|exp|experiment|design|point)?"
    r"[ _.-]*(id|idx|index|no|nr|num|number|#)?\.?"
)
_CHOOSE = "To choose the inputs yourself, list them in the inputs option (--inputs)."


def read_levels(
    files: File | Sequence[File],
    *,
    target: Names | None = None,
    levels: Names | None = None,
    inputs: Names | None = None,
    names: Names | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: Names | None = None,
) -> dict[str, Level]:
    """Read the runs of every level from CSV, TSV, whitespace-separated or xlsx tables.

    Columns match by name, whatever their order, case and spacing. Those of a file without a
    header are named ``x1``, ``x2``, … by position.

    Parameters
    ----------
    files : path or sequence of paths
        With `target`, one file per level, cheapest first. With `levels`, one file.
    target : str or sequence of str, optional
        The output column of each file, or a list of them for several outputs.
    levels : sequence of str, optional
        The output column of each level, cheapest first, blank where that level was not run.
    inputs : sequence of str, optional
        The input columns. By default, every other column but text and run numbers, which are
        left out with a warning.
    names : sequence of str, optional
        The levels' names. By default the files' stems, or the `levels` columns.
    encoding : str, optional
        For text files without a byte-order mark. By default UTF-8, or else Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark. By default the one that each file's numbers show.
    sheet : str or sequence of str, optional
        A workbook's sheet, or one for each level. By default the only one that has the named
        columns.

    Returns
    -------
    dict
        From level name to ``(x, y)``, cheapest first, ready for `fit`. `x` is a data frame; `y`
        is a series, or a data frame when `target` is a list. Columns are spelled as in the
        first file.

    Raises
    ------
    DataError
        If a table cannot be read without guessing. The message names the file, row and column.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "runs.csv")
    ...     _ = file.write_text("speed;coarse;fine\\n0,5;1,2;1,3\\n1,5;2,4;\\n2,5;3,1;3,4\\n")
    ...     runs = read_levels(file, levels=["coarse", "fine"])
    >>> x, y = runs["fine"]
    >>> x["speed"].tolist(), y.tolist()
    ([0.5, 2.5], [1.3, 3.4])
    """
    paths = [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]
    targets, level_columns, chosen = _listed(target), _listed(levels), _listed(inputs)
    if bool(targets) == bool(level_columns):
        raise DataError(
            "Set either the target option (one file per level) or the levels option (one table "
            "with a column per level)."
        )
    sheets = _listed(sheet)
    paths *= len(sheets) if len(paths) == 1 < len(sheets) else 1
    if len(sheets) not in (0, 1, len(paths)):
        raise DataError(f"Got {len(sheets)} sheets for {len(paths)} files. Name one, or one each.")
    if not paths or (level_columns and len(paths) > 1):
        raise DataError(
            f"Got {len(paths)} files. The levels option takes one table, and the target option "
            "one file per level."
        )
    outputs = targets or level_columns
    sources = zip(paths, cycle(sheets or [None]))
    tables = [read_table(path, outputs + chosen, encoding, decimal, one) for path, one in sources]
    first = tables[0]
    outputs = [first.names[j] for j in first.find(outputs)]
    if inputs is None:
        chosen = _default_inputs(tables, outputs)
    if not chosen:
        raise DataError(f"{first.source} has no column left to be an input. {_CHOOSE}")
    chosen = [first.names[j] for j in first.find(chosen)]

    if level_columns:
        pairs, labels = _levels_by_column(first, chosen, outputs), outputs
    else:
        frames = [_frame(table, chosen + outputs) for table in tables]
        pairs = [(f[chosen], f[outputs[0] if isinstance(target, str) else outputs]) for f in frames]
        labels = sheets if len(set(sheets)) > 1 else [path.stem for path in paths]
        if len(set(labels)) < len(labels):
            labels = [f"{stem}_{i}" for i, stem in enumerate(labels)]
    if names is not None:
        labels = _listed(names)
        if not len(labels) == len(set(labels)) == len(pairs):
            raise DataError(f"The {len(pairs)} levels need one distinct name each, not {labels}.")
    return dict(zip(labels, pairs, strict=True))


def read_inputs(
    file: File,
    names: Names,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """The named columns of a table, spelled as in `names`, in the order of its rows.

    Other columns are ignored. A file without a header may have one column per name, in order.
    """
    wanted = _listed(names)
    table = read_table(Path(file), wanted, encoding, decimal, sheet)
    if table.has_header or all(map(table.matches, wanted)):
        return _frame(table, wanted)
    order = ", ".join(map(repr, wanted))
    if len(table.names) != len(wanted):
        raise DataError(
            f"{table.source} has no header and {len(table.names)} columns, but the inputs are "
            f"{order}. Add a header row that names them."
        )
    if len(wanted) > 1:
        warn(f"{table.source} has no header, so its columns are taken to be {order}, in order.")
    return _frame(table, table.names).set_axis(wanted, axis="columns")


def write_csv(frame: pd.DataFrame, stream: TextIO) -> None:
    """Write a frame's columns, not its index, with numbers exact and text that stays text."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return escape(value)
        return "" if pd.isna(value) else value

    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(escape(str(name)) for name in frame.columns)
    writer.writerows(map(cell, row) for row in frame.itertuples(index=False, name=None))


def _listed(names: Names | None) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def _frame(table: Table, names: list[str], optional: Sequence[str] = ()) -> pd.DataFrame:
    return pd.DataFrame(table.numbers(table.find(names), table.find(optional)), columns=names)


def _levels_by_column(table: Table, inputs: list[str], levels: list[str]) -> list[Level]:
    frame = _frame(table, inputs + levels, optional=levels)
    was_run = frame[levels].notna()
    for level in levels:
        if not was_run[level].any():
            raise DataError(
                f"{table.source}, column {level!r} has no values. Fill in its runs, or take it out "
                "of the levels option."
            )
    if idle := [str(table.rows[i].number) for i in np.flatnonzero(~was_run.any(axis="columns"))]:
        listed = ", ".join(idle[:10]) + (f" and {len(idle) - 10} more" if len(idle) > 10 else "")
        rows = f"rows {listed}, which are" if len(idle) > 1 else f"row {listed}, which is"
        warn(f"{table.source}: no level has a value in {rows} left out.")
    runs = {level: frame[was_run[level]].reset_index(drop=True) for level in levels}
    return [(rows_run[inputs], rows_run[level]) for level, rows_run in runs.items()]


def _default_inputs(tables: list[Table], outputs: list[str]) -> list[str]:
    """The columns that are inputs in any of the tables, which all of them must then have."""
    first, chosen = tables[0], list[str]()
    left_out: dict[str, str] = {}
    for table in tables:
        taken = table.find(outputs)
        for j, name in enumerate(table.names):
            cells = [cell for cell in table.cells(j) if not is_missing(cell)]
            if j in taken or (not name and _is_index_or_notes(table, j, cells)):
                continue
            if not name:
                raise DataError(f"{table.source}, column {j + 1} has no name. Name it. {_CHOOSE}")
            if reason := _why_no_input(name, cells):
                left_out.setdefault(key(name), f"{table.source}, column {name!r} {reason}")
            elif not first.matches(name):
                raise DataError(
                    f"{table.source} has a column {name!r}, but {first.source} has not. "
                    f"Give the files the same inputs. {_CHOOSE}"
                )
            else:
                chosen += [first.names[k] for k in first.find([name])]
    chosen = [name for name in first.names if name in chosen]
    for folded, message in left_out.items():
        if folded not in map(key, chosen):
            warn(f"{message}, so it is not used as an input. {_CHOOSE}")
    for name, j in zip(chosen, first.find(chosen), strict=True):
        if len(chosen) > 1 and _counts_rows(first.cells(j)):
            warn(
                f"{first.source}, column {name!r} is used as an input, but it counts the rows as a "
                f"run number does. {_CHOOSE}"
            )
    return chosen


def _is_index_or_notes(table: Table, column: int, cells: list[str]) -> bool:
    """Whether a column without a name can be passed over: no numbers, or a frame's index."""
    leading = not any(table.names[:column])
    return not any(map(is_number, cells)) or (leading and all(map(str.isdecimal, cells)))


def _why_no_input(name: str, cells: list[str]) -> str | None:
    if not cells:
        return "is empty"
    # Cells like "3 mm" or "(2.5)" are an input that needs mending, not a column of remarks.
    if not any(is_number(cell) or re.fullmatch(r"[^\w#]*\d[\d.,]*\D{0,6}", cell) for cell in cells):
        return "holds text"
    values = [parse(cell, ".") for cell in cells]
    if _RUN_LABEL.fullmatch(key(name)) and all(v is None or v.is_integer() for v in values):
        return "holds run numbers"
    return None


def _counts_rows(cells: list[str]) -> bool:
    """Whether the cells are consecutive whole numbers, in any order, and too many for chance."""
    values = np.sort(np.array([parse(cell, ".") for cell in cells], dtype=float))
    return len(values) >= 5 and np.array_equal(values, np.round(values[0]) + np.arange(len(values)))
