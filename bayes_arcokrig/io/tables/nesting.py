"""Warnings about columns that hide how the runs fall into levels."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.names import key
from bayes_arcokrig.io.tables.numerals import is_missing, is_number
from bayes_arcokrig.io.tables.table import FEWEST_RUNS, TextTable

_MOST_LEVELS = 6  # A column with more values than this is a setting or a label.
_NEARLY_ALL = 0.8  # Leaves room for an expensive run or two at new inputs.
_DIGITS = 6  # What %g keeps, so a run still matches its copy in a file written that way.

_LEVEL_NAME = re.compile(r"(.*[ _-])?(fidelity|fid|lod)([ _-].*)?|((mesh|grid)[ _-]?)?(level|lvl)")
_LEVEL_VALUE = re.compile(r"(low|lo|high|hi|l|h)[ _-]?(f|fi|fidelity)|coarse|fine|cheap|expensive")


def warn_of_pooled_levels(table: TextTable, x: pd.DataFrame, named: list[str]) -> None:
    """Warn if a column that the user has not `named` seems to give each run's level."""
    aside = {j for name in ["", *named] for j in table.matches(name)}
    few = [j for j, cells in enumerate(table.columns) if j not in aside and _has_few_values(cells)]
    if not few:
        return
    hashes, inputs = _cell_hashes(x), {j: k for k, j in enumerate(table.find(list(x)))}
    whole_runs = hashes.sum(axis=1)
    for j in few:
        name, cells = table.names[j], table.columns[j]
        values = [cell for cell in dict.fromkeys(cells) if not is_missing(cell)]
        if not 2 <= len(values) < len(x):
            continue
        runs = whole_runs - hashes[:, inputs[j]] if j in inputs else whole_runs
        most, *others = sorted((runs[np.array(cells) == v] for v in values), key=len, reverse=True)
        # A full grid repeats its runs for each value of an input too, but in equal numbers.
        is_factor = all(map(is_number, values)) and len(others[0]) > _NEARLY_ALL * len(most)
        if (
            _LEVEL_NAME.fullmatch(key(name))
            or any(_LEVEL_VALUE.fullmatch(key(value)) for value in values)
            or {"low", "high"} <= set(map(key, values))
            or (not is_factor and all(_is_nested(most, each, len(most)) for each in others))
        ):
            warn(
                f"{table.source}, column {name!r} seems to give each run's level "
                f"({quoted(values)}), but all rows are read as one level. To split them, name it "
                "in the level_column option (--level-column), and list its values, cheapest "
                "first, in the levels option (--levels)."
            )


def _has_few_values(cells: Sequence[str]) -> bool:
    # The first cells settle it for most columns, and hashing all of a long one is slow.
    return all(len(set(some)) <= _MOST_LEVELS for some in (cells[: _MOST_LEVELS + 1], cells))


def warn_of_second_results(source: str, levels: Sequence[pd.DataFrame]) -> None:
    """Warn if the levels would share their runs but for some inputs, which look like results."""
    names = levels[0].columns
    is_result = np.zeros(len(names), dtype=bool)
    for lower, upper in pairwise(map(_cell_hashes, levels)):
        differs = np.isin(upper, lower).mean(axis=0) <= 1 / 2
        below, above = (each[:, ~differs].sum(axis=1) for each in (lower, upper))
        is_result |= differs & _is_nested(below, above, len(np.unique(lower.sum(axis=1))))
    if not is_result.any():
        return
    listed = quoted(names[is_result])
    what = f"columns {listed} are used as inputs, and they alone keep"
    if is_result.sum() == 1:
        what = f"column {listed} is used as an input, and it alone keeps"
    warn(
        f"{source}, {what} the levels from nesting: in the other inputs, the expensive runs repeat "
        "cheap ones. To leave out results and settings of the level, list only "
        f"{quoted(names[~is_result])} in the inputs option (--inputs)."
    )


def _is_nested(lower: NDArray[Any], upper: NDArray[Any], size: int) -> bool:
    """Whether the upper runs repeat lower ones, which form a design of about this size. The runs
    of a grid, less one input, also repeat each other."""
    are_designs = len(np.unique(lower)) >= _NEARLY_ALL * size and len(set(upper)) >= FEWEST_RUNS
    return are_designs and bool(np.isin(upper, lower).mean() >= _NEARLY_ALL)


def _cell_hashes(x: pd.DataFrame) -> NDArray[Any]:
    """A hash of each value and its column, (n, d). Summed over any columns, they identify a run."""
    numbers = x.select_dtypes(float).to_numpy()
    power = 10 ** np.floor(np.log10(np.maximum(np.abs(numbers), np.finfo(float).tiny)))
    with np.errstate(over="ignore"):
        rounded = np.round(numbers / power, _DIGITS - 1) * power + 0.0  # No −0.0.
    columns = dict(zip(x.select_dtypes(float), rounded.T, strict=True))
    hashes = [pd.util.hash_array(columns[v] if v in columns else x[v].array) for v in x]
    with_column = np.column_stack(hashes) + np.arange(x.shape[1], dtype=np.uint64)
    return pd.util.hash_array(with_column.ravel()).reshape(x.shape)
