"""From an .xlsx workbook to rows of text cells."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from bayes_arcokrig.errors import DataError, choices, ignoring
from bayes_arcokrig.io.tables.grid import Grid, Merge, Row
from bayes_arcokrig.io.tables.names import key, short_name
from bayes_arcokrig.io.tables.numerals import Stored, Uncalculated

Cells = dict[int, list[str]]  # By row number.

_HEADER_DEPTH = 100  # Rows searched for the wanted names, to choose among sheets.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
# Programs that cannot calculate store 0 for each formula, and leave one of these notes.
_LEFT_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
# Strict Open XML differs from the usual kind in its namespaces, which openpyxl does not know.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
_USUAL = rb"http://schemas.openxmlformats.org/\1/2006/"
# XML cannot hold control characters, so a carriage return is written _x000D_.
_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")


def read_workbook(path: Path, data: bytes, sheet: str | None, wanted: Sequence[str]) -> Grid:
    """The named sheet, or else the only one that has the wanted columns."""
    from openpyxl.reader.excel import ExcelReader  # Slow to import, and most tables are text.

    with _reading(path):
        data = _in_usual_namespaces(data)
        # Unless it is read-only, openpyxl creates every cell up to the last formatted one.
        reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
        reader.read()
        title = _choose_sheet(path, reader.wb, sheet, wanted)
        cells = dict(_filled_rows(reader.wb[title]))
        parts = {page.name: link.target for page, link in reader.parser.find_sheets()}
        xml = reader.archive.read(parts[title])
        if _FORMULA.search(xml):
            settings = reader.archive.read(reader.parser.workbook_part_name)
            distrust_zeros = _LEFT_TO_CALCULATE.search(settings) is not None
            _mark_uncalculated(cells, data, reader.wb[title], distrust_zeros)
        width = max(map(len, cells.values()), default=0)
        for row in cells.values():
            row += [""] * (width - len(row))
        merges = _fill_merges(cells, [address.decode() for address in _MERGE.findall(xml)])
    rows = [Row(number, cells[number]) for number in sorted(cells)]
    return Grid(f"{path}, sheet {title!r}", rows, merges=merges)


def _in_usual_namespaces(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as given:
        if "_rels/.rels" not in given.namelist() or not _STRICT.search(given.read("_rels/.rels")):
            return data
        with zipfile.ZipFile(result := io.BytesIO(), "w") as usual:
            for name in given.namelist():
                usual.writestr(name, _STRICT.sub(_USUAL, given.read(name)))
    return result.getvalue()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with ignoring(module="openpyxl"):  # About styles and extensions, never about values.
            yield
    except DataError:
        raise
    except Exception as error:  # A damaged archive fails in the zip, XML or workbook layer.
        raise DataError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error


def _choose_sheet(path: Path, book: Any, sheet: str | None, wanted: Sequence[str]) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is None:
        shown = [page.title for page in book.worksheets if page.sheet_state == "visible"]
    else:
        shown = [title for title in titles if title.strip().casefold() == sheet.strip().casefold()]
    if not shown and (sheet is None or not titles):
        raise DataError(f"{path} shows no sheet of cells. Save the runs' sheet as .xlsx or CSV.")
    if not shown:
        raise DataError(f"{path} has no sheet {sheet!r}. {choices(sheet, titles)}")
    keys = set(map(key, wanted))
    exact, with_units, filled = [], [], []
    for title in shown:
        top = [row for _, row in islice(_filled_rows(book[title]), _HEADER_DEPTH)]
        if any(keys <= set(map(key, row)) for row in top):
            exact.append(title)
        elif any(keys <= set(map(key, [*row, *map(short_name, row)])) for row in top):
            with_units.append(title)
        elif top:
            filled.append(title)
    found = exact or with_units or filled or shown[:1]
    if len(found) > 1:
        raise DataError(
            f"{path} has several sheets that could be meant. Set the sheet option (--sheet) to "
            f"one of {', '.join(map(repr, found))}."
        )
    return found[0]


def _filled_rows(page: Any) -> Iterator[tuple[int, list[str]]]:
    """Each row that has a value, by number and up to its last value."""
    page.reset_dimensions()  # The size that a sheet states may be far too large, or too small.
    for number, values in enumerate(page.iter_rows(values_only=True), 1):
        filled = {j: text for j, v in enumerate(values) if v is not None and (text := _text(v))}
        if filled:
            yield number, [filled.get(j, "") for j in range(max(filled) + 1)]


def _text(value: object) -> str:
    if type(value) in (int, float):
        return Stored(value)
    text = _CONTROL.sub(lambda code: chr(int(code[1], 16)), str(value))
    return re.sub("\r\n?", "\n", text).strip()


def _mark_uncalculated(cells: Cells, data: bytes, computed: Any, distrust_zeros: bool) -> None:
    """Put each formula that has no true value in its cell, lest it pass for a blank or a zero."""
    import openpyxl

    typed = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[computed.title]
    typed.reset_dimensions()
    by_column = defaultdict(list)
    for typed_row, computed_row in zip(typed.iter_rows(), computed.iter_rows(), strict=True):
        for formula, result in zip(typed_row, computed_row, strict=True):
            if formula.data_type == "f":
                by_column[formula.column].append((formula, result))
    for column, pairs in by_column.items():
        placeholders = distrust_zeros and not any(result.value for _, result in pairs)
        for formula, result in pairs:
            if result.data_type == "n" and (result.value is None or placeholders):
                row = cells.setdefault(formula.row, [])
                row += [""] * (column - len(row))
                # An array formula is an object that holds its text.
                row[column - 1] = Uncalculated(getattr(formula.value, "text", formula.value))


def _fill_merges(cells: Cells, addresses: list[str]) -> list[Merge]:
    """Give a merged cell's value to each row that it spans. Returns the merges of numbers."""
    from openpyxl.utils import range_boundaries

    merges, last_row = [], max(cells, default=0)
    for address in addresses:
        left, top, right, bottom = range_boundaries(address)
        if top not in cells or left > len(cells[top]):
            continue
        value = cells[top][left - 1]
        # Text across columns is a title or a heading, and not the name of each column.
        end = min(right, len(cells[top])) if isinstance(value, Stored) else left
        columns = range(left - 1, end)
        rows = [
            cells[number] for number in range(top, min(bottom, last_row) + 1) if number in cells
        ]
        for row in rows:
            row[columns.start : columns.stop] = [value] * len(columns)
        if isinstance(value, Stored) and len(rows) * len(columns) > 1:
            merges.append(Merge(address, columns))
    return merges
