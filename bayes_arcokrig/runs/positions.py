"""The outputs' positions along a curve, as the user states them or as their tables show them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.shares import MAJORITY
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.labels import as_frame_by_rows, column_names, has_numbered_columns
from bayes_arcokrig.runs.pairs import (
    MOST_DIMENSIONS,
    Samples,
    are_pairs,
    common_positions,
    read_pairs,
    read_positions,
)

_HEADER = re.compile(r"(\D*?)([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)(\D*)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # or perhaps a decimal mark
_FEWEST = 4  # fewer numbered outputs are not taken for a curve unasked
_UNNAMED = "position"
_SAME_PLACE = 0.01  # positions are one if they differ by this share of the grid's least step


class _HeaderPositions(NamedTuple):
    """What a table's headers say."""

    words: str  # around the numbers
    positions: Array
    is_stated: bool  # as by a coordinate or by "t=1", and not by "y1"

    @property
    def only_counts(self) -> bool:
        steps = np.sort(self.positions) - np.arange(len(self.positions))
        return not self.is_stated and bool((steps == 0).all() or (steps == 1).all())


def read_curve(along: Any, tables: Mapping[str | int, Any], widths: Sequence[int]) -> Curve | None:
    """The curve that `along` states, or that each level's y shows. `widths` counts their
    columns."""
    if along is False:
        return None
    if along is None:
        return _shown_by([*map(_shown, tables.values())], widths)
    given, grids = by_level(along, list(tables)), list[Array]()
    for name, own, width in zip(tables, given, widths, strict=True):
        place = "along" if own is along else f"Level {name!r}: along"
        grid = read_positions(own, place)
        if len(grid) != width:
            raise DataError(
                f"along has {len(grid)} position(s), but level {name!r} has {width} output(s). "
                "Give one for each column of y, or a list with such an array for each level."
            )
        if width < 2:
            raise DataError(f"Level {name!r} has one output, and a curve needs two or more.")
        if grids and grid.shape[1:] != grids[0].shape[1:]:
            raise DataError(
                f"{place} has other coordinates than the cheapest level. Give the same."
            )
        if grid.ndim == 2:
            grids.append(grid)
            continue
        for twice in np.sort(grid)[1:][np.diff(np.sort(grid)) == 0]:
            raise DataError(
                f"{place} has the position {twice:g} twice. Give each output its own, and fit "
                "separate curves separately."
            )
        grids.append(_in_order_shown(grid, _shown(tables[name])))
    return Curve(str(getattr(given[-1], "name", None) or _UNNAMED), tuple(grids), (1,) * len(grids))


def read_own_positions(
    levels: Mapping[str | int, tuple[Any, Any]], along: Any, skips: bool
) -> tuple[dict[str | int, Samples], dict[str | int, Any]]:
    """From each level's y and sd: the runs of those levels that have positions for each run, and
    every level's `along`. Those levels are to be interpolated to the top level's."""
    if along is False:
        raise DataError("Runs that are (positions, values) pairs are a curve. Leave out along.")
    given = dict(zip(levels, by_level(along, list(levels)), strict=True))
    found = {
        name: read_pairs(y, sd, f"Level {name!r}", skips)
        for name, (y, sd) in levels.items()
        if are_pairs(y)
    }
    for name, (y, _) in levels.items():
        if name in found and not any(found[name]):
            raise DataError(f"Level {name!r}: all its runs failed. Add runs that finished.")
        if name not in found and given[name] is None:
            if not (shown := _shown(y)):
                raise DataError(
                    f"Level {name!r} has no positions, and other levels have. Give its runs as "
                    "(positions, values) pairs too, or give along for each level."
                )
            given[name] = pd.Series(shown.positions, name=shown.words or None)
    if given[top := list(levels)[-1]] is None:
        grid = common_positions(list(found.values()))
        first = next(run[0] for run in levels[top][0] if are_pairs([run]))
        given[top] = grid if grid.ndim == 2 else pd.Series(grid, name=getattr(first, "name", None))
    return found, given | dict.fromkeys(found, given[top])


def padded_as_pairs(y: Any, grid: Array) -> Any:
    """Curves that mostly end in NaN, and have no other gaps, as pairs. Others stay as they are."""
    if grid.ndim == 2 or (values := np.asarray(y)).dtype.kind != "f":
        return y
    is_gap = np.isnan(values[:, order := grid.argsort()])
    is_padded = (is_gap[:, 1:] >= is_gap[:, :-1]).all() and len(
        {*is_gap.sum(axis=1)} - {len(grid)}
    ) > 2
    if not (is_padded and (is_gap[:, -1] & ~is_gap[:, 0]).mean() > MAJORITY):
        return y
    return [(grid[order], row) for row in values[:, order]]


