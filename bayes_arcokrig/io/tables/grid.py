"""A file's cells as text, before any of them has a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

WHITESPACE = " "
_ROWS_LISTED = 10  # A message stays readable however many rows it is about.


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


def name_rows(numbers: Sequence[int]) -> str:
    """Rows as a message names them: "row 4", or "rows 4, 7"."""
    if len(numbers) == 1:
        return f"row {numbers[0]}"
    return f"rows {first_few(list(map(str, numbers)), _ROWS_LISTED)}"


def first_few(items: Sequence[str], most: int) -> str:
    """Up to `most` items between commas, and the number of any others."""
    listed = ", ".join(items[:most])
    return f"{listed} and {len(items) - most} more" if len(items) > most else listed
