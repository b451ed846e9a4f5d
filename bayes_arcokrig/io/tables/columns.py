"""One table: its columns by name, and their numbers."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.io.tables.cells import read_grid
from bayes_arcokrig.io.tables.grid import Merge
from bayes_arcokrig.io.tables.headers import split_header
from bayes_arcokrig.io.tables.names import key, series, short_name, unescape
from bayes_arcokrig.io.tables.numerals import (
    Uncalculated,
    evident_mark,
    is_ambiguous,
    is_date,
    is_failure,
    is_missing,
    is_number,
    marks_shown,
    parse,
    parse_all,
)
from bayes_arcokrig.runs.categories import spelling

_MARK_NAMES = {".": "point", ",": "comma"}


class Gaps(Enum):
    """What an output may have in place of a number."""

    NONE = auto()
    NOT_RUN = auto()  # A blank.
    FAILED = auto()  # A blank, or a word such as "failed".

    def allows(self, cell: str) -> bool:
        if is_failure(cell):
            return self is Gaps.FAILED
        return self is not Gaps.NONE and is_missing(cell)


WRITE_A_NUMBER = "Write a plain number or delete the row."
_IF_NO_NUMBER = (
    f"{WRITE_A_NUMBER} If the column holds labels, list it in the categorical option "
    "(--categorical), and if the noise, in that option (--noise). If it is not meant to be used, "
    "list the inputs without it (--inputs)."
)
_RESULT = "Write the run's result as a plain number. If the run failed,"
_SKIP = "set the failed option to 'skip' (--skip-failed)."
_WAYS_OUT = {
    Gaps.NONE: f"{_RESULT} delete its row, or {_SKIP}",
    Gaps.NOT_RUN: f'{_RESULT} clear the cell, or write "failed" and {_SKIP}',
    Gaps.FAILED: f'{_RESULT} write "failed".',
}


@dataclass(frozen=True)
class Table:
    source: str
    names: list[str]  # "" where a column has no name.
    headings: list[str]  # The names in full, with any units that `shortened` took off.
    units: Sequence[str]  # The row of units under the header, if there is one.
    columns: list[Sequence[str]]
    row_numbers: list[int]
    has_header: bool
    separator: str
    decimal: str | None
    merges: Sequence[Merge]
    pools_zones: bool
    labelled: frozenset[int] = frozenset()  # The columns that were asked for as labels.

    def take(self, rows: Sequence[int]) -> Self:
        """The table of the rows at these positions."""
        return replace(
            self,
            columns=[[column[i] for i in rows] for column in self.columns],
            row_numbers=[self.row_numbers[i] for i in rows],
        )

    def needs_shortening(self, wanted: Sequence[str]) -> bool:
        """Whether a wanted name is here only with a unit, as "drag" is in "drag (N)"."""
        absent = {key(name) for name in wanted if not self.matches(name)}
        return bool(absent) and any(key(short_name(name)) in absent for name in self.names)

    def shortened(self, wanted: Sequence[str]) -> Self:
        """The table with names free of units, unless they are wanted in full or would clash."""
        keys = set(map(key, wanted))
        uses = Counter(key(short_name(name)) for name in self.names)
        names = [
            name if key(name) in keys or uses[key(short_name(name))] > 1 else short_name(name)
            for name in self.names
        ]
        return replace(self, names=names)

    @cached_property
    def _columns_by_key(self) -> dict[str, list[int]]:
        columns = defaultdict(list)
        for j, name in enumerate(self.names):
            columns[key(name)].append(j)
        return dict(columns)

    def matches(self, name: str) -> list[int]:
        """The columns of this name. Case and spacing count only where they tell columns apart."""
        alike = self._columns_by_key.get(key(name), [])
        return [j for j in alike if self.names[j] == name.strip()] or alike

    def expanded(self, names: Sequence[str]) -> list[str]:
        """With the columns of each series, such as "t=*", in its place. A column of that very name
        comes first."""
        found = []
        for name in names:
            found += [name] if self.matches(name) else series(self.names, name) or [name]
        return found

    def find(self, names: Sequence[str], hint: str = "") -> list[int]:
        """One column for each name. The `hint` ends the error about one that is missing."""
        columns: dict[int, str] = {}
        for name in names:
            found = self.matches(name)
            if not found:
                remedy = f"{self._suggestion(name)} {hint}".rstrip()
                raise DataError(f"{self.source} has no column {name!r}. {remedy}")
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
            columns[found[0]] = name
        return list(columns)

    def _suggestion(self, name: str) -> str:
        fitting = [own for own in self.names if key(short_name(own)) == key(name)]
        if len(fitting) > 1:
            return f"It could mean {' or '.join(map(repr, fitting))}, so give the name in full."
        why = "" if self.has_header else "With no header, columns are named by position. "
        return why + choices(name, filter(None, self.names))

    def with_unit(self, column: int) -> str:
        """A column's heading, with any unit that stands under it."""
        below = self.units[column].strip("()[] ") if self.units else ""
        return self.headings[column] + (f" ({below})" if below else "")

    def place(self, row: int, column: int) -> str:
        """A cell as messages name it."""
        return f"{self.source}, row {self.row_numbers[row]}, column {self.headings[column]!r}"

    def numbers(
        self,
        inputs: Sequence[int],
        outputs: Sequence[int] = (),
        gaps: Gaps = Gaps.NONE,
        hint: str = _IF_NO_NUMBER,
    ) -> Array:
        """The values, (rows, inputs + outputs). Outputs are NaN where they have allowed `gaps`.
        The `hint` ends an error about an input."""
        used, results = [*inputs, *outputs], set(outputs)
        if not used:
            return np.empty((len(self.row_numbers), 0))
        mark = self.decimal_mark(used)
        values = np.column_stack([parse_all(self.columns[j], mark) for j in used])
        empty = np.nonzero(np.isnan(values))
        for i, k in zip(empty[0].tolist(), empty[1].tolist(), strict=True):
            j = used[k]
            cell, is_output = self.columns[j][i], j in results
            if not (is_output and gaps.allows(cell)):
                way_out = _WAYS_OUT[gaps] if is_output else hint
                raise DataError(f"{self.place(i, j)}: {_fault(cell, mark, way_out)}")
        if shared := [merge for merge in self.merges if results.intersection(merge.columns)]:
            others = f", as do {len(shared) - 1} more merged outputs" if len(shared) > 1 else ""
            warn(
                f"{self.source}: the merged cells {shared[0].address} give one output to several "
                f"runs{others}. If that is not meant, unmerge them."
            )
        return values

    def labels(self, column: int) -> pd.Categorical:
        """A column's cells as text."""
        cells = self.columns[column]
        for i, cell in enumerate(cells):
            if not cell or isinstance(cell, Uncalculated):
                way_out = "Give the run its label, or delete the row."
                raise DataError(f"{self.place(i, column)}: {_fault(cell, '.', way_out)}")
        return pd.Categorical([spelling(unescape(cell)) for cell in cells])

    def frame(self, columns: Sequence[int], values: Array, names: Sequence[str]) -> pd.DataFrame:
        """Some inputs, whose `values` are those of the ones that do not hold labels."""
        numbers = iter(values.T)
        cells = [self.labels(j) if j in self.labelled else next(numbers) for j in columns]
        return pd.DataFrame(dict(zip(names, cells, strict=True)))

    def with_labels(self, columns: Iterable[int]) -> Self:
        return replace(self, labelled=frozenset(columns))

    def numeric(self, columns: Iterable[int]) -> list[int]:
        return [j for j in columns if j not in self.labelled]

    def likely_mark(self) -> str:
        """The decimal mark of the table as a whole, without asking whether it is in doubt."""
        return self.decimal or evident_mark(chain.from_iterable(self.columns)) or self._usual_mark()

    def _usual_mark(self) -> str:
        return "," if self.separator == ";" else "."

    def _cells(self, columns: Sequence[int]) -> Iterator[str]:
        return chain.from_iterable(self.columns[j] for j in columns)

    def decimal_mark(self, used: Sequence[int]) -> str:
        """The mark with which to read some columns."""
        if self.decimal:
            return self.decimal
        unused = sorted(set(range(len(self.columns))).difference(used, self.labelled))
        mark = evident_mark(self._cells(used)) or evident_mark(self._cells(unused))
        reading = mark or self._usual_mark()
        other = "." if reading == "," else ","
        # 1,234 is in doubt only if it would be read as thousands, and no 1,234.5 shows that use.
        grouped = [cell for cell in self._cells(used) if other in cell]
        if reading in marks_shown(grouped) or not any(map(is_ambiguous, grouped)):
            return reading
        i, j, cell = next(
            (i, j, cell)
            for i in range(len(self.row_numbers))
            for j in used
            if other in (cell := self.columns[j][i]) and is_ambiguous(cell)
        )
        thousands, fraction = parse(cell, reading), parse(cell, other)
        if mark is None:
            raise DataError(
                f"{self.place(i, j)}: {cell!r} could be {fraction:g} or {thousands:g}. "
                f"Set the decimal option (--decimal) to {other!r} or {reading!r}, respectively."
            )
        warn(
            f"{self.place(i, j)}: {cell!r} is read as {thousands:g}, since other cells have "
            f"a decimal {_MARK_NAMES[mark]}. Set the decimal option (--decimal) to {mark!r} to "
            "confirm it."
        )
        return reading