def by_position(
    table: Any, grid: Array, names: Sequence[str], place: str, must_match: bool = True
) -> Any:
    """A table whose columns show positions, with those columns renamed as the outputs that lie
    there. A series is one row. Anything else is returned as it is."""
    row = table.to_series() if getattr(table, "indexes", None) and table.ndim == 1 else table
    if isinstance(row, pd.Series) and str(row.name) not in names:
        row = row.to_frame().T
    shown = _shown(row)
    if not shown or set(column_names(row) or [None]) <= set(names):
        return table
    if shown.only_counts and (np.diff(shown.positions) > 0).all():
        return table
    gaps = np.abs(shown.positions[:, None] - grid)
    is_off = gaps.min(axis=1) > _SAME_PLACE * np.diff(np.sort(grid)).min()
    if not is_off.any():
        columns = [names[j] for j in gaps.argmin(axis=1)]
        return as_frame_by_rows(row, place).set_axis(columns, axis=1)
    if must_match:
        raise DataError(
            f"{place} has the position {shown.positions[is_off][0]:g}, which is not among the "
            f"fit's {len(grid)}, from {grid.min():g} to {grid.max():g}. Interpolate it to those, "
            "or give a plain array to pair the columns in their order."
        )
    return table


def _in_order_shown(grid: Array, shown: _HeaderPositions | None) -> Array:
    """Headers that show the very same positions say which column has which."""
    if not shown or shown.only_counts:
        return grid
    ordered = np.sort(grid)[shown.positions.argsort().argsort()]
    is_same = np.abs(ordered - shown.positions).max() <= _SAME_PLACE * np.diff(np.sort(grid)).min()
    return ordered if is_same else grid


def by_level(along: Any, levels: list[str | int]) -> list[Any]:
    """Each level's positions. A table of numbers is a field's coordinates, unless it has a row for
    each level."""
    if not isinstance(along, Mapping):
        rows = along if isinstance(along, list | tuple | np.ndarray) and np.iterable(along) else []
        shapes = {np.shape(row) for row in rows[: len(levels) + 1]}
        is_table = len(rows) != len(levels) and shapes in (
            {(k + 1,)} for k in range(MOST_DIMENSIONS)
        )
        if is_table or shapes <= {()}:
            return [along] * len(levels)
    if isinstance(along, Mapping):
        by_name = {str(name): each for name, each in along.items()}
        if set(by_name) == set(map(str, levels)):
            return [by_name[str(name)] for name in levels]
    elif len(along) == len(levels):
        return list(along)
    raise DataError(
        f"along does not match the levels {levels}. Give one array of positions for them all, or "
        "one for each."
    )


def _shown(table: Any) -> _HeaderPositions | None:
    if has_numbered_columns(table):
        index = table.indexes[table.dims[1]]
        if index.dtype.kind not in "iuf":
            return None
        found: _HeaderPositions | None = _HeaderPositions(
            str(table.dims[1]), index.to_numpy(float), True
        )
    else:
        found = _in_headers(column_names(table) or ())
    if not found:
        return None
    positions = found.positions
    is_usable = np.isfinite(positions).all() and len(np.unique(positions)) == len(positions) > 1
    return found if is_usable else None


def _in_headers(names: Sequence[str]) -> _HeaderPositions | None:
    parts = [found.groups() for name in names if (found := _HEADER.fullmatch(name))]
    if len(parts) < len(names) or len({(each[0], each[2]) for each in parts}) != 1:
        return None
    (before, _, after), numbers = parts[0], [each[1] for each in parts]
    is_joined = before[-1:].isalpha()
    if is_joined and all(each.startswith("-") for each in numbers):  # a hyphen, as in T-10
        numbers, is_joined = [each[1:] for each in numbers], False
    positions = np.array([float(each.replace(",", ".")) for each in numbers])
    is_marked = np.array(["," in each or "." in each for each in numbers])
    if is_marked.any() and all(map(_THOUSANDS.fullmatch, np.array(numbers)[is_marked])):
        has_comma = any("," in each for each in numbers)
        if has_comma or positions[~is_marked].max(initial=0) > 2 * positions[is_marked].max():
            return None
    # Such numbers are parts of names, as in S11, S12, S21 and S22.
    if is_joined and not after and not is_marked.any() and len({*np.diff(np.sort(positions))}) > 1:
        return None
    words = " ".join(part.strip(" _=:") for part in (before, after)).strip()
    return _HeaderPositions(words, positions, "=" in before)


def _shown_by(levels: Sequence[_HeaderPositions | None], widths: Sequence[int]) -> Curve | None:
    shown = [each for each in levels if each]
    if not shown or widths[-1] < _FEWEST or all(each.only_counts for each in shown):
        return None
    name, first, ones = shown[-1].words or _UNNAMED, shown[0].positions, (1,) * len(levels)
    is_one_width = len(set(widths)) == 1
    # Columns are matched to those of the first level that labels them.
    if is_one_width and all(set(each.positions) == set(first) for each in shown):
        return Curve.on_one_grid(name, first, len(levels))
    # A table that merely counts its columns says where they lie only among others' whole numbers.
    are_whole = all((each.positions % 1 == 0).all() for each in shown)
    counts = not shown[-1].words and any(each.only_counts for each in shown)
    if counts and not (are_whole and shown[-1].only_counts):
        return None
    if len(shown) < len(levels) or len({each.words for each in shown}) > 1:
        return None
    curve = Curve(name, tuple(each.positions for each in shown), ones)
    # Equally many bins that lie far apart correspond in their order, if at all.
    for t in curve.shortfalls() if is_one_width else ():
        if shown[t].is_stated:
            own, top = (f"{v.min():g} to {v.max():g}" for v in (curve.grids[t], curve.grids[-1]))
            warn(
                f"One level has {name} from {own}, and the top level from {top}. Their columns are "
                "paired in order. To pair them by position, give each level's positions as along."
            )
        return None
    return curve
