"""Numbers as people and programs spell them, and the cells that stand in for one."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import filterfalse, islice

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.arrays import MISSING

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


class StoredNumber(str):
    """A cell that is known to be a number, as in a workbook, so that no decimal mark applies."""

    __slots__ = ()


class UncalculatedFormula(str):
    """A workbook's formula whose value was never worked out."""


def parse(cell: str, decimal: str) -> float | None:
    """The finite number that a cell spells with this decimal mark, if it spells one."""
    if isinstance(cell, StoredNumber):
        return float(cell)
    text = cell.translate(_TO_ASCII)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(text.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def parse_all(cells: Sequence[str], decimal: str) -> Array:
    """What `parse` gives for each cell, with NaN for None. Where every cell is blank or a number
    in ASCII without thousands marks, it is many times faster."""
    text = "\n".join(cells)
    if _SIMPLE[decimal].fullmatch(text) and not _LOOSE_COMMA.search(text):
        spellings = text.translate(str.maketrans(",dD", ".ee")).split("\n")
        with suppress(ValueError):  # The reshaping fails if a cell has a line break of its own.
            values = np.reshape([float(each or "nan") for each in spellings], len(cells))
            return np.where(np.isinf(values), np.nan, values)
    return np.array([None if cell in MISSING else parse(cell, decimal) for cell in cells], float)


def has_no_words(cells: Sequence[str]) -> bool:
    """Whether the cells hold only the characters of numbers. This is a quick first test."""
    return _SIMPLE["."].fullmatch("\n".join(cells).replace(",", ".")) is not None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_date(cell: str) -> bool:
    """Whether a cell spells a date, a time of day, or both."""
    return _DATE.fullmatch(cell) is not None


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in only one way."""
    typed = (cell for cell in cells if not isinstance(cell, StoredNumber))
    informative = filterfalse(_FITS_EITHER_MARK.fullmatch, typed)
    marks = (
        "".join(mark for mark in ".," if parse(cell, mark) is not None) for cell in informative
    )
    votes = Counter(islice((each for each in marks if len(each) == 1), _ENOUGH_VOTES))
    return max(".,", key=votes.__getitem__) if votes else None
