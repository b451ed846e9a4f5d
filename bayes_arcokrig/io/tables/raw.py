"""A file's cells as text, before any of them has a meaning."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bayes_arcokrig._support.advice import quoted

WHITESPACE = " "
_WORD = re.compile(r'"([^"]*)"|([^ \t\r\n]+)')
# In columns of a fixed width, a minus sign may take the only space between two numbers.
_ABUTTING = re.compile(r"(\.\d*[eEdD][-+]\d+|\.\d{4,})(?=[-+]\d*\.\d)")
_TOUCHING_SIGN = re.compile(r"[-+](?<=\d.)")


class Row(NamedTuple):
    number: int  # As an editor or a spreadsheet shows it.
    cells: Sequence[str]


@dataclass(frozen=True)
class RawTable:
    source: str  # The file's name for messages.
    rows: list[Row]  # Those that are not blank.
    separator: str = ""  # Empty for a workbook.
    lines: Sequence[str] = ()  # Of whitespace-separated text, whose spacing may set names apart.
    merges: Mapping[int, str] = field(default_factory=dict)  # By column, a merged number's address.
    pools_zones: bool = False  # Whether it joins Tecplot zones that the user did not ask to join.


def words(line: str) -> list[str]:
    """Split at spaces and tabs, except between double quotes, and between numbers that abut."""
    if '"' not in line and _TOUCHING_SIGN.search(line):
        line = _ABUTTING.sub(r"\1 ", line)
    if line.isascii() and '"' not in line:
        return line.split()  # Faster, but it would also split at a no-break space.
    if listed := re.fullmatch(r'\s*\((".*")\)\s*', line):  # As Fluent writes its header.
        line = listed[1]
    return [in_quotes or bare for in_quotes, bare in _WORD.findall(line)]


def name_rows(numbers: Sequence[int], singular: str = "", plural: str = "") -> str:
    """Rows as a message names them, with any verb: "row 4 is", or "rows 4, 7 are"."""
    noun, verb = ("row", singular) if len(numbers) == 1 else ("rows", plural)
    return f"{noun} {quoted(numbers)} {verb}".rstrip()
