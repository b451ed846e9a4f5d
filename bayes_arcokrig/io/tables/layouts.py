"""From tables to the runs of each level, for the three ways of laying levels out."""

from collections import defaultdict

import numpy as np
import pandas as pd

from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.columns import Table
from bayes_arcokrig.io.tables.grid import first_few, name_rows
from bayes_arcokrig.io.tables.names import key, unit
from bayes_arcokrig.io.tables.nesting import warn_of_pooled_levels, warn_of_second_results
from bayes_arcokrig.io.tables.numerals import is_missing, parse
from bayes_arcokrig.io.tables.selection import CHOOSE, default_inputs

Runs = tuple[pd.DataFrame, pd.DataFrame]  # A level's inputs and outputs.

_VALUES_LISTED = 20  # A wrongly chosen level column may have thousands.


def table_per_level(
    tables: list[Table], outputs: list[str], inputs: list[str] | None
) -> list[Runs]:
    first = tables[0]
    outputs = _spelled(first, outputs)
    chosen = _inputs(tables, outputs, inputs)
    _check_units(tables, chosen + outputs)
    runs = [_runs(table, chosen, outputs) for table in tables]
    if len(tables) == 1:
        named = first.find(outputs + (inputs or []))
        warn_of_pooled_levels(first, runs[0][0].to_numpy(), first.find(chosen), named)
    elif inputs is None:
        warn_of_second_results(first.source, [x.to_numpy() for x, _ in runs], chosen)
    return runs


def column_per_level(table: Table, levels: list[str], inputs: list[str] | None) -> list[Runs]:
    """Each level has an output column, which is blank where that level was not run."""
    levels = _spelled(table, levels)
    x, y = _runs(table, _inputs([table], levels, inputs), levels, blank_outputs=True)
    was_run = y.notna()
    for level in levels:
        if not was_run[level].any():
            raise DataError(
                f"{table.source}, column {level!r} has no values. Fill in its runs, or take it out "
                "of the levels option."
            )
    if idle := [table.row_numbers[i] for i in np.flatnonzero(~was_run.any(axis="columns"))]:
        verb = "are" if len(idle) > 1 else "is"
        warn(f"{table.source}: no level has a value in {name_rows(idle)}, which {verb} left out.")
    return [_rows((x, y[[level]]), was_run[level].to_numpy()) for level in levels]


def rows_per_level(
    table: Table, level_column: str, levels: list[str], outputs: list[str], inputs: list[str] | None
) -> list[Runs]:
    """One column says which level each row belongs to."""
    column, *_ = table.find([level_column, *outputs, *(inputs or [])])
    outputs = _spelled(table, outputs)
    groups = _rows_of_levels(table, column, levels)
    # A column may hold run numbers that start again at each level.
    chosen = _inputs([table.take(rows) for rows in groups], [*outputs, level_column], inputs)
    # Read together, so that one level's decimal mark settles another's.
    together = _runs(table.take([i for rows in groups for i in rows]), chosen, outputs)
    level_of_row = np.repeat(np.arange(len(groups)), [len(rows) for rows in groups])
    runs = [_rows(together, level_of_row == k) for k in range(len(groups))]
    if inputs is None:
        warn_of_second_results(table.source, [x.to_numpy() for x, _ in runs], chosen)
    return runs


def _rows_of_levels(table: Table, column: int, levels: list[str]) -> list[list[int]]:
    """The positions of each level's rows, with a warning about rows of any other value."""
    rows_of_value = defaultdict(list)
    for i, cell in enumerate(table.columns[column]):
        rows_of_value[cell].append(i)
    place = f"{table.source}, column {table.names[column]!r}"
    values = _quoted([value for value in rows_of_value if value])
    if not levels:
        raise DataError(
            f"{place} has the values {values}. List those that are levels, cheapest first, in the "
            "levels option (--levels)."
        )
    if len(set(levels)) < len(levels):
        raise DataError(f"The levels option lists a value twice: {_quoted(levels)}. List it once.")

    mark = table.likely_mark()
    groups: dict[str, list[int]] = {level: [] for level in levels}
    unlisted = []
    for value, rows in rows_of_value.items():
        number = parse(table.columns[column][rows[0]], mark)
        if (level := _level_of(value, number, levels)) is not None:
            groups[level] += rows
        elif is_missing(value):
            raise DataError(
                f"{table.place(rows[0], column)}: the run has no level. Fill it in or delete "
                "the row."
            )
        else:
            unlisted.append(value)
    for level, rows in groups.items():
        if not rows:
            raise DataError(
                f"{place} has no row with {level!r}. In the levels option (--levels), choose from "
                f"{values}."
            )
    if unlisted:
        numbers = sorted(table.row_numbers[i] for value in unlisted for i in rows_of_value[value])
        verb = "are" if len(numbers) > 1 else "is"
        warn(
            f"{place} also has {_quoted(unlisted)}, which the levels option (--levels) does not "
            f"list, so {name_rows(numbers)} {verb} left out."
        )
    return [sorted(rows) for rows in groups.values()]


def _level_of(value: str, number: float | None, levels: list[str]) -> str | None:
    """The level that a cell names: exactly, or in another case, or as 1.0 names 1."""
    if value in levels:
        return value
    for level in levels:
        if key(level) == key(value) or (number is not None and parse(level, ".") == number):
            return level
    return None


def _quoted(values: list[str]) -> str:
    return first_few(list(map(repr, values)), _VALUES_LISTED)


def _spelled(table: Table, names: list[str]) -> list[str]:
    return [table.names[j] for j in table.find(names)]


def _inputs(tables: list[Table], taken: list[str], listed: list[str] | None) -> list[str]:
    chosen = default_inputs(tables, taken) if listed is None else _spelled(tables[0], listed)
    if not chosen:
        raise DataError(f"{tables[0].source} has no column left to be an input. {CHOOSE}")
    return chosen


def _check_units(tables: list[Table], names: list[str]) -> None:
    """Refuse columns that match only because their different units were taken off."""
    stated: dict[str, tuple[str, str]] = {}
    for table in tables:
        for name, j in zip(names, table.find(names), strict=True):
            heading = table.headings[j]
            if heading == table.names[j] or not unit(heading):
                continue
            source, earlier = stated.setdefault(name, (table.source, heading))
            if unit(earlier) != unit(heading):
                raise DataError(
                    f"{source} has {earlier!r}, but {table.source} has {heading!r}. Give the "
                    "column the same unit in every table, and spell it the same way."
                )


def _runs(table: Table, inputs: list[str], outputs: list[str], blank_outputs: bool = False) -> Runs:
    columns, d = table.find(inputs + outputs), len(inputs)
    values = table.numbers(columns[:d], columns[d:], blank_outputs)
    return pd.DataFrame(values[:, :d], columns=inputs), pd.DataFrame(values[:, d:], columns=outputs)


def _rows(runs: Runs, keep: np.ndarray) -> Runs:
    x, y = runs
    return x[keep].reset_index(drop=True), y[keep].reset_index(drop=True)
