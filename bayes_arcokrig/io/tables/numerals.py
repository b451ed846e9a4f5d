"""Numbers as people and programs spell them, and the cells that stand in for one."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import filterfalse, islice

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.arrays import FAILED, MISSING

# A table that is valid votes with one voice, so more votes would only change which cell is blamed.
_ENOUGH_VOTES = 1000

_TO_ASCII = str.maketrans("−–－＋．，dD’\u2009\u202f\xa0", "---+.,ee'   ")
_NUMBER = {
    ".": re.compile(r"[+-]?(([1-9]\d?\d?([, ']\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    # A comma needs digits on both sides, or it is a separator.
    ",": re.compile(r"[+-]?([1-9]\d?\d?([. ']\d{3})+|\d+)(,\d+)?([eE][+-]?\d+)?"),
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
# Over these characters, `float` accepts the same spellings as _NUMBER, but for a loose comma.
_SIMPLE = {mark: re.compile(rf"[0-9eEdD+\-{mark}\n]*") for mark in ".,"}
_LOOSE_COMMA = re.compile(r",(?:(?!\d)|(?<!\d,))")
_FITS_EITHER_MARK = re.compile(r"[+-]?[1-9]\d?\d?[.,]\d{3}|[^.,．，]*")

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d|\d{4})"
    rf"|\d\d?[-. ]+{_MONTH}([-, ]+\d{{2,4}})?|{_MONTH}[- ]\d\d?(,? \d{{4}})?"
)
_TIME = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m|z|utc|[+-]\d\d:?\d\d)?"
_DATE = re.compile(rf"({_DAY})(,?[ t]{_TIME})?|{_TIME}", re.IGNORECASE)


class Stored(str):
    """A cell that is known to be a number, as in a workbook, so that no decimal mark applies."""


class Uncalculated(str):
    """A workbook's formula whose value was never worked out."""


def parse(cell: str, decimal: str) -> float | None:
    """The finite number that a cell spells with this decimal mark, if it spells one."""
    if isinstance(cell, Stored):
        return float(cell)
    text = cell.translate(_TO_ASCII)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(text.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def parse_all(cells: Sequence[str], decimal: str) -> Array:
    """What `parse` gives for each cell, with NaN for None, but many times faster."""
    values = _parse_simple(cells, decimal)
    if values is None:
        values = [math.nan if cell in MISSING else parse(cell, decimal) for cell in cells]
    array = np.array(values, dtype=float)
    array[np.isinf(array)] = np.nan
    return array


def _parse_simple(cells: Sequence[str], decimal: str) -> Sequence[float | None] | None:
    """The values, if every cell is blank or a number in ASCII without thousands marks."""
    text = "\n".join(cells)
    if not _SIMPLE[decimal].fullmatch(text) or _LOOSE_COMMA.search(text):
        return None
    spellings = text.replace(",", ".").replace("d", "e").replace("D", "e").split("\n")
    if len(spellings) != len(cells):  # A cell has a line break of its own.
        return None
    try:
        return [float(spelling or "nan") for spelling in spellings]
    except ValueError:
        return None


def has_no_words(cells: Sequence[str]) -> bool:
    """Whether the cells hold only the characters of numbers. This is a quick first test."""
    return _SIMPLE["."].fullmatch("\n".join(cells).replace(",", ".")) is not None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_failure(cell: str) -> bool:
    """Whether a cell says in words that a run did not finish."""
    return cell.casefold() in FAILED


def is_date(cell: str) -> bool:
    """Whether a cell spells a date, a time of day, or both."""
    return _DATE.fullmatch(cell) is not None


def is_ambiguous(cell: str) -> bool:
    """Whether the value depends on the decimal mark, as that of 1,234 does."""
    point, comma = parse(cell, "."), parse(cell, ",")
    return point is not None and comma is not None and point != comma


def marks_shown(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each cell that can be read in only one way."""
    for cell in filterfalse(_FITS_EITHER_MARK.fullmatch, cells):
        marks = [mark for mark in ".," if parse(cell, mark) is not None]
        if len(marks) == 1:
            yield marks[0]


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in only one way."""
    votes = Counter(islice(marks_shown(cells), _ENOUGH_VOTES))
    return max(".,", key=votes.__getitem__) if votes else None
