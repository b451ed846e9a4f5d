"""A file's cells as text, before any of them has a meaning."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

WHITESPACE = " "
_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')
# In columns of a fixed width, a minus sign may take the only space between two numbers.
_ABUTTING = re.compile(r"(\.\d*[eEdD][-+]\d+|\.\d{4,})(?=[-+]\d*\.\d)")
_TOUCHING_SIGN = re.compile(r"[-+](?<=\d.)")


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it.
    cells: Sequence[str]


class Merge(NamedTuple):
    """Cells of a workbook that share one number."""

    address: str  # Such as C3:C4.
    columns: range  # Counted from 0.


@dataclass(frozen=True)
class Grid:
    source: str  # The file's name for messages.
    rows: list[Row]  # Those that are not blank.
    separator: str = ""  # Empty for a workbook.
    lines: Sequence[str] = ()  # Of whitespace-separated text, whose spacing may set names apart.
    merges: Sequence[Merge] = ()
    pools_zones: bool = False  # Whether it joins Tecplot zones that the user did not ask to join.


def words(line: str) -> list[str]:
    """Split at spaces and tabs, except between double quotes, and between numbers that abut."""
    if '"' not in line and _TOUCHING_SIGN.search(line):
        line = _ABUTTING.sub(r"\1 ", line)
    if line.isascii() and '"' not in line:
        return line.split()  # Faster, but it would also split at a no-break space.
    if listed := re.fullmatch(r'\s*\((".*")\)\s*', line):  # As Fluent writes its header.
        line = listed[1]
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def name_rows(numbers: Sequence[int]) -> str:
    """Rows as a message names them: "row 4", or "rows 4, 7"."""
    if len(numbers) == 1:
        return f"row {numbers[0]}"
    return f"rows {first_few(list(map(str, numbers)))}"


def first_few(items: Sequence[str], most: int = 10) -> str:
    """Up to `most` items between commas, and the number of any others."""
    listed = ", ".join(items[:most])
    return f"{listed} and {len(items) - most} more" if len(items) > most else listed
