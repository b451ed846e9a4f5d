"""Tables for a fit that exists: inputs to predict at or to choose among, runs to test it on, and
measurements to calibrate it with."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd

from bayes_arcokrig._support.advice import listed, quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.layouts import rows_by_level
from bayes_arcokrig.io.tables.names import unescape
from bayes_arcokrig.io.tables.numerals import StoredNumber, has_no_words, parse
from bayes_arcokrig.io.tables.summaries import without_summaries
from bayes_arcokrig.io.tables.table import TextTable, read_table
from bayes_arcokrig.runs.arrays import is_numeric
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise import named_after
from bayes_arcokrig.runs.units import unit


@dataclass(frozen=True)
class PointTable:
    table: TextTable
    names: list[str]  # of the inputs, as the fit spells them
    columns: list[int]  # where they stand

    @classmethod
    def read(
        cls,
        file: Path,
        names: Sequence[str],
        outputs: Sequence[str] = (),
        categorical: Sequence[str] = (),
        **options: Any,
    ) -> Self:
        """A file without a header may have one column per input, in order. The `options` are the
        encoding, the decimal mark and the sheet."""
        table = read_table(file, [*names, *outputs], **options)
        if outputs and table.raw.pools_zones:  # Two codes' results would pass for one study.
            raise DataError(f"{file} has several zones. Name one with --sheet, or '*' for all.")
        inputs, wanted = table.expanded(names), table.expanded([*names, *outputs])
        if table.needs_shortening(wanted):
            table = table.shortened(wanted)
            _warn_of_units(table, [name for name in wanted if table.matches(name)])
        columns = _columns_of_inputs(table, inputs)
        table = replace(table, labelled=frozenset(columns[inputs.index(v)] for v in categorical))
        return cls(without_summaries(table, holds_points=not outputs), inputs, columns)

    @property
    def inputs(self) -> pd.DataFrame:
        return self.with_outputs([])[0]

    def with_outputs(self, names: Sequence[str]) -> tuple[pd.DataFrame, Array]:
        """The inputs, and these outputs (rows, outputs), with NaN for runs that have no result."""
        outputs = self.table.find(names, "Name the output columns with --target.")
        x, y = self.table.read(self.columns, outputs, may_fail=True)
        return x.set_axis(self.names, axis=1), y

    def of_level(self, column: str | None, levels: list[str], level: str, y: Sequence[str]) -> Self:
        """The rows that a column gives to one of the `levels`. With no column it is all the rows,
        with a warning if one that is neither an input nor an output `y` seems to give levels."""
        table = self.table
        if column:
            if not (rows := rows_by_level(table, table.find([column])[0], levels)[level]):
                raise DataError(
                    f"{table.source}, column {column!r} has no row with {level!r}. Add runs of "
                    "that level, or name another with --level."
                )
            return replace(self, table=table.take(rows))
        for j in self.unused([k for name in y for k in table.matches(name)]):
            found = rows_by_level(table, j, levels)
            # An output column of that level's own has no others' results.
            if len(found) > 1 and None not in found and list(y) != [level]:
                warn(
                    f"{table.source}, column {table.names[j]!r} seems to give each row's level, "
                    f"but all rows are read as level {level!r}. If so, name it with --level-column."
                )
        return self

    def unused(self, outputs: Sequence[int] = ()) -> list[int]:
        """The columns that have a name, and are neither inputs nor these outputs."""
        used = {*self.columns, *outputs}
        return [j for j, name in enumerate(self.table.headings) if name and j not in used]

    @property
    def others(self) -> list[tuple[str, list[str]]]:
        """The heading of each unused column, and its cells as text."""
        table = self.table
        return [
            (table.headings[j], [_as_given(cell, table.likely_mark) for cell in table.columns[j]])
            for j in self.unused()
        ]


def read_measured(
    file: Path, runs: Runs, targets: Sequence[str], noise: Sequence[str], **options: Any
) -> tuple[pd.DataFrame, pd.DataFrame | None, pd.DataFrame]:
    """The measured outputs, any noise, and the inputs that were controlled. `targets` are the
    outputs' columns, if they are not named as in the fit. Each `noise` is a column or a number."""
    measured = list(targets if targets and set(targets) <= set(runs.outputs) else runs.outputs)
    if targets and len(targets) != len(measured):
        raise DataError(
            f"--target names {len(targets)} column(s), but the fit has {len(runs.outputs)} "
            "output(s). Name a column for each, in order, or head the columns as the fit does."
        )
    inputs, columns = runs.inputs, dict(zip(measured, targets or measured, strict=True))
    wanted = [*inputs.names, *columns.values(), *noise]
    table = read_table(file, wanted, **options).shortened(wanted)
    if not (columns := {y: name for y, name in columns.items() if targets or table.matches(name)}):
        raise DataError(
            f"{table.source} has no column for {listed([*map(repr, runs.outputs)])}: its columns "
            f"are [{quoted(table.headings)}]. Head them as the fit does, or name them with "
            "--target."
        )
    stated = [name for name in dict.fromkeys(noise) if table.matches(name) or not is_numeric(name)]
    owners, used = _noise_by_output(noise, columns), [*columns.values(), *stated]
    given = [name for name in inputs.names if table.matches(name)]
    labelled = [inputs.names[i] for i in inputs.labels if inputs.names[i] in given]
    points = PointTable.read(file, given, used, labelled, **options)
    x, values = points.with_outputs(used)
    if rest := [repr(table.headings[j]) for j in points.unused(points.table.find(used))]:
        warn(
            f"{table.source}: {listed(rest, 'columns')} is no input or output of the fit, and is "
            "left out. Rename a column that is one, or name the noise's with --noise."
        )
    frame = pd.DataFrame(values, columns=used)
    y = pd.DataFrame({name: frame[column] for name, column in columns.items()})
    sd = {name: frame[v] if v in stated else float(v) for name, v in owners.items()}
    return y, pd.DataFrame(sd, frame.index) if noise else None, x


