"""Warnings about columns that hide how the runs fall into levels."""

import re
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.columns import Table
from bayes_arcokrig.io.tables.names import key
from bayes_arcokrig.io.tables.numerals import is_missing, is_number

Hashes = NDArray[np.integer]  # unsigned, though NumPy types their sums as signed

_MOST_LEVELS = 6  # A column with more values than this is a setting or a label.
_MOST_COLUMNS = 100  # Twice what a model takes. Wider tables are slow to search, and not fitted.
_FEWEST_RUNS = 3  # Fewer runs than this coincide by chance.
_NEARLY_ALL = 0.8  # Leaves room for an expensive run or two at new inputs.
_DIGITS = 6  # What %g keeps, so a run still matches its copy in a file written that way.

_LEVEL_NAME = re.compile(r"(.*[ _-])?(fidelity|fid|lod)([ _-].*)?|((mesh|grid)[ _-]?)?(level|lvl)")
_LEVEL_VALUE = re.compile(r"(low|lo|high|hi|l|h)[ _-]?(f|fi|fidelity)|coarse|fine|cheap|expensive")


def warn_of_pooled_levels(table: Table, x: Array, inputs: list[int], named: list[int]) -> None:
    """Warn if a column that the user has not `named` seems to give each run's level."""
    if len(inputs) > _MOST_COLUMNS:
        return
    hashes = None
    for j in sorted(set(range(len(table.names))).difference(named)):
        values = _few_values(table.columns[j])
        if not table.names[j] or not 2 <= len(values) < len(x):
            continue
        if not _reads_like_levels(table.names[j], values):
            hashes = _cell_hashes(x) if hashes is None else hashes
            runs = hashes.sum(axis=1)
            if j in inputs:
                runs = runs - hashes[:, inputs.index(j)]
            if not _splits_like_levels(table.columns[j], values, runs):
                continue
        warn(
            f"{table.source}, column {table.names[j]!r} seems to give each run's level "
            f"({', '.join(map(repr, values))}), but all rows are read as one level. To split them, "
            "name it in the level_column option (--level-column), and list its values, cheapest "
            "first, in the levels option (--levels)."
        )


def warn_of_second_results(source: str, levels: Sequence[Array], names: list[str]) -> None:
    """Warn if the levels would share their runs but for some inputs, which look like results."""
    if not 1 < len(names) <= _MOST_COLUMNS or len(levels) < 2:
        return
    culprits: set[int] = set()
    for lower, upper in pairwise(map(_cell_hashes, levels)):
        culprits.update(_columns_against_nesting(lower, upper))
    if not culprits:
        return
    listed = ", ".join(repr(names[j]) for j in sorted(culprits))
    others = ", ".join(repr(name) for j, name in enumerate(names) if j not in culprits)
    if len(culprits) == 1:
        what = f"column {listed} is used as an input, and it alone keeps"
        way_out = "If it is a result or a setting of the level, leave it out"
    else:
        what = f"columns {listed} are used as inputs, and they alone keep"
        way_out = "If they are results or settings of the level, leave them out"
    warn(
        f"{source}, {what} the levels from nesting: in the other inputs, the expensive runs repeat "
        f"cheap ones. {way_out} by listing only {others} in the inputs option (--inputs)."
    )


def _few_values(column: Sequence[str]) -> list[str]:
    """A column's distinct cells in order, or none if there are too many for levels."""
    values: dict[str, None] = {}
    for cell in column:
        values[cell] = None
        if len(values) > _MOST_LEVELS:
            return []
    return [value for value in values if not is_missing(value)]


def _reads_like_levels(name: str, values: list[str]) -> bool:
    keys = set(map(key, values))
    return bool(
        _LEVEL_NAME.fullmatch(key(name))
        or any(map(_LEVEL_VALUE.fullmatch, keys))
        or {"low", "high"} <= keys
    )


def _splits_like_levels(column: Sequence[str], values: list[str], runs: Hashes) -> bool:
    """Whether the runs of each value repeat those of a commoner one, as expensive runs do."""
    cells = np.array(column, dtype=object)
    groups = sorted((runs[cells == value] for value in values), key=len, reverse=True)
    # A full grid repeats its runs for each value of an input too, but in equal numbers.
    if all(map(is_number, values)) and len(groups[1]) > _NEARLY_ALL * len(groups[0]):
        return False
    is_design = _count(groups[0]) >= _NEARLY_ALL * len(groups[0])
    return is_design and all(_is_nested(groups[0], group) for group in groups[1:])


def _columns_against_nesting(lower: Hashes, upper: Hashes) -> list[int]:
    """The one column, or else the few, without which the upper runs are among the lower."""
    lower_runs, upper_runs = lower.sum(axis=1), upper.sum(axis=1)
    if _share_found(lower_runs, upper_runs) > 1 / 2:
        return []
    columns = range(lower.shape[1])
    foreign = [j for j in columns if _share_found(lower[:, j], upper[:, j]) <= 1 / 2]
    for dropped in [*([j] for j in foreign or columns), foreign]:
        below = lower_runs - lower[:, dropped].sum(axis=1)
        above = upper_runs - upper[:, dropped].sum(axis=1)
        # Without a true input, the runs of a grid coincide as well, but also with each other.
        if _is_nested(below, above) and _count(below) >= _NEARLY_ALL * _count(lower_runs):
            return dropped
    return []


def _is_nested(lower: Hashes, upper: Hashes) -> bool:
    return _count(upper) >= _FEWEST_RUNS and _share_found(lower, upper) >= _NEARLY_ALL


def _share_found(lower: Hashes, upper: Hashes) -> float:
    return float(pd.Series(upper).isin(lower).mean())


def _count(runs: Hashes) -> int:
    return len(pd.unique(runs))


def _cell_hashes(x: Array) -> Hashes:
    """A hash of each value and its column, (n, d). Summed over any columns, they identify a run."""
    exponent = np.floor(np.log10(np.maximum(np.abs(x), np.finfo(float).tiny)))
    with np.errstate(over="ignore"):
        rounded = np.round(x / 10**exponent, _DIGITS - 1) * 10**exponent + 0.0  # No −0.0.
    hashes = pd.util.hash_array(rounded.ravel()).reshape(x.shape)
    with_column = hashes + np.arange(x.shape[1], dtype=np.uint64)
    return pd.util.hash_array(with_column.ravel()).reshape(x.shape)
