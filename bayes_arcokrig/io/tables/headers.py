"""Where among a file's rows the header and the runs are."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.comments import (
    is_comment,
    leading_mark,
    without_comments,
    without_mark,
)
from bayes_arcokrig.io.tables.grid import WHITESPACE, Grid, Row, words
from bayes_arcokrig.io.tables.names import PARAMETER_CODE, key, series, short_name, unescape
from bayes_arcokrig.io.tables.numerals import Uncalculated, is_missing, is_number
from bayes_arcokrig.runs.units import is_unit

# A title may hold numbers, so the header is looked for below the first of them too: through this
# many rows, or in a wide table this many cells, but always through a few rows.
_SEARCH_ROWS = 100
_SEARCH_CELLS = 20_000
_FEWEST_SEARCH_ROWS = 3

_WIDE_GAP = re.compile(r"\s{2,}|\t")
_WORD_WITH_UNIT = re.compile(r"\S+(?: (?:\(\S*\)|\([^()]*\)|\[[^\]]*\])(?!\S))?")


class _Reading(NamedTuple):
    """What a row would give as the header."""

    names: list[str]
    commented: bool


def split_header(
    grid: Grid, wanted: Sequence[str]
) -> tuple[list[str] | None, Sequence[str], list[Row]]:
    """The column names and the row of units, if the file has any, and its runs, of one width."""
    source, rows = grid.source, grid.rows
    first = next((i for i, row in enumerate(rows) if _holds_data(row)), None)
    if first is None:
        raise DataError(f"{source} has no rows of numbers. Check that it was saved in full.")
    width = _width(rows, first)
    depth = max(_FEWEST_SEARCH_ROWS, min(_SEARCH_ROWS, _SEARCH_CELLS // width))
    keys = set(map(key, wanted))
    readings = [_reading(grid, at, width, keys) for at in range(min(first + depth, len(rows)))]
    readings = _with_codes_spelled_out(readings, keys)
    at = _named_header(rows, readings, width, keys)
    if at is None:
        at = _unnamed_header(readings[:first], width)
    if at is None:
        runs = _runs(source, rows[first:])
        return None, (), _aligned(grid, runs, len(runs[0].cells), "the first row")
    for row in rows[:at]:
        if _holds_data(row) and 2 * sum(map(is_number, row.cells)) > sum(map(bool, row.cells)):
            warn(f"{source}, row {row.number} is above the header, so its numbers are left out.")
    names, below = readings[at].names, _runs(source, rows[at + 1 :])
    runs = _without_units(source, below)
    units = below[0].cells if len(runs) < len(below) and len(below[0].cells) == len(names) else ()
    # R writes no name over its row numbers.
    if all(
        len(row.cells) == len(names) + 1 and row.cells[0] == str(i) and row.cells[-1]
        for i, row in enumerate(runs, 1)
    ):
        names, units = ["", *names], units and ("", *units)
    return names, units, _aligned(grid, runs, len(names), "the header")


def _is_value(cell: str) -> bool:
    return is_number(cell) or isinstance(cell, Uncalculated)


def _holds_data(row: Row) -> bool:
    return not is_comment(row) and any(map(_is_value, row.cells))


def _width(rows: list[Row], first: int) -> int:
    """The number of cells in the last run, which is the row least likely to be a title."""
    for row in filter(_holds_data, reversed(rows)):
        # "%end of step 3" has a number too, but a run labelled "#3" has several.
        if not leading_mark(row.cells[0]) or sum(map(is_number, row.cells)) > 1:
            return len(row.cells)
    return len(rows[first].cells)


def _reading(grid: Grid, at: int, width: int, keys: set[str]) -> _Reading:
    number, cells = grid.rows[at]
    names, commented = list(cells), _has_comment_mark(grid, at, width, keys)
    if commented and without_mark(cells[0]):
        names[0] = without_mark(cells[0])
        # numpy.savetxt takes the header as free text, whatever its delimiter.
        if len(cells) == 1 < width:
            names = words(names[0].replace(",", " "))
    elif commented and grid.separator == WHITESPACE:
        # A mark on its own may be the name of a column, such as "#" over run numbers.
        spaced = _spaced_names(without_mark(grid.lines[number - 1].strip()), width)
        if len(cells) != width or spaced:
            names = spaced or names[1:]
    if grid.separator == WHITESPACE and len(names) > width:
        line = grid.lines[number - 1].strip()
        names = _spaced_names(without_mark(line) if commented else line, width) or names
    elif grid.separator == WHITESPACE and len(names) < width:
        parts = " ".join(names).split()  # At the no-break spaces of a web page too.
        names = parts if len(parts) == width and '"' not in grid.lines[number - 1] else names
    return _Reading([_tidy(name) for name in names], commented)


def _has_comment_mark(grid: Grid, at: int, width: int, keys: set[str]) -> bool:
    """Whether a row starts with a comment mark, and not with a name such as "% solids"."""
    first, *rest = grid.rows[at].cells
    mark = leading_mark(first)
    if "#" in mark:
        return True
    if not mark or key(first) in keys:
        return False
    if not mark.startswith(("%", "$")):
        return True
    unmarked = key(without_mark(first))
    if unmarked in map(key, rest):
        return False
    above = grid.rows[at - 1].cells[0] if at > 0 else ""
    same_spacing = above.startswith(f"{mark} ") == first.startswith(f"{mark} ")
    ends_comments = leading_mark(above) == mark and (same_spacing or above == mark)
    is_own_word = not unmarked and grid.separator == WHITESPACE
    return is_own_word or unmarked in keys or ends_comments or 1 + len(rest) < width


def _spaced_names(line: str, width: int) -> list[str]:
    """Names that hold spaces, if wider gaps or their units split a line into `width` of them."""
    if '"' in line:
        return []
    for names in (_WIDE_GAP.split(line), _WORD_WITH_UNIT.findall(line)):
        if len(names) == width:
            return names
    return []


def _tidy(name: str) -> str:
    if re.fullmatch(r"Unnamed: \d+", name):  # What pandas calls a column that had no name.
        return ""
    return unescape(name).strip()


def _with_codes_spelled_out(readings: list[_Reading], keys: set[str]) -> list[_Reading]:
    """Ansys heads its columns P1, P2, …, and says in a comment above what each code stands for."""
    legend = {
        code[1]: name
        for names, commented in readings
        for name in names
        if commented and (code := PARAMETER_CODE.match(name))
    }
    if not legend or keys.intersection(map(key, legend)):
        return readings
    return [
        _Reading([legend.get(name, name) for name in names], commented)
        for names, commented in readings
    ]


def _named_header(
    rows: list[Row], readings: list[_Reading], width: int, keys: set[str]
) -> int | None:
    """The row with the most wanted names. A title may mention them too, hence the tie-breaks."""
    patterns = [each for each in keys if each.endswith("*")]

    def merit(at: int) -> tuple[int, ...]:
        names = [key(name) for name in readings[at].names if name]
        if all(map(is_number, names)):
            numbered = names == [str(i) for i in range(len(names))]  # As pandas names columns.
            if at > 0 or not (numbered or set(names) == keys):
                return (0,)
        exact = keys.intersection(names)
        found = exact | keys.intersection(map(key, map(short_name, readings[at].names)))
        found |= {each for each in patterns if series(names, each)}
        fits, plain = len(readings[at].names) == width, not readings[at].commented
        above_data = any(map(_holds_data, rows[at + 1 : at + 2]))
        return len(found), fits, plain, len(names), above_data, len(exact)

    best = max(range(len(readings)), key=merit)
    return best if merit(best)[0] else None


def _unnamed_header(above_data: list[_Reading], width: int) -> int | None:
    """A row as wide as the data is a header even if it has none of the wanted names."""
    for at, (names, commented) in enumerate(above_data):
        if commented:
            is_label = names and names[0].endswith(":")  # As in "% Model: part.mph".
            if len(names) == width and not is_label and not all(map(is_number, names)):
                return at
        elif sum(map(bool, names)) >= max(width / 2, min(width, 2)):
            return at
    return None


def _runs(source: str, rows: list[Row]) -> list[Row]:
    runs = without_comments(source, rows)
    if not runs:
        raise DataError(f"{source} has no rows under its header. Check that it was saved in full.")
    return runs


def _without_units(source: str, rows: list[Row]) -> list[Row]:
    """The rows under a header, without the first if it gives the columns' units."""
    if len(rows) < 2:
        return rows
    top, below = rows[:2]
    if not _holds_data(top):
        warn(f"{source}, row {top.number} has no numbers. It is taken for units and left out.")
        return rows[1:]
    # The unit of a ratio is 1. So is many an input, so known units must stand over other numbers.
    over_numbers = [
        cell
        for cell, under in zip(top.cells, below.cells, strict=False)
        if is_number(under) and cell != "1" and not is_missing(cell)
    ]
    if any(map(is_unit, over_numbers)) and all(
        cell == "1" for cell in filter(is_number, top.cells)
    ):
        warn(f"{source}, row {top.number} is taken for units and left out.")
        return rows[1:]
    return rows


def _aligned(grid: Grid, runs: list[Row], width: int, model: str) -> list[Row]:
    aligned = list(runs)
    for i, (number, cells) in enumerate(runs):
        if len(cells) == width:
            continue
        if grid.separator == WHITESPACE:
            way_out = "Between spaces, write NA for a blank and quote a name that has a space."
        elif any(cells[width:]):
            way_out = "Name every column, and quote any cell that holds the separator."
        else:
            aligned[i] = Row(number, (*cells[:width], *[""] * (width - len(cells))))
            continue
        raise DataError(
            f"{grid.source}, row {number} has {len(cells)} cells, but {model} has {width}. "
            f"{way_out}"
        )
    return aligned
