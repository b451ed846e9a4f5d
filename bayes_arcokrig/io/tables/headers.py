"""Where among a file's rows the header and the runs are."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from math import ceil

from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.comments import (
    is_comment,
    leading_mark,
    without_comments,
    without_mark,
)
from bayes_arcokrig.io.tables.names import PARAMETER_CODE, key, series, short_name, unescape
from bayes_arcokrig.io.tables.numerals import UncalculatedFormula, is_missing, is_number
from bayes_arcokrig.io.tables.raw import WHITESPACE, RawTable, Row, words
from bayes_arcokrig.runs.units import is_unit

# A title may hold numbers, so the search for a header goes this far below the first of them.
SEARCHED_CELLS = 5000

_WIDE_GAP = re.compile(r"\s{2,}|\t")
_WORD_WITH_UNIT = re.compile(r"\S+(?: (?:\(\S*\)|\([^()]*\)|\[[^\]]*\])(?!\S))?")
_UNNAMED = re.compile(r"^Unnamed: \d+$")  # What pandas calls a column that had no name.


def split_header(
    raw: RawTable, wanted: Sequence[str]
) -> tuple[list[str] | None, Sequence[str], list[Row]]:
    """The column names and the row of units, if the file has any, and its runs, of one width."""
    source, rows, keys = raw.source, raw.rows, set(map(key, wanted))
    first = next((i for i, row in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        raise DataError(f"{source} has no rows of numbers. Check that it was saved in full.")
    width = _width(rows, first)
    candidates = [
        _best_spelling(list(_spellings(raw, at)), width, keys)
        for at in range(min(first + 2 + ceil(SEARCHED_CELLS / width), len(rows)))
    ]
    # Ansys heads its columns P1, P2, …, and says in a comment above what each code stands for.
    comments = [names for row, names in zip(rows, candidates, strict=False) if is_comment(row)]
    legend = {m[1]: name for name in chain(*comments) if (m := PARAMETER_CODE.match(name))}
    if legend and keys.isdisjoint(map(key, legend)):
        candidates = [[legend.get(name, name) for name in names] for names in candidates]
    at = _named_header(raw, candidates, width, keys)
    if at is None:
        at = next((i for i in range(first) if _could_head(rows[i], candidates[i], width)), None)
    runs = without_comments(source, rows[first if at is None else at + 1 :])
    if not runs:
        raise DataError(f"{source} has no rows under its header. Check that it was saved in full.")
    if at is None:
        return None, (), _aligned(raw, runs, len(runs[0].cells), "the first row")
    for row in rows[:at]:
        if _holds_data(row) and 2 * sum(map(is_number, row.cells)) > sum(map(bool, row.cells)):
            warn(f"{source}, row {row.number} is above the header, so its numbers are left out.")
    names, units = candidates[at], runs.pop(0).cells if _starts_with_units(source, runs) else ()
    units = units if len(units) == len(names) else ()
    # R writes no name over its row numbers.
    if all(
        len(row.cells) == len(names) + 1 and row.cells[0] == str(i) and row.cells[-1]
        for i, row in enumerate(runs, 1)
    ):
        names, units = ["", *names], units and ("", *units)
    return names, units, _aligned(raw, runs, len(names), "the header")


def count_found(names: Sequence[str], keys: set[str]) -> tuple[int, int]:
    """How many wanted names a row has: in any form, and exactly."""
    exact = keys.intersection(map(key, names))
    found = exact | keys.intersection(key(short_name(name)) for name in names)
    found |= {each for each in keys if each.endswith("*") and series(names, each)}
    return len(found), len(exact)


def _holds_data(row: Row) -> bool:
    values = (is_number(cell) or isinstance(cell, UncalculatedFormula) for cell in row.cells)
    return not is_comment(row) and any(values)


def _width(rows: list[Row], first: int) -> int:
    """The number of cells in the last run, which is the row least likely to be a title."""
    for row in filter(_holds_data, reversed(rows)):
        # "%end of step 3" has a number too, but a run labelled "#3" has several.
        if not leading_mark(row.cells[0]) or sum(map(is_number, row.cells)) > 1:
            return len(row.cells)
    return len(rows[first].cells)


def _spellings(raw: RawTable, at: int) -> Iterator[list[str]]:
    """The names that a row may give as a header, likeliest first."""
    number, (first, *rest) = raw.rows[at]
    mark, is_spaced = leading_mark(first), raw.separator == WHITESPACE
    ways, is_commented = [[first, *rest]], _is_commented(raw, at)
    if mark and (is_spaced or without_mark(first)):
        unmarked = [without_mark(first), *rest] if without_mark(first) else rest
        ways.insert(0 if is_commented else 1, unmarked)
    text = raw.lines[number - 1].strip() if is_spaced else first
    text = without_mark(text) if is_commented else text
    if is_spaced and '"' not in text:  # Names that hold spaces, or no-break spaces between names.
        ways.insert(1, _WIDE_GAP.split(text))
        ways += [_WORD_WITH_UNIT.findall(text), text.split()]
    if is_commented and (is_spaced or not rest):  # numpy.savetxt's header is free text.
        ways.append(words(text.replace(",", " ")))
    for names in ways:
        yield [unescape(_UNNAMED.sub("", name)).strip() for name in names]


def _best_spelling(ways: list[list[str]], width: int, keys: set[str]) -> list[str]:
    if len(ways) == 1:
        return ways[0]
    return max(ways, key=lambda names: (len(names) == width, count_found(names, keys)))


def _is_commented(raw: RawTable, at: int) -> bool:
    """Whether a row starts with a comment mark. "% solids" is a name instead, unless it stands
    alone or under a comment that starts in the same way."""
    (first, *rest), above = raw.rows[at].cells, raw.rows[at - 1].cells[0] if at else ""
    if (mark := leading_mark(first)) not in ("%", "$"):
        return bool(mark)
    is_alike = above.startswith(f"{mark} ") == first.startswith(f"{mark} ") or above == mark
    is_alone = not rest or (first == mark and raw.separator == WHITESPACE)
    return is_alone or (leading_mark(above) == mark and is_alike)


def _named_header(
    raw: RawTable, candidates: list[list[str]], width: int, keys: set[str]
) -> int | None:
    """The row with the most wanted names. A title may mention them too, hence the tie-breaks."""

    def merit(at: int) -> tuple[int, ...]:
        names = [name for name in candidates[at] if name]
        if all(map(is_number, names)):
            numbered = names == [str(i) for i in range(len(names))]  # As pandas names columns.
            if at > 0 or not (numbered or set(map(key, names)) == keys):
                return (0,)
        found, exact = count_found(names, keys)
        fits, plain = len(candidates[at]) == width, not _is_commented(raw, at)
        above_data = any(map(_holds_data, raw.rows[at + 1 : at + 2]))
        return found, fits, plain, len(names), above_data, exact

    best = max(range(len(candidates)), key=merit)
    return best if merit(best)[0] else None


def _could_head(row: Row, names: list[str], width: int) -> bool:
    """Whether a row above the data is as wide as a header, though it has no wanted name."""
    if not leading_mark(row.cells[0]):
        return sum(map(bool, names)) >= max(width / 2, min(width, 2))
    is_label = any(name.endswith(":") for name in names[:2])  # As in "% Model: part.mph".
    return len(names) == width and not is_label and not all(map(is_number, names))


def _starts_with_units(source: str, rows: list[Row]) -> bool:
    """Whether the first row under a header gives the columns' units. If so, it warns."""
    if len(rows) < 2:
        return False
    top, below = rows[:2]
    # The unit of a ratio is 1. So is many an input, so known units must stand over other numbers.
    pairs = zip(top.cells, below.cells, strict=False)
    has_unit = any(is_unit(a) and is_number(b) and not is_missing(a) for a, b in pairs)
    if not _holds_data(top):
        warn(f"{source}, row {top.number} has no numbers. It is taken for units and left out.")
    elif has_unit and set(filter(is_number, top.cells)) <= {"1"}:
        warn(f"{source}, row {top.number} is taken for units and left out.")
    else:
        return False
    return True


def _aligned(raw: RawTable, runs: list[Row], width: int, model: str) -> list[Row]:
    """The runs, with blank cells added or dropped at their ends to make up the width."""
    is_spaced = raw.separator == WHITESPACE
    for i, (number, cells) in enumerate(runs):
        if len(cells) == width:
            continue
        if is_spaced or any(cells[width:]):
            blanks = " Between spaces, write NA for a blank." if is_spaced else ""
            raise DataError(
                f"{raw.source}, row {number} has {len(cells)} cells, but {model} has {width}. "
                f"Name every column, and quote any cell that holds the separator.{blanks}"
            )
        runs[i] = Row(number, (*cells[:width], *[""] * (width - len(cells))))
    return runs