def read_table(
    path: Path, wanted: Sequence[str], encoding: str | None, decimal: str | None, sheet: str | None
) -> Table:
    """The wanted names tell its header from a title."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal option (--decimal) must be '.' or ',', not {decimal!r}.")
    grid = read_grid(path, encoding, sheet, wanted)
    header, units, runs = split_header(grid, wanted)
    width = len(runs[0].cells)
    cells = list(chain.from_iterable(row.cells for row in runs))
    columns: list[Sequence[str]] = [cells[j::width] for j in range(width)]
    names = header
    if names is None:
        while not any(columns[-1]):
            columns.pop()
        names = [f"x{j}" for j in range(1, len(columns) + 1)]
    return Table(
        source=grid.source,
        names=names,
        headings=names,
        units=units,
        columns=columns,
        row_numbers=[row.number for row in runs],
        has_header=header is not None,
        separator=grid.separator,
        decimal=decimal,
        merges=grid.merges,
        pools_zones=grid.pools_zones,
    )


def _fault(cell: str, mark: str, way_out: str) -> str:
    if isinstance(cell, Uncalculated):
        return (
            f"the formula {cell!r} was never calculated, so the file holds no value for it. "
            "Open the workbook in a spreadsheet, recalculate it (Ctrl+Alt+F9 in Excel, "
            "Ctrl+Shift+F9 in LibreOffice) and save it."
        )
    if is_number(cell):
        return (
            f"{cell!r} is not a number with a decimal {_MARK_NAMES[mark]}. "
            "Use one decimal mark throughout, and check the decimal option (--decimal)."
        )
    if not cell:
        return f"the cell is blank. {way_out}"
    if is_missing(cell):
        return f"{cell!r} marks a missing value. {way_out}"
    if is_date(cell):
        return f"{cell!r} is a date or a time, not a number. {way_out}"
    return f"{cell!r} is not a finite number. {way_out}"
