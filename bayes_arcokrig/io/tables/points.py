"""Tables of points for a fit: inputs to predict at or to choose among, and runs to test it on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.columns import WRITE_A_NUMBER, Gaps, Table, read_table
from bayes_arcokrig.io.tables.layouts import level_of
from bayes_arcokrig.io.tables.names import unescape
from bayes_arcokrig.io.tables.numerals import Stored, has_no_words, parse
from bayes_arcokrig.io.tables.summaries import without_summaries
from bayes_arcokrig.runs.units import unit


@dataclass(frozen=True)
class PointTable:
    table: Table
    names: list[str]  # of the inputs, as the fit spells them
    columns: list[int]  # where they stand

    @classmethod
    def read(
        cls,
        file: str | PathLike[str],
        names: Sequence[str],
        *,
        outputs: Sequence[str] = (),
        categorical: Sequence[str] = (),
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "PointTable":
        """A file without a header may have one column per input, in order."""
        table = read_table(Path(file), [*names, *outputs], encoding, decimal, sheet)
        if outputs and table.pools_zones:  # Two codes' results would pass for one study of meshes.
            raise DataError(f"{file} has several zones. Name one with --sheet, or '*' for all.")
        inputs, wanted = table.expanded(names), table.expanded([*names, *outputs])
        if table.needs_shortening(wanted):
            table = table.shortened(wanted)
            _warn_of_units(table, [name for name in wanted if table.matches(name)])
        columns = _columns_of_inputs(table, inputs)
        table = table.with_labels(columns[inputs.index(name)] for name in categorical)
        return cls(without_summaries(table, holds_points=not outputs), inputs, columns)

    @property
    def inputs(self) -> pd.DataFrame:
        values = self.table.numbers(self.table.numeric(self.columns), hint=WRITE_A_NUMBER)
        return self.table.frame(self.columns, values, self.names)

    def outputs(self, names: Sequence[str]) -> Array:
        """(rows, outputs), with NaN for runs that have no result."""
        columns = self.table.find(names, "Name the output columns with --target.")
        numeric = self.table.numeric(self.columns)
        return self.table.numbers(numeric, columns, Gaps.FAILED, WRITE_A_NUMBER)[:, len(numeric) :]

    def of_level(self, column: str, levels: list[str], level: str) -> "PointTable":
        """The rows that a column gives to one of the `levels`."""
        [j] = self.table.find([column])
        cells, mark = self.table.columns[j], self.table.likely_mark()
        own = {cell for cell in set(cells) if level_of(cell, mark, levels) == level}
        if not (rows := [i for i, cell in enumerate(cells) if cell in own]):
            raise DataError(
                f"{self.table.source}, column {column!r} has no row with {level!r}. Add runs of "
                "that level, or name another with --level."
            )
        return replace(self, table=self.table.take(rows))

    def mixing_levels(self, levels: list[str], outputs: Sequence[str]) -> list[str]:
        """The other columns that seem to give the rows to several of the `levels`."""
        table, mark = self.table, self.table.likely_mark()
        used = {*self.columns, *(j for name in outputs for j in table.matches(name))}
        return [
            name
            for j, name in enumerate(table.names)
            if j not in used and _mixes_levels(table.columns[j], mark, levels)
        ]

    @property
    def others(self) -> list[tuple[str, list[str]]]:
        """The other columns that have a name, with their cells as text."""
        table = self.table
        rest = [j for j, name in enumerate(table.headings) if name and j not in self.columns]
        mark = table.likely_mark() if rest else "."
        return [
            (table.headings[j], [_as_given(cell, mark) for cell in table.columns[j]]) for j in rest
        ]


def _mixes_levels(cells: Sequence[str], mark: str, levels: list[str]) -> bool:
    """Whether every cell names a level, and not all the same one."""
    found = set()
    for cell in set(cells):
        if (level := level_of(cell, mark, levels)) is None:
            return False
        found.add(level)
    return len(found) > 1


def _as_given(cell: str, mark: str) -> str:
    """A number gets a decimal point, and keeps its digits where it can."""
    if (value := parse(cell, mark)) is None:
        return unescape(cell)
    is_plain = has_no_words([cell]) and parse(cell, ".") == value and "," not in cell
    return Stored(cell if is_plain else value)


def _columns_of_inputs(table: Table, wanted: list[str]) -> list[int]:
    if table.has_header or all(map(table.matches, wanted)):
        return table.find(wanted)
    order = ", ".join(map(repr, wanted))
    if len(table.names) != len(wanted):
        raise DataError(
            f"{table.source} has no header and {len(table.names)} columns, but the inputs are "
            f"{order}. Add a header row that names them."
        )
    if len(wanted) > 1:
        warn(f"{table.source} has no header, so its columns are taken to be {order}, in order.")
    return list(range(len(wanted)))


def _warn_of_units(table: Table, wanted: list[str]) -> None:
    """Names without units do not say whether new inputs are in the units of the runs."""
    taken = [
        f"{table.headings[j]!r} is taken for {table.names[j]!r}"
        for j in table.find(wanted)
        if unit(table.headings[j]) != unit(table.names[j])
    ]
    if taken:
        warn(f"{table.source}: {', '.join(taken)}. Check that the runs had the same units.")
