"""The outputs' positions along a curve, as the user states them or as their tables show them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import as_floats
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.labels import column_names, has_numbered_columns

_HEADER = re.compile(r"(\D*?)([-+]?(?:\d+[.,]?\d*|\.\d+)(?:[eE][-+]?\d+)?)(\D*)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # or perhaps a decimal comma
_FEWEST = 4  # fewer numbered outputs are not taken for a curve unasked
_UNNAMED = "position"


class _Shown(NamedTuple):
    """What a table's headers say."""

    words: str  # around the numbers
    positions: Array

    @property
    def only_counts(self) -> bool:
        steps = np.sort(self.positions) - np.arange(len(self.positions))
        return bool((steps == 0).all() or (steps == 1).all())


def read_curve(along: Any, tables: Mapping[str | int, Any], widths: Sequence[int]) -> Curve | None:
    """From `along` and each level's y, which has so many columns."""
    if along is False:
        return None
    if along is None:
        return _shown_by([*map(_shown, tables.values())], widths)
    is_by_level = isinstance(along, Mapping) or (
        isinstance(along, list | tuple | np.ndarray) and any(map(np.ndim, along))
    )
    given = _by_level(along, list(tables)) if is_by_level else [along] * len(tables)
    grids = []
    for name, own, width in zip(tables, given, widths, strict=True):
        place = f"Level {name!r}: along" if is_by_level else "along"
        grids.append(grid := as_floats(own, place))
        if grid.shape != (width,):
            raise DataError(
                f"along has {grid.size} position(s), but level {name!r} has {width} output(s). "
                "Give one for each column of y, or a list with such an array for each level."
            )
        if width < 2:
            raise DataError(f"Level {name!r} has one output, and a curve needs two or more.")
        for twice in np.sort(grid)[1:][np.diff(np.sort(grid)) == 0]:
            raise DataError(
                f"{place} has the position {twice:g} twice. Give each output its own, and fit "
                "separate curves separately."
            )
    return Curve(str(getattr(given[-1], "name", None) or _UNNAMED), tuple(grids), (1,) * len(grids))


def shown_positions(table: Any) -> Array | None:
    """Those of a table's columns, if they show any."""
    found = _shown(table)
    return found.positions if found and not found.only_counts else None


def _by_level(along: Any, levels: list[str | int]) -> list[Any]:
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


def _shown(table: Any) -> _Shown | None:
    if has_numbered_columns(table):
        index = table.indexes[table.dims[1]]
        if index.dtype.kind not in "iuf":
            return None
        words, positions = str(table.dims[1]), index.to_numpy(float)
    else:
        found = [_HEADER.fullmatch(name) for name in column_names(table) or ()]
        around = {(each[1], each[3]) if each else None for each in found}
        if len(around) != 1 or None in around:
            return None
        words = " ".join(part.strip(" _=:") for part in around.pop() or ()).strip()
        numbers = [each[2] for each in found if each]
        with_commas = [each for each in numbers if "," in each]
        if with_commas and all(map(_THOUSANDS.fullmatch, with_commas)):
            return None
        positions = np.array([float(each.replace(",", ".")) for each in numbers])
    is_usable = np.isfinite(positions).all() and len(np.unique(positions)) == len(positions) > 1
    return _Shown(words, positions) if is_usable else None


def _shown_by(levels: Sequence[_Shown | None], widths: Sequence[int]) -> Curve | None:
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
    if any(each.only_counts for each in shown) and not (are_whole and shown[-1].only_counts):
        return None
    if len(shown) < len(levels) or len({each.words for each in shown}) > 1:
        return None
    curve = Curve(name, tuple(each.positions for each in shown), ones)
    # Equally many bins that lie far apart correspond in their order, if at all.
    return None if is_one_width and any(True for _ in curve.shortfalls()) else curve
