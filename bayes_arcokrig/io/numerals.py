"""Numbers as people and programs spell them."""

import math
import re
from collections import Counter
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "–", "—"}

_PLAIN = str.maketrans("−–－＋．，dD’\u2009\u202f\xa0", "---+.,ee'   ")
_NUMBER = {
    ".": re.compile(r"[+-]?(([1-9]\d?\d?([, ']\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?"),
    # A comma needs digits on both sides, or it is a separator.
    ",": re.compile(r"[+-]?([1-9]\d?\d?([. ']\d{3})+|\d+)(,\d+)?([eE][+-]?\d+)?"),
}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class Stored(str):
    """A cell that a workbook holds as a number, so that no decimal mark applies to it."""


def parse(cell: str, decimal: str) -> float | None:
    """The finite number that a cell spells with this decimal mark, if it spells one."""
    if isinstance(cell, Stored):
        return float(cell)
    text = cell.translate(_PLAIN)
    if not _NUMBER[decimal].fullmatch(text):
        return None
    value = float(text.translate(_TO_PYTHON[decimal]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    return parse(cell, ".") is not None or parse(cell, ",") is not None


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


def is_ambiguous(cell: str) -> bool:
    """Whether the value depends on the decimal mark, as that of 1,234 does."""
    point, comma = parse(cell, "."), parse(cell, ",")
    return point is not None and comma is not None and point != comma


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most of the cells that can be read in only one way."""
    votes: Counter[str] = Counter()
    for cell in cells:
        marks = [mark for mark in ".," if parse(cell, mark) is not None]
        if len(marks) == 1:
            votes.update(marks)
    return max(".,", key=votes.__getitem__) if votes else None
