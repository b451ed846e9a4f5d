"""From a file to rows of text cells."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.io.tables.comments import is_comment_line
from bayes_arcokrig.io.tables.decoding import decode, unpacked
from bayes_arcokrig.io.tables.grid import WHITESPACE, Grid, Row, words
from bayes_arcokrig.io.tables.names import key, unescape
from bayes_arcokrig.io.tables.numerals import is_number
from bayes_arcokrig.io.tables.tecplot import is_tecplot, read_tecplot
from bayes_arcokrig.io.tables.workbooks import read_workbook

# The separator shows in a sample, and a large file would take minutes to try in every way.
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2000  # Of each line.

_ONE_COLUMN = "\x1f"  # A separator that no table holds.
_CODE_FENCE = re.compile(r"^```\w*(?=\r?$)", re.MULTILINE)  # Around a table copied from Markdown.
_DIGIT = re.compile(r"\d")


def read_grid(path: Path, encoding: str | None, sheet: str | None, wanted: Sequence[str]) -> Grid:
    """The cells of a text file or a workbook. The wanted names choose among a workbook's sheets."""
    data = unpacked(path)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(path, data, sheet, wanted)
    text = _CODE_FENCE.sub("", decode(path, data, encoding))
    lines = io.StringIO(text, newline=None).readlines()
    if is_tecplot(lines):
        return read_tecplot(path, lines, sheet, set(map(key, wanted)))
    return _text_grid(path, lines, wanted)


def _text_grid(path: Path, lines: list[str], wanted: Sequence[str]) -> Grid:
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0])):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _separator(lines, wanted)
    # Cells are kept in tuples, which the garbage collector need not search again and again.
    if separator == WHITESPACE:
        split = enumerate(map(words, lines), 1)
        rows = [Row(number, tuple(cells)) for number, cells in split if any(cells)]
        return Grid(str(path), rows, separator, lines)
    # SU2 pads its names after their quotes, which the strict reader would refuse.
    quoted = re.compile(rf'("(?:[^"]|"")*+")(?: +(?={re.escape(separator)}|$))?')
    lines = [quoted.sub(r"\1", line) if '" ' in line else line for line in lines]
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
