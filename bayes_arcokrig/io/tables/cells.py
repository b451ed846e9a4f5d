"""From a file to rows of text cells."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.comments import is_comment_line
from bayes_arcokrig.io.tables.grid import WHITESPACE, Grid, Row
from bayes_arcokrig.io.tables.names import unescape
from bayes_arcokrig.io.tables.numerals import is_number
from bayes_arcokrig.io.tables.workbooks import read_workbook

# The separator shows in a sample, and a large file would take minutes to try in every way.
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2000  # Of each line.

_ONE_COLUMN = "\x1f"  # A separator that no table holds.
_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')
_CODE_FENCE = re.compile(r"^```\w*(?=\r?$)", re.MULTILINE)  # Around a table copied from Markdown.
_DIGIT = re.compile(r"\d")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_grid(path: Path, encoding: str | None, sheet: str | None, wanted: Sequence[str]) -> Grid:
    """The cells of a text file or a workbook. The wanted names choose among a workbook's sheets."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"{path} cannot be opened: {error.strerror}. Check the path.") from error
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            f"{path} is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(path, data, sheet, wanted)
    return _text_grid(path, _decode(path, data, encoding), wanted)


def words(line: str) -> list[str]:
    """Split at spaces and tabs, except between double quotes."""
    if line.isascii() and '"' not in line:
        return line.split()  # Faster, but it would also split at a no-break space.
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
                "If that is garbled, set the encoding option (--encoding), for example to 'cp1251'."
            )
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise DataError(
        f"{path} is not text in {stated or 'UTF-8 or Windows-1252'}. Save it as UTF-8 CSV or "
        ".xlsx, or set the encoding option (--encoding), for example to 'cp1251' or 'shift_jis'."
    )


def _text_grid(path: Path, text: str, wanted: Sequence[str]) -> Grid:
    if "```" in text:
        text = _CODE_FENCE.sub("", text)
    lines = io.StringIO(text, newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0])):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _separator(lines, wanted)
    # Cells are kept in tuples, which the garbage collector need not search again and again.
    if separator == WHITESPACE:
        split = enumerate(map(words, lines), 1)
        rows = [Row(number, tuple(cells)) for number, cells in split if any(cells)]
        return Grid(str(path), rows, separator, lines)
    # Strict, or a stray quote would swallow the rows after it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, number = [], 1
    try:
        for padded in reader:
            if any(cells := tuple(map(str.strip, padded))):
                rows.append(Row(number, cells))
            number = reader.line_num + 1
    except csv.Error as error:
        limit = csv.field_size_limit()
        if "limit" in str(error) and len(lines[reader.line_num - 1]) > limit:
            raise DataError(
                f"{path}, row {reader.line_num} has a cell of over {limit} characters, which is "
                "too long to read. Shorten it, or delete its column."
            ) from None
        raise DataError(
            f"{path}, row {number}: a quoted cell does not end where it should ({error}). "
            "Close or remove the quote."
        ) from None
    return Grid(str(path), rows, separator)


def _separator(lines: list[str], wanted: Sequence[str]) -> str:
    """The separator that sets numbers apart. A comma may instead be the decimal mark."""
    top = (line for line in lines if line.strip() and not line.startswith("# "))
    if _is_one_column([line.rstrip("\n") for line in islice(top, _SAMPLE_LINES)], wanted):
        return _ONE_COLUMN
    if len(wanted) > 1 and _is_comma_header(lines, wanted):
        return ","
    sample = _sample(lines)
    spaced = [line for line in sample if re.search(r"\d +\S", line)]
    if sum(all(map(is_number, words(line))) for line in spaced) > len(sample) / 2:
        return WHITESPACE
    scores = {
        separator: sum(_splits(line, separator) for line in sample)
        for separator in ("\t", ";", "|", ",", WHITESPACE)
    }
    best = max(scores.values())
    return next((separator for separator, score in scores.items() if score > best / 2), ",")


def _is_comma_header(lines: list[str], wanted: Sequence[str]) -> bool:
    """Whether commas split the first line into the wanted names, whatever else those hold."""
    try:
        names = next(csv.reader(lines), [])
    except csv.Error:
        return False
    return set(wanted) <= set(map(unescape, names))


def _sample(lines: list[str]) -> list[str]:
    """The last lines that have digits, without comments unless every line looks like one."""
    runs = (line for line in reversed(lines) if _DIGIT.search(line) and not is_comment_line(line))
    sample = list(islice(runs, _SAMPLE_LINES))
    if not sample:
        sample = list(islice(filter(_DIGIT.search, reversed(lines)), _SAMPLE_LINES))
    # A line is cut after a digit, so that what is left of its last number is still a number.
    return [
        line[:_SAMPLE_CHARACTERS].rstrip("+-.,eEdD")
        if len(line) > _SAMPLE_CHARACTERS
        else line.rstrip("\n")
        for line in sample
    ]


def _splits(line: str, separator: str) -> bool:
    line = re.sub(r'"[^"]*"', lambda m: "0" if is_number(m[0][1:-1].strip()) else "text", line)
    cells = words(line) if separator == WHITESPACE else line.split(separator)
    return len(cells) > 1 and any(is_number(cell.strip()) for cell in cells)


def _is_one_column(lines: list[str], wanted: Sequence[str]) -> bool:
    """Whether single numbers stand under one name. Without a name, 1,5 is two columns."""
    numeric = [is_number(line.strip(' "')) for line in lines]
    start = numeric.index(True) if any(numeric) else 0
    if start == 0 or sum(numeric) <= (len(lines) - start) / 2:
        return False
    if unescape(lines[start - 1]).strip() in map(str.strip, wanted):
        return True
    return not re.search("[,;\t]", re.sub(r'"[^"]*"', "", lines[start - 1]))
