"""Comments, and runs that were commented out."""

import re
from collections import defaultdict

from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.grid import Row, name_rows
from bayes_arcokrig.io.tables.numerals import is_number

MARKS = ("#", "%", "//", "!", ";", "$")

# LS-DYNA's dollar sign is no mark in a price or in LaTeX.
_MARK = re.compile(r"#+|%+|//+|!+|;+|\$#|\$+(?=$|\s+[^\d\s])")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])", re.IGNORECASE)
_NUMBERED_LABEL = re.compile(r"#\d")
_CELL_OF_NUMBER = re.compile(r'[,;|\t][ "]*[-+.]?\d')


def leading_mark(cell: str) -> str:
    """The comment mark that a cell starts with, or "" if it has none."""
    mark = _MARK.match(cell)
    return mark[0] if mark and not _SPREADSHEET_ERROR.fullmatch(cell) else ""


def without_mark(cell: str) -> str:
    return cell.removeprefix(leading_mark(cell)).lstrip()


def is_comment(row: Row) -> bool:
    """Whether a row is a comment whatever the other rows are. "#3,1.5" may be a labelled run."""
    mark = leading_mark(row.cells[0])
    if not mark:
        return False
    stands_apart = not row.cells[0][len(mark) : len(mark) + 1].strip()
    return stands_apart or not any(map(is_number, row.cells[1:]))


def is_comment_line(line: str) -> bool:
    """Whether a line says nothing about the separator, because it is probably a comment."""
    line = line.lstrip()
    mark = leading_mark(line)
    if not mark or _NUMBERED_LABEL.match(line):
        return False
    text = line.removeprefix(mark)
    if mark.startswith(";"):  # It may be the separator, after a blank first cell.
        return ";" not in text and not is_number(text.strip())
    return text.startswith(" ") or not _CELL_OF_NUMBER.search(text)


def without_comments(source: str, rows: list[Row]) -> list[Row]:
    """The rows that are not comments, with a warning about any comment that holds numbers."""
    marked = [row for row in rows if row.cells[0].startswith(MARKS) and leading_mark(row.cells[0])]
    if not marked:
        return rows
    comments = {row.number for row in marked if is_comment(row)}
    if len(comments) < len(marked) < len(rows):
        forms = {_form(row.cells[0]) for row in rows if not leading_mark(row.cells[0])}
        comments.update(row.number for row in marked if not _is_label(row.cells[0], forms))

    with_numbers = defaultdict(list)
    for number, (first, *rest) in marked:
        if number in comments and any(map(is_number, [without_mark(first), *rest])):
            with_numbers[leading_mark(first)].append(number)
    for mark, numbers in with_numbers.items():
        if len(numbers) == 1:
            what = f"starts with {mark!r}, so its numbers are left out"
        else:
            what = f"start with {mark!r}, so their numbers are left out"
        warn(f"{source}, {name_rows(numbers)} {what}. To use a run, remove its mark.")
    return [row for row in rows if row.number not in comments]


def _is_label(cell: str, unmarked_forms: set[str]) -> bool:
    """Whether "#3" names a run. Among runs named 1, 2 and 4, it is run 3 commented out."""
    return bool(_NUMBERED_LABEL.match(cell)) and _form(without_mark(cell)) not in unmarked_forms


def _form(label: str) -> str:
    """What run_3 and run_12 have in common."""
    return "0" if is_number(label) else re.sub(r"\d+", "0", label)
