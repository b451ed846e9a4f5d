"""Comments, and runs that were commented out."""

import re

from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.numerals import is_number
from bayes_arcokrig.io.tables.raw import Row, name_rows

# LS-DYNA's dollar sign is no mark in a price or in LaTeX, nor is the "#" of a spreadsheet's error.
_MARK = re.compile(r"(?i)(?!#(N/A|NV|[A-Z/0]+[!?])$)(#+|%+|//+|!+|;+|\$#|\$+(?=$|\s+[^\d\s]))")
_NUMBERED_LABEL = re.compile(r"#\d")


def leading_mark(cell: str) -> str:
    """The comment mark that a cell starts with, or "" if it has none."""
    return mark[0] if (mark := _MARK.match(cell)) else ""


def without_mark(cell: str) -> str:
    return cell.removeprefix(leading_mark(cell)).lstrip()


def is_comment(row: Row) -> bool:
    """Whether a row is a comment whatever the other rows are. "#3,1.5" may be a labelled run."""
    if not (mark := leading_mark(row.cells[0])):
        return False
    stands_apart = not row.cells[0][len(mark) : len(mark) + 1].strip()
    return stands_apart or not any(map(is_number, row.cells[1:]))


def is_comment_line(line: str) -> bool:
    """Whether a line says nothing about the separator, because it is probably a comment."""
    line = line.lstrip()
    if not (mark := leading_mark(line)) or _NUMBERED_LABEL.match(line):
        return False
    text = line.removeprefix(mark)
    if mark.startswith(";"):  # It may be the separator, after a blank first cell.
        return ";" not in text and not is_number(text.strip())
    return text.startswith(" ") or not re.search(r'[,;|\t][ "]*[-+.]?\d', text)


def without_comments(source: str, rows: list[Row]) -> list[Row]:
    """The rows that are not comments, with a warning about any comment that holds numbers."""
    if not (marked := [row for row in rows if _MARK.match(row.cells[0])]):
        return rows
    # "#3" names a run. But among runs named 1, 2 and 4, it is run 3 commented out.
    forms = {_form(row.cells[0]) for row in rows if not leading_mark(row.cells[0])}

    def is_run(row: Row) -> bool:
        is_label = _NUMBERED_LABEL.match(row.cells[0]) and _form(row.cells[0][1:]) not in forms
        return not is_comment(row) and bool(is_label or len(marked) == len(rows))

    comments = {row.number: row.cells for row in marked if not is_run(row)}
    if lost := [i for i, row in comments.items() if any(is_number(without_mark(v)) for v in row)]:
        warn(
            f"{source}, {name_rows(lost, 'starts', 'start')} with "
            f"{leading_mark(comments[lost[0]][0])!r}, so the numbers there are left out. To use a "
            "run, remove its mark."
        )
    return [row for row in rows if row.number not in comments]


def _form(label: str) -> str:
    """What run_3 and run_12 have in common."""
    return "0" if is_number(label) else re.sub(r"\d+", "0", label)
