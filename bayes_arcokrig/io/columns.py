"""One table: its columns by name, and their numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._types import Array
from ..errors import DataError, choices, warn
from .cells import Row, read_rows
from .headers import key, split_header
from .numerals import evident_mark, is_ambiguous, is_missing, is_number, parse

_MARK_NAMES = {".": "point", ",": "comma"}


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]  # "" where a column has no name.
    rows: list[Row]
    has_header: bool
    separator: str
    decimal: str | None

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def matches(self, name: str) -> list[int]:
        """The columns of this name. Case and spacing count only where they tell columns apart."""
        exact = [j for j, own in enumerate(self.names) if own == name.strip()]
        return exact or [j for j, own in enumerate(self.names) if key(own) == key(name)]

    def find(self, names: Sequence[str]) -> list[int]:
        """One column for each name."""
        columns: list[int] = []
        for name in names:
            found = self.matches(name)
            if not found:
                why = "" if self.has_header else "With no header, columns are named by position. "
                known = filter(None, self.names)
                raise DataError(
                    f"{self.source} has no column {name!r}. {why}{choices(name, known)}"
                )
            if len(found) > 1:
                raise DataError(
                    f"{self.source}: columns {found[0] + 1} and {found[1] + 1} both match the name "
                    f"{name!r}. Rename one."
                )
            if found[0] in columns:
                raise DataError(
                    f"{self.source}: column {self.names[found[0]]!r} is asked for twice. "
                    "Give each input and output a column of its own."
                )
            columns += found
        return columns

    def numbers(self, columns: Sequence[int], optional: Sequence[int] = ()) -> Array:
        """The values, (rows, columns). Only `optional` columns may have blanks, which give NaN."""
        mark = self.decimal or self._decimal_mark(columns)
        values = np.full((len(self.rows), len(columns)), np.nan)
        for i, row in enumerate(self.rows):
            for k, j in enumerate(columns):
                cell = row.cells[j]
                if (value := parse(cell, mark)) is not None:
                    values[i, k] = value
                elif not (j in optional and is_missing(cell)):
                    raise DataError(f"{self._place(row, j)}: {_fault(cell, mark)}")
        return values

    def _place(self, row: Row, column: int) -> str:
        return f"{self.source}, row {row.number}, column {self.names[column]!r}"

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        used = [(row, j, row.cells[j]) for row in self.rows for j in columns]
        mark = evident_mark(cell for _, _, cell in used) or evident_mark(
            cell for row in self.rows for cell in row.cells
        )
        reading = mark or ("," if self.separator == ";" else ".")
        other = "." if reading == "," else ","
        # 1,234 is in doubt only if it would be read as thousands, and no 1,234.5 shows that use.
        grouped = [(row, j, cell) for row, j, cell in used if other in cell]
        doubtful = [(row, j, cell) for row, j, cell in grouped if is_ambiguous(cell)]
        if doubtful and not any(
            parse(cell, reading) is not None and not is_ambiguous(cell) for _, _, cell in grouped
        ):
            row, j, cell = doubtful[0]
            thousands, fraction = parse(cell, reading), parse(cell, other)
            if mark is None:
                raise DataError(
                    f"{self._place(row, j)}: {cell!r} could be {fraction:g} or {thousands:g}. "
                    f"Set the decimal option to {other!r} or {reading!r}, respectively."
                )
            warn(
                f"{self._place(row, j)}: {cell!r} is read as {thousands:g}, since other cells have "
                f"a decimal {_MARK_NAMES[mark]}. Set the decimal option to {mark!r} to confirm it."
            )
        return reading


def read_table(
    path: Path, wanted: Sequence[str], encoding: str | None, decimal: str | None, sheet: str | None
) -> Table:
    """Read a file, using the wanted names to tell its header from a title."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal option must be '.' or ',', not {decimal!r}.")
    keys = set(map(key, wanted))
    source, rows, separator = read_rows(
        path, encoding, sheet, lambda cells: keys <= set(map(key, cells))
    )
    header, runs = split_header(source, rows, separator, wanted)
    if header is None:
        width = max(j for row in runs for j, cell in enumerate(row.cells, 1) if cell)
        names = [f"x{j}" for j in range(1, width + 1)]
        return Table(source, names, runs, False, separator, decimal)
    return Table(source, header, runs, True, separator, decimal)


_UNWANTED = "If the column is not meant to be used, list the inputs without it (--inputs)."


def _fault(cell: str, mark: str) -> str:
    if is_missing(cell):
        what = f"{cell!r} marks a missing value" if cell else "the cell is blank"
        return f"{what}. Fill it in or delete the row. {_UNWANTED}"
    if is_number(cell):
        return (
            f"{cell!r} is not a number with a decimal {_MARK_NAMES[mark]}. "
            "Use one decimal mark throughout, and check the decimal option if it is set."
        )
    if cell.startswith("="):
        return f"the formula {cell!r} has no stored value. Open and save the file in a spreadsheet."
    return f"{cell!r} is not a finite number. Write a plain number or delete the row. {_UNWANTED}"