def _noise_by_output(noise: Sequence[str], columns: Mapping[str, str]) -> dict[str, str]:
    """Each output's noise: the one that is named after its column, or else the one in its place."""
    if len(noise) < 2:
        return {output: each for output in columns for each in noise}
    if len(noise) != len(columns):
        raise DataError(
            f"--noise names {len(noise)} columns. Give one, or one for each of [{quoted(columns)}]."
        )
    if re.fullmatch(r"0,\d+", ",".join(noise)):
        raise DataError(
            f"--noise {','.join(noise)} could be one number or two. Write it with a decimal point, "
            f"as 0.{noise[1]} or as 0.0,{noise[1]}."
        )
    owners = named_after(noise, [*columns.values()]) or [*columns.values()]
    return {output: noise[owners.index(column)] for output, column in columns.items()}


def _as_given(cell: str, mark: str) -> str:
    """A number gets a decimal point, and keeps its digits where it can."""
    if (value := parse(cell, mark)) is None:
        return unescape(cell)
    is_plain = has_no_words([cell]) and parse(cell, ".") == value and "," not in cell
    return StoredNumber(cell if is_plain else value)


def _columns_of_inputs(table: TextTable, wanted: list[str]) -> list[int]:
    if table.has_header or all(map(table.matches, wanted)):
        return table.find(wanted)
    order = quoted(wanted)
    if len(table.names) != len(wanted):
        raise DataError(
            f"{table.source} has no header and {len(table.names)} columns, but the inputs are "
            f"{order}. Add a header row that names them."
        )
    if len(wanted) > 1:
        warn(f"{table.source} has no header, so its columns are taken to be {order}, in order.")
    return list(range(len(wanted)))


def _warn_of_units(table: TextTable, wanted: list[str]) -> None:
    """Names without units do not say whether new inputs are in the units of the runs."""
    pairs = [(table.headings[j], table.names[j]) for j in table.find(wanted)]
    if taken := [f"{a!r} is taken for {b!r}" for a, b in pairs if unit(a) != unit(b)]:
        warn(f"{table.source}: {', '.join(taken)}. Check that the runs had the same units.")
