"""The one layout that runs are read from, a table for each level, and the ways to split a table
of all levels into it."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.names import key, unescape
from bayes_arcokrig.io.tables.numerals import is_missing, parse, parse_all
from bayes_arcokrig.io.tables.raw import name_rows
from bayes_arcokrig.io.tables.table import TextTable
from bayes_arcokrig.runs.arrays import is_gap
from bayes_arcokrig.runs.noise import named_after
from bayes_arcokrig.runs.units import check_unit_of_noise

EXACT = "0"  # In the noise option, it stands for the column of a level or an output that is exact.


class LevelTable(NamedTuple):
    table: TextTable
    outputs: list[str]
    noise: list[str]  # A column for each output, or none at all.

    @classmethod
    def of(cls, table: TextTable, outputs: list[str], noise: list[str]) -> "LevelTable":
        """With the table's own columns for each series, and no noise if it has none of those."""
        outputs, noise = table.expanded(outputs), table.expanded(noise)
        if not any(table.matches(name) for name in noise if name != EXACT):
            return cls(table, outputs, [])
        if len(noise) != len(outputs):
            raise DataError(
                f"{table.source} has {len(outputs)} output columns, but {len(noise)} of noise. "
                "Give one for each, as a series such as 'sd_*' in the noise option (--noise)."
            )
        if EXACT not in noise and named_after(noise, outputs) not in (None, outputs):
            raise DataError(
                f"{table.source}: the noise columns [{quoted(noise)}] are not in the order of "
                f"their outputs, [{quoted(outputs)}]. List them in the same order."
            )
        return cls(table, outputs, noise)

    def split_by_columns(self, may_fail: bool) -> list["LevelTable"]:
        """Each output column is a level, and is blank where that level was not run."""
        table = self.table
        cells = [table.columns[j] for j in table.find(self.outputs)]
        # Some programs write NaN for a blank. In a table that has both, it is the result of a run.
        failure = "nan" if may_fail and any("" in column for column in cells) else None
        was_run = ~np.array([[is_missing(c) and c.lower() != failure for c in v] for v in cells])
        for name, rows in zip(self.outputs, was_run, strict=True):
            if not rows.any():
                raise DataError(
                    f"{table.source}, column {name!r} has no values. Fill in its runs, or take it "
                    "out of the levels option (--levels)."
                )
        if may_fail:  # A row with no result at all failed at its first attempt.
            was_run[0] |= ~was_run.any(axis=0)
        return [
            LevelTable(table.take(np.flatnonzero(rows).tolist()), [name], self.noise[t : t + 1])
            for t, (name, rows) in enumerate(zip(self.outputs, was_run, strict=True))
        ]

    def split_by_rows(self, level_column: str, levels: list[str]) -> list["LevelTable"]:
        """One column gives each row's level. Rows of other values are left out, with a warning."""
        table, [j] = self.table, self.table.find([level_column])
        place, cells = f"{table.source}, column {table.names[j]!r}", table.columns[j]
        values = quoted(filter(None, dict.fromkeys(cells)))
        if not levels:
            raise DataError(
                f"{place} has the values {values}. List those that are levels, cheapest first, in "
                "the levels option (--levels)."
            )
        if len(set(levels)) < len(levels):
            raise DataError(f"The levels option lists a value twice: {quoted(levels)}. Drop one.")
        rows = rows_by_level(table, j, levels)
        for i in (i for i in rows[None] if is_missing(cells[i])):
            raise DataError(f"{table.place(i, j)}: the run has no level. Fill it in or delete it.")
        for level in (level for level in levels if not rows[level]):
            raise DataError(
                f"{place} has no row with {level!r}. In the levels option (--levels), choose from "
                f"{values}."
            )
        if unlisted := [table.row_numbers[i] for i in rows[None]]:
            warn(
                f"{place} also has {quoted(dict.fromkeys(cells[i] for i in rows[None]))}, which "
                "the levels option (--levels) does not list, so "
                f"{name_rows(unlisted, 'is', 'are')} left out."
            )
        return [self._replace(table=table.take(rows[level])) for level in levels]

    def read(self, inputs: list[str], outputs: list[str], may_fail: bool) -> list[pd.DataFrame]:
        """x and y, whose columns get these names, and sd unless its cells are all blank."""
        table, stated = self.table, [name for name in dict.fromkeys(self.noise) if name != EXACT]
        columns = table.find([*inputs, *outputs, *stated])
        results = columns[len(inputs) : len(inputs) + len(outputs)]
        hint = (
            "If the column holds labels, list it in the categorical option (--categorical), and "
            "if the noise, in that option (--noise). If it is not meant to be used, list the "
            "inputs without it (--inputs)."
        )
        x, y = table.read(columns[: len(inputs)], results, may_fail, hint)
        frames = [x.set_axis(inputs, axis=1), pd.DataFrame(y, columns=outputs)]
        if not all(is_missing(cell) for j in table.find(stated) for cell in table.columns[j]):
            sd = [self._sd(*each) for each in zip(self.noise, results, y.T, strict=True)]
            frames.append(pd.DataFrame(np.column_stack(sd), columns=outputs))
        return frames

    def read_long(
        self, inputs: list[str], outputs: list[str], along: list[str], may_fail: bool
    ) -> list[Any]:
        """As `read`, with the rows that have the same inputs made one run's pair."""
        x, y, *sd = self.read(inputs, outputs, may_fail)
        positions = self.table.positions(self.table.find(along))
        runs = sorted(x.groupby(inputs, observed=True).indices.values(), key=min)
        found = [x.iloc[[rows[0] for rows in runs]].reset_index(drop=True)]
        pairs = [(positions.take(rows, axis=0), y.to_numpy()[rows, 0]) for rows in runs]
        return [*found, pairs, *([each.to_numpy()[rows, 0] for rows in runs] for each in sd)]

    def read_files(
        self, inputs: list[str], folder: Path, read: Callable[[Path], Any], may_fail: bool
    ) -> list[Any]:
        """x, and what is in the file that each row's output names. A failed run names none."""
        table, [j] = self.table, self.table.find(self.outputs)
        x, pairs = self.read(inputs, [], may_fail)[0], []
        for i, cell in enumerate(table.columns[j]):
            path = folder / unescape(cell).replace("\\", "/")
            if not (path.is_file() or (may_fail and is_gap(cell))):
                raise DataError(
                    f"{table.place(i, j)}: there is no file {str(path)!r}. Give its path from the "
                    'table\'s folder. If the run failed, write "failed" and use --skip-failed.'
                )
            pairs.append(read(path) if path.is_file() else None)
        return [x, pairs]

    def _sd(self, name: str, output: int, y: Array) -> Array:
        """The standard deviations of one output. Only a run that has a result needs one."""
        if name == EXACT:
            return np.zeros(len(y))
        table, [j] = self.table, self.table.find([name])
        check_unit_of_noise(table.source, *map(table.with_unit, (output, j)), in_a_file=True)
        sd = np.where(np.isnan(y), 0, parse_all(table.columns[j], table.decimal_mark([j])))
        for i in np.flatnonzero(~(sd >= 0)).tolist():
            cell = table.columns[j][i]
            fault = f"{cell!r} is not a number of zero or more" if cell else "the cell is blank"
            raise DataError(
                f"{table.place(i, j)}: {fault}. Write the run's standard deviation, or 0 if exact."
            )
        return sd


def rows_by_level(table: TextTable, column: int, levels: list[str]) -> dict[str | None, list[int]]:
    """The positions of the rows whose cell names each level: exactly, or in another case, or as
    1.0 names 1. Those that name no level are under None."""

    @cache
    def level_of(cell: str) -> str | None:
        spellings = {key(cell), parse(cell, table.likely_mark)} - {None}
        alike = (level for level in levels if spellings & {key(level), parse(level, ".")})
        return cell if cell in levels else next(alike, None)

    rows = defaultdict(list)
    for i, cell in enumerate(table.columns[column]):
        rows[level_of(cell)].append(i)
    return rows
