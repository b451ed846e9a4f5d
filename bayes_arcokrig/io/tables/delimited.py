"""From text with separators to rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.io.tables.comments import is_comment_line
from bayes_arcokrig.io.tables.names import unescape
from bayes_arcokrig.io.tables.numerals import is_number
from bayes_arcokrig.io.tables.raw import WHITESPACE, RawTable, Row, words

_SAMPLE_CHARACTERS = 20_000  # The separator shows in a sample, and trying each is slow.
_ONE_COLUMN = "\x1f"  # A separator that no table holds.
_DIGIT = re.compile(r"\d")


def read_delimited(path: Path, lines: list[str], wanted: Sequence[str]) -> RawTable:
    if lines and (declared := re.fullmatch(r'"?sep=([^"\n])"?\s*', lines[0])):
        separator, lines[0] = declared[1], "\n"
    else:
        separator = _separator(lines, wanted)
    # Cells are kept in tuples, which the garbage collector need not search again and again.
    if separator == WHITESPACE:
        split = enumerate(map(words, lines), 1)
        rows = [Row(number, tuple(cells)) for number, cells in split if any(cells)]
        return RawTable(str(path), rows, separator, lines)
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
        fault = f": a quoted cell does not end where it should ({error}). Close or remove the quote"
        if "limit" in str(error) and len(lines[reader.line_num - 1]) > csv.field_size_limit():
            fault = f" has a cell of over {csv.field_size_limit()} characters. Shorten it"
        raise DataError(f"{path}, row {number}{fault}.") from None
    return RawTable(str(path), rows, separator)


def _separator(lines: list[str], wanted: Sequence[str]) -> str:
    """The separator that sets numbers apart. A comma may instead be the decimal mark."""
    top = _sample(line for line in lines if line.strip() and not line.startswith("# "))
    if _is_one_column(list(top), wanted):
        return _ONE_COLUMN
    with suppress(csv.Error):  # Names may hold any other separator.
        if len(wanted) > 1 and set(wanted) <= set(map(unescape, next(csv.reader(lines), []))):
            return ","
    # The last lines that have digits, without comments unless every line looks like one.
    runs = (line for line in reversed(lines) if _DIGIT.search(line) and not is_comment_line(line))
    sample = list(_sample(runs)) or list(_sample(filter(_DIGIT.search, reversed(lines))))
    spaced = [line for line in sample if re.search(r"\d +\S", line)]
    if sum(all(map(is_number, words(line))) for line in spaced) > len(sample) / 2:
        return WHITESPACE
    scores = {each: sum(_splits(line, each) for line in sample) for each in f"\t;|,{WHITESPACE}"}
    return next((each for each, score in scores.items() if score > max(scores.values()) / 2), ",")


def _sample(lines: Iterable[str]) -> Iterator[str]:
    characters = 0
    for line in lines:
        yield line.rstrip("\n")
        if (characters := characters + len(line)) > _SAMPLE_CHARACTERS:
            return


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
