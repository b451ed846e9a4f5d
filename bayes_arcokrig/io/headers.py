"""Column names, and where among a file's rows the header and the runs are."""

import re
import unicodedata
from collections.abc import Sequence

from ..errors import DataError, warn
from .cells import WHITESPACE, Row, words
from .numerals import is_number

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def key(name: str) -> str:
    """What is left of a name without its case, its spacing and a leading comment mark."""
    folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return folded.lstrip("#' ") or folded


def split_header(
    source: str, rows: list[Row], separator: str, wanted: Sequence[str]
) -> tuple[list[str] | None, list[Row]]:
    """The column names, if the file has any, and its runs, all of one width."""
    first = next((i for i, row in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        raise DataError(f"{source} has no rows of numbers. Check that it was saved in full.")
    width = len(next(row for row in reversed(rows) if _holds_data(row)).cells)
    candidates = [_names(row, width, separator) for row in rows[: first + 100]]
    at = _named_header(rows, candidates, width, wanted)
    if at is None:
        at = _unnamed_header(rows[:first], candidates, width)
    if at is None:
        runs = _runs(source, rows[first:])
        return None, _aligned(source, runs, len(runs[0].cells), separator, "the first row")
    for row in rows[:at]:
        if _holds_data(row) and 2 * sum(map(is_number, row.cells)) > sum(map(bool, row.cells)):
            warn(f"{source}, row {row.number} is above the header, so its numbers are left out.")
    names, below = candidates[at], rows[at + 1 :]
    if len(below) > 1 and not _is_comment(below[0]) and not _holds_data(below[0]):
        warn(f"{source}, row {below[0].number} has no numbers. It is taken for units and left out.")
        below = below[1:]
    runs = _runs(source, below)
    # R writes no name over its row numbers.
    if all(
        len(row.cells) == len(names) + 1 and row.cells[0] == str(i) and row.cells[-1]
        for i, row in enumerate(runs, 1)
    ):
        names = ["", *names]
    return names, _aligned(source, runs, len(names), separator, "the header")


def _is_comment(row: Row) -> bool:
    return row.cells[0] == "#" or row.cells[0].startswith("# ")  # Not #N/A, nor a label like #3.


def _holds_data(row: Row) -> bool:
    return not _is_comment(row) and any(map(is_number, row.cells))


def _names(row: Row, width: int, separator: str) -> list[str]:
    """The names that a row would give as the header."""
    first, *rest = row.cells
    if first == "#":  # A comment mark, or the name of a column of run numbers.
        names = rest if separator == WHITESPACE and len(row.cells) != width else row.cells
    elif first.startswith("#"):
        names = [first.lstrip("# "), *rest]
        # numpy.savetxt takes the header as free text, whatever its delimiter.
        if not rest and width > 1:
            names = words(names[0].replace(",", " "))
    else:
        names = row.cells
    return [_tidy(name) for name in names]


def _tidy(name: str) -> str:
    if re.fullmatch(r"Unnamed: \d+", name):  # What pandas calls a column that had no name.
        return ""
    return (name[1:] if name.startswith("'") and _FORMULA.match(name[1:]) else name).strip()


def _named_header(
    rows: list[Row], candidates: list[list[str]], width: int, wanted: Sequence[str]
) -> int | None:
    """The row with the most wanted names. A title may mention them too, hence the tie-breaks."""
    keys = set(map(key, wanted))

    def merit(at: int) -> tuple[int, ...]:
        names = [key(name) for name in candidates[at] if name]
        if all(map(is_number, names)):
            numbered = names == [str(i) for i in range(len(names))]  # As pandas names columns.
            if at > 0 or not (numbered or set(names) == keys):
                return (0,)
        fits, plain = len(candidates[at]) == width, not _is_comment(rows[at])
        above_data = any(map(_holds_data, rows[at + 1 : at + 2]))
        return len(keys.intersection(names)), fits, plain, len(names), above_data

    best = max(range(len(candidates)), key=merit)
    return best if merit(best)[0] else None


def _unnamed_header(above: list[Row], candidates: list[list[str]], width: int) -> int | None:
    """A row as wide as the data is a header even if it has none of the wanted names."""
    for at, row in enumerate(above):
        names = candidates[at]
        if _is_comment(row):
            if len(names) == width and not all(map(is_number, names)):
                return at
        elif sum(map(bool, names)) >= max(width / 2, min(width, 2)):
            return at
    return None


def _runs(source: str, rows: list[Row]) -> list[Row]:
    for row in filter(_is_comment, rows):
        if any(is_number(cell.lstrip("# ")) for cell in row.cells):
            warn(f"{source}, row {row.number} starts with '#', so its numbers are left out.")
    runs = [row for row in rows if not _is_comment(row)]
    if not runs:
        raise DataError(f"{source} has no rows under its header. Check that it was saved in full.")
    label = next(filter(None, runs[-1].cells))
    if label.casefold().rstrip(":") in _SUMMARIES:
        warn(f"{source}, row {runs[-1].number} is labelled {label!r}. Delete it if it is no run.")
    return runs


def _aligned(source: str, runs: list[Row], width: int, separator: str, model: str) -> list[Row]:
    for number, cells in runs:
        if separator == WHITESPACE and len(cells) != width:
            way_out = "Between spaces, write NA for a blank and quote a name that has a space."
        elif any(cells[width:]):
            way_out = "Name every column, and quote any cell that holds the separator."
        else:
            continue
        raise DataError(
            f"{source}, row {number} has {len(cells)} cells, but {model} has {width}. {way_out}"
        )
    return [Row(number, (cells + [""] * width)[:width]) for number, cells in runs]
