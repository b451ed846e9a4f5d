"""One table: its columns by name, and their numbers."""

import io
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.io.tables import numerals
from bayes_arcokrig.io.tables.decoding import decode, unpacked
from bayes_arcokrig.io.tables.delimited import read_delimited
from bayes_arcokrig.io.tables.headers import split_header
from bayes_arcokrig.io.tables.names import key, series, short_name, unescape
from bayes_arcokrig.io.tables.numerals import UncalculatedFormula, evident_mark, parse
from bayes_arcokrig.io.tables.raw import RawTable
from bayes_arcokrig.io.tables.tecplot import is_tecplot, read_tecplot
from bayes_arcokrig.io.tables.workbooks import read_workbook
from bayes_arcokrig.runs.arrays import FAILED, MISSING
from bayes_arcokrig.runs.categories import spelling

# Fewer runs show a pattern by chance: a case called mean may lie halfway between two others.
FEWEST_RUNS = 3
_MARK_NAMES = {".": "point", ",": "comma"}
_CODE_FENCE = re.compile(r"^```\w*(?=\r?$)", re.MULTILINE)  # Around a table copied from Markdown.


@dataclass(frozen=True)
class TextTable:
    raw: RawTable
    names: list[str]  # "" where a column has no name.
    headings: list[str]  # The names in full, with any units that `shortened` took off.
    units: Sequence[str]  # The row of units under the header, if there is one.
    columns: Sequence[Sequence[str]]
    row_numbers: list[int]
    has_header: bool
    decimal: str | None  # As the user gave it.
    labelled: frozenset[int] = frozenset()  # The columns that were asked for as labels.
    whole: "TextTable | None" = None  # The table that these rows were taken from.

    @property
    def source(self) -> str:
        return self.raw.source

    def take(self, rows: Sequence[int]) -> Self:
        """The table of the rows at these positions."""
        columns = [[column[i] for i in rows] for column in self.columns]
        numbers = [self.row_numbers[i] for i in rows]
        return replace(self, columns=columns, row_numbers=numbers, whole=self)

    def needs_shortening(self, wanted: Sequence[str]) -> bool:
        """Whether a wanted name is here only with a unit, as "drag" is in "drag (N)"."""
        absent = {key(name) for name in wanted if not self.matches(name)}
        return bool(absent) and any(key(short_name(name)) in absent for name in self.names)

    def shortened(self, wanted: Sequence[str]) -> Self:
        """The table with names free of units, unless they are wanted in full or would clash."""
        keys, uses = set(map(key, wanted)), Counter(key(short_name(name)) for name in self.names)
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
            if not (found := self.matches(name)):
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

    def spelled(self, names: Sequence[str], hint: str = "") -> list[str]:
        """The names as this table spells them."""
        return [self.names[j] for j in self.find(names, hint)]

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

    def read(
        self, inputs: Sequence[int], outputs: Sequence[int], may_fail: bool, hint: str = ""
    ) -> tuple[pd.DataFrame, Array]:
        """The inputs, and the outputs (rows, outputs). If runs `may_fail`, a blank or a word such
        as "failed" is NaN there. The `hint` ends an error about an input."""
        used = [*(j for j in inputs if j not in self.labelled), *outputs]
        mark, results = self.decimal_mark(used), set(outputs)
        values = np.empty((len(self.row_numbers), len(used)))
        for k, j in enumerate(used):
            values[:, k] = numerals.parse_all(self.columns[j], mark)
        if_failed = 'write "failed"'
        if not may_fail:
            if_failed = (
                "delete its row, clear the cell if each level has a column, or set the failed "
                "option to 'skip' (--skip-failed)"
            )
        for i, k in np.argwhere(np.isnan(values)).tolist():
            if (j := used[k]) not in results and self._is_blank_for_label(i, j):
                continue
            if j not in results:
                raise self.fault(i, j, f"Write a plain number or delete the row. {hint}".rstrip())
            if not (may_fail and self.columns[j][i].casefold() in MISSING | FAILED):
                raise self.fault(i, j, f"Write a plain number. If the run failed, {if_failed}.")
        if merged := sorted(results.intersection(self.raw.merges)):
            warn(
                f"{self.source}: the merged cells {self.raw.merges[merged[0]]} give one output to "
                "several runs. If that is not meant, unmerge them and any others."
            )
        numbers = dict(zip(used, values.T, strict=True))
        x = {j: self._labels(j) if j in self.labelled else numbers[j] for j in inputs}
        return pd.DataFrame(x), values[:, len(used) - len(outputs) :]

    def positions(self, columns: Sequence[int]) -> Any:
        """Those of a curve, as a series with its column's name, or the coordinates of a field."""
        found = self.read(columns, [], may_fail=False)[0]
        if len(columns) > 1 or not self.has_header:
            return found.to_numpy()
        return found.iloc[:, 0].rename(self.headings[columns[0]])

    def _is_blank_for_label(self, row: int, column: int) -> bool:
        """Whether an input is blank in all rows that share some label with this one."""
        cells = np.array([cell.casefold() in MISSING for cell in self.columns[column]])
        labels = (np.array(self.columns[j], dtype=object) for j in self.labelled)
        return any(cells[own == own[row]].all() for own in labels)

    def _labels(self, column: int) -> pd.Categorical:
        for i, cell in enumerate(cells := self.columns[column]):
            if not cell or isinstance(cell, UncalculatedFormula):
                raise self.fault(i, column, "Give the run its label, or delete the row.")
        return pd.Categorical([spelling(unescape(cell)) for cell in cells])

    def fault(self, row: int, column: int, way_out: str) -> DataError:
        """The error about a cell that cannot be used."""
        cell = self.columns[column][row]
        if isinstance(cell, UncalculatedFormula):
            cause = f"the formula {cell!r} was never calculated, so the file holds no value for it"
            way_out = (
                "Open the workbook in a spreadsheet, recalculate it (Ctrl+Alt+F9 in Excel, "
                "Ctrl+Shift+F9 in LibreOffice) and save it."
            )
        elif numerals.is_number(cell):
            other = "comma" if parse(cell, ",") is None else "point"
            cause = f"{cell!r} is not a number with a decimal {other}"
            way_out = "Use one decimal mark throughout, and check the decimal option (--decimal)."
        elif numerals.is_missing(cell):
            cause = f"{cell!r} marks a missing value" if cell else "the cell is blank"
        elif numerals.is_date(cell):
            cause = f"{cell!r} is a date or a time, not a number"
        else:
            cause = f"{cell!r} is not a finite number"
        return DataError(f"{self.place(row, column)}: {cause}. {way_out}")

    @cached_property
    def _evident_mark(self) -> str | None:
        """The decimal mark that the file's numbers show, if they show one."""
        if self.whole is not None:
            return self.whole._evident_mark
        numeric = (column for j, column in enumerate(self.columns) if j not in self.labelled)
        return evident_mark(chain.from_iterable(numeric))

    @property
    def likely_mark(self) -> str:
        """The decimal mark of the file as a whole, without asking whether it is in doubt."""
        return self.decimal or self._evident_mark or ("," if self.raw.separator == ";" else ".")

    def decimal_mark(self, used: Collection[int]) -> str:
        """The mark with which to read some columns."""
        if self.decimal:
            return self.decimal
        mark = evident_mark(chain.from_iterable(self.columns[j] for j in used)) or self.likely_mark
        other = "." if mark == "," else ","
        # 1,234 is in doubt only if it would be read as thousands, and no 1,234.5 shows that use.
        mixed = [j for j in used if other in "".join(self.columns[j])]
        grouped = {c: (i, j) for j in mixed for i, c in enumerate(self.columns[j]) if other in c}
        if any(evident_mark([cell]) == mark for cell in grouped):
            return mark
        for cell in sorted(grouped, key=grouped.__getitem__):
            thousands, fraction = parse(cell, mark), parse(cell, other)
            if None in (thousands, fraction) or thousands == fraction:
                continue
            place, option = self.place(*grouped[cell]), "Set the decimal option (--decimal) to"
            if self._evident_mark is None:
                raise DataError(
                    f"{place}: {cell!r} could be {fraction:g} or {thousands:g}. "
                    f"{option} {other!r} or {mark!r}, respectively."
                )
            warn(
                f"{place}: {cell!r} is read as {thousands:g}, since other cells have a decimal "
                f"{_MARK_NAMES[mark]}. {option} {mark!r} to confirm it."
            )
            break
        return mark


def read_table(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> TextTable:
    """Text or a workbook. The wanted names choose a sheet, and tell a header from a title."""
    if decimal not in (None, ".", ","):
        raise DataError(f"The decimal option (--decimal) must be '.' or ',', not {decimal!r}.")
    data, keys = unpacked(path), set(map(key, wanted))
    if data.startswith(b"PK\x03\x04"):
        raw = read_workbook(path, data, sheet, keys)
    else:
        text = _CODE_FENCE.sub("", decode(path, data, encoding))
        if is_tecplot(lines := io.StringIO(text, newline=None).readlines()):
            raw = read_tecplot(path, lines, sheet, keys)
        else:
            raw = read_delimited(path, lines, wanted)
    header, units, runs = split_header(raw, wanted)
    width, cells = len(runs[0].cells), list(chain.from_iterable(row.cells for row in runs))
    columns = [cells[j::width] for j in range(width)]
    while header is None and not any(columns[-1]):
        columns.pop()
    names = header or [f"x{j}" for j in range(1, len(columns) + 1)]
    numbers = [row.number for row in runs]
    return TextTable(raw, names, names, units, columns, numbers, header is not None, decimal)
