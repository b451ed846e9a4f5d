"""From a text file or a workbook to rows of text cells."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import DataError, choices, warn
from .numerals import Stored, is_number

WHITESPACE = " "
_ONE_COLUMN = "\x1f"  # A separator that no table holds.
_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it.
    cells: list[str]


def read_rows(
    path: Path, encoding: str | None, sheet: str | None, is_header: Callable[[list[str]], bool]
) -> tuple[str, list[Row], str]:
    """The file's name for messages, its rows that are not blank, and its separator if any.

    `is_header` recognises the cells of the wanted header, which picks among a workbook's sheets.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path} is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        source, rows = _workbook_rows(path, data, sheet, is_header)
        separator = ""
    else:
        source = str(path)
        rows, separator = _text_rows(path, _decode(path, data, encoding))
    return source, [row for row in rows if any(row.cells)], separator


def words(line: str) -> list[str]:
    """Split at spaces and tabs, except between double quotes."""
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _decode(path: Path, data: bytes, encoding: str | None) -> str:
    marked = next((name for bom, name in _BYTE_ORDER_MARKS.items() if data.startswith(bom)), None)
    if not (marked or encoding) and data.count(0) > len(data) / 4:
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    stated = marked or encoding
    for name in [stated] if stated else ["utf-8", "cp1252"]:
        try:
            text = data.decode(name)
        except LookupError:
            raise DataError(
                f"The encoding {name!r} is unknown. Use a name such as 'utf-8' or 'cp1251'."
            ) from None
        except UnicodeError:
            continue
        if "\0" in text:
            break
        # Western words have the odd accent; other alphabets come out as nothing but accents.
        if not stated and name == "cp1252" and (odd := re.search(r"[^\0-\x7f\xa0]{3,}", text)):
            warn(
                f"{path} is not UTF-8 and was read as Windows-1252, which gives {odd[0]!r}. "
                "If that is garbled, set the encoding option, for example to 'cp1251'."
            )
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise DataError(
        f"{path} is not text in {stated or 'UTF-8 or Windows-1252'}. Save it as UTF-8 CSV or "
        ".xlsx, or set the encoding option, for example to 'cp1251' or 'shift_jis'."
    )


def _text_rows(path: Path, text: str) -> tuple[list[Row], str]:
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0])):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _separator([line.rstrip("\n") for line in lines])
    if separator == WHITESPACE:
        return [Row(number, words(line)) for number, line in enumerate(lines, 1)], separator
    # Strict, or a stray quote would swallow the rows after it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, number = [], 1
    try:
        for cells in reader:
            rows.append(Row(number, [cell.strip() for cell in cells]))
            number = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"{path}, row {number}: a quoted cell does not end where it should ({error}). "
            "Close or remove the quote."
        ) from None
    return rows, separator


def _separator(lines: list[str]) -> str:
    """The separator that sets numbers apart. A comma may instead be the decimal mark."""
    lines = [line for line in lines if line.strip() and not line.startswith("# ")]
    if _is_one_column(lines):
        return _ONE_COLUMN
    sample = [line for line in lines if re.search(r"\d", line)][-200:]
    spaced = [line for line in sample if re.search(r"\d +\S", line)]
    if sum(all(map(is_number, words(line))) for line in spaced) > len(sample) / 2:
        return WHITESPACE
    scores = {
        separator: sum(_splits(line, separator) for line in sample)
        for separator in ("\t", ";", "|", ",", WHITESPACE)
    }
    best = max(scores.values())
    return next((separator for separator, score in scores.items() if score > best / 2), ",")


def _splits(line: str, separator: str) -> bool:
    line = re.sub(r'"[^"]*"', lambda m: "0" if is_number(m[0][1:-1].strip()) else "text", line)
    cells = words(line) if separator == WHITESPACE else line.split(separator)
    return len(cells) > 1 and any(is_number(cell.strip()) for cell in cells)


def _is_one_column(lines: list[str]) -> bool:
    """Whether single numbers stand under one name. Without a name, 1,5 is two columns."""
    numeric = [is_number(line.strip(' "')) for line in lines]
    start = numeric.index(True) if any(numeric) else 0
    if start == 0 or sum(numeric) <= (len(lines) - start) / 2:
        return False
    return not re.search("[,;\t]", re.sub(r'"[^"]*"', "", lines[start - 1]))


def _workbook_rows(
    path: Path, data: bytes, sheet: str | None, is_header: Callable[[list[str]], bool]
) -> tuple[str, list[Row]]:
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, never about values.
            values = openpyxl.load_workbook(io.BytesIO(data), data_only=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data))
    except Exception as error:  # A damaged archive fails in the zip, XML or workbook layer.
        raise DataError(
            f"{path} is not a readable .xlsx workbook ({error}). Save it again as .xlsx or CSV."
        ) from error
    titles = [page.title for page in values.worksheets]
    if sheet is None:
        shown = [page.title for page in values.worksheets if page.sheet_state == "visible"]
    else:
        shown = [title for title in titles if title.strip().casefold() == sheet.strip().casefold()]
    if not shown:
        raise DataError(f"{path} has no sheet {sheet!r}. {choices(sheet, titles)}")
    pages = {title: _sheet_rows(values[title], formulas[title]) for title in shown}
    found = (
        [title for title in shown if any(is_header(row.cells) for row in pages[title][:100])]
        or [title for title in shown if any(any(row.cells) for row in pages[title])]
        or shown[:1]
    )
    if len(found) > 1:
        raise DataError(
            f"{path} has several sheets that could be meant. Set the sheet option to one of "
            f"{', '.join(map(repr, found))}."
        )
    return f"{path}, sheet {found[0]!r}", pages[found[0]]


def _sheet_rows(values: Any, formulas: Any) -> list[Row]:
    pairs = zip(values.iter_rows(), formulas.iter_rows(), strict=True)
    return [Row(number, list(map(_cell, *pair))) for number, pair in enumerate(pairs, 1)]


def _cell(computed: Any, typed: Any) -> str:
    value = computed.value
    if value is None:
        # A formula that was never calculated must not pass for a blank.
        return str(typed.value) if typed.data_type == "f" and computed.data_type == "n" else ""
    return Stored(value) if type(value) in (int, float) else str(value).strip()
