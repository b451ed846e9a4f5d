"""From an .xlsx workbook to rows of text cells."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import DataError, choices, ignoring
from bayes_arcokrig.io.tables.headers import SEARCHED_CELLS, count_found
from bayes_arcokrig.io.tables.numerals import StoredNumber, UncalculatedFormula
from bayes_arcokrig.io.tables.raw import RawTable, Row

SheetCells = dict[int, dict[int, str]]  # Those with a value, by row and then column, from 1.

_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")
# Programs that cannot calculate store 0 for each formula, and leave one of these notes.
_LEFT_TO_CALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)|calcOnSave=["'](0|false)""")
# Strict Open XML differs from the usual kind in its namespaces, which openpyxl does not know.
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")
# XML cannot hold control characters, so a carriage return is written _x000D_.
_CONTROL = re.compile(r"_x(00[01][0-9A-Fa-f])_")


def read_workbook(path: Path, data: bytes, sheet: str | None, wanted: set[str]) -> RawTable:
    """The named sheet, or else the only one that has the wanted columns."""
    from openpyxl.reader.excel import ExcelReader  # Slow to import, and most tables are text.

    try:
        with ignoring(module="openpyxl"):  # About styles and extensions, never about values.
            # Unless it is read-only, openpyxl creates every cell up to the last formatted one.
            reader = ExcelReader(file := _in_usual_namespaces(data), read_only=True, data_only=True)
            reader.read()
            page = _choose_sheet(path, reader.wb.worksheets, sheet, wanted)
            parts = {each.name: link.target for each, link in reader.parser.find_sheets()}
            cells, xml = dict(_filled_rows(page)), reader.archive.read(parts[page.title])
            if _FORMULA.search(xml):
                settings = reader.archive.read(reader.parser.workbook_part_name)
                _mark_uncalculated(cells, file, page, bool(_LEFT_TO_CALCULATE.search(settings)))
    except DataError:
        raise
    except Exception as error:  # A damaged archive fails in the zip, XML or workbook layer.
        raise DataError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    width = max(map(max, cells.values()), default=0)
    merges = _fill_merges(cells, _MERGE.findall(xml), width)
    rows = [Row(i, [cells[i].get(j, "") for j in range(1, width + 1)]) for i in sorted(cells)]
    return RawTable(f"{path}, sheet {page.title!r}", rows, merges=merges)


def _in_usual_namespaces(data: bytes) -> io.BytesIO:
    with zipfile.ZipFile(io.BytesIO(data)) as given:
        if "_rels/.rels" not in given.namelist() or not _STRICT.search(given.read("_rels/.rels")):
            return io.BytesIO(data)
        with zipfile.ZipFile(result := io.BytesIO(), "w") as usual:
            for name in given.namelist():
                xml = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", given.read(name))
                usual.writestr(name, xml)
    return result


def _choose_sheet(path: Path, pages: list[Any], sheet: str | None, wanted: set[str]) -> Any:
    if sheet is None:
        shown = [page for page in pages if page.sheet_state == "visible"]
    else:
        shown = [page for page in pages if page.title.strip().lower() == sheet.strip().lower()]
        if not shown:
            known = choices(sheet, [page.title for page in pages])
            raise DataError(f"{path} has no sheet {sheet!r}. {known}")
    if len(shown) == 1 and any(_filled_rows(shown[0])):
        return shown[0]
    merits = {}
    for page in shown:
        top = defaultdict(list)
        texts = ((i, text) for i, row in _filled_rows(page) for text in row.values())
        for i, text in islice(texts, SEARCHED_CELLS):
            top[i].append(text)
        if top:
            found, exact = max(count_found(row, wanted) for row in top.values())
            merits[page] = (exact == len(wanted), found == len(wanted))
    if not merits:
        raise DataError(f"{path} shows no sheet of cells. Save the runs' sheet as .xlsx or CSV.")
    best = [page for page, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1:
        raise DataError(
            f"{path} has several sheets that could be meant. Set the sheet option (--sheet) to "
            f"one of {quoted(page.title for page in best)}."
        )
    return best[0]


def _filled_rows(page: Any) -> Iterator[tuple[int, dict[int, str]]]:
    page.reset_dimensions()  # The size that a sheet states may be far too large, or too small.
    for i, values in enumerate(page.iter_rows(values_only=True), 1):
        if row := {
            j: text for j, v in enumerate(values, 1) if v is not None and (text := _text(v))
        }:
            yield i, row


def _text(value: object) -> str:
    if type(value) in (int, float):
        return StoredNumber(value)
    text = _CONTROL.sub(lambda code: chr(int(code[1], 16)), str(value))
    return re.sub("\r\n?", "\n", text).strip()


def _mark_uncalculated(
    cells: SheetCells, file: io.BytesIO, page: Any, distrust_zeros: bool
) -> None:
    """Enter the formulas that have no true value, which must not pass for blanks or zeros."""
    import openpyxl

    typed = openpyxl.load_workbook(file, read_only=True)[page.title]
    typed.reset_dimensions()
    both = zip(chain.from_iterable(typed), chain.from_iterable(page), strict=True)
    pairs = [(formula, result) for formula, result in both if formula.data_type == "f"]
    nonzero = {formula.column for formula, result in pairs if result.value}
    for cell, result in pairs:
        is_placeholder = distrust_zeros and cell.column not in nonzero
        if result.data_type == "n" and (result.value is None or is_placeholder):
            text = getattr(cell.value, "text", cell.value)  # An array formula holds its text.
            cells.setdefault(cell.row, {})[cell.column] = UncalculatedFormula(text)


def _fill_merges(cells: SheetCells, addresses: list[bytes], width: int) -> dict[int, str]:
    """Give a merged cell's value to each row that it spans. Returns the merges of numbers."""
    from openpyxl.utils import range_boundaries

    merges: dict[int, str] = {}
    for address in map(bytes.decode, addresses):
        left, top, right, bottom = range_boundaries(address)
        if value := cells.get(top, {}).get(left):
            # Text across columns is a title or a heading, and not the name of each column.
            is_numeric = isinstance(value, StoredNumber)
            columns = range(left, (min(right, width) if is_numeric else left) + 1)
            for i in (rows := cells.keys() & range(top, bottom + 1)):
                cells[i] |= dict.fromkeys(columns, value)
            if is_numeric and len(rows) * len(columns) > 1:
                merges = {j - 1: address for j in columns} | merges
    return merges
