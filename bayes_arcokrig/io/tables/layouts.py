"""From tables to the runs of each level, for the three ways of laying levels out."""

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.columns import Gaps, Table
from bayes_arcokrig.io.tables.grid import first_few, name_rows
from bayes_arcokrig.io.tables.names import key
from bayes_arcokrig.io.tables.nesting import warn_of_pooled_levels, warn_of_second_results
from bayes_arcokrig.io.tables.numerals import is_failure, is_missing, parse, parse_all
from bayes_arcokrig.io.tables.selection import CHOOSE, default_inputs
from bayes_arcokrig.runs.intake import LACKS_AN_INPUT
from bayes_arcokrig.runs.noise import named_after
from bayes_arcokrig.runs.units import check_unit_of_noise, unit

_VALUES_LISTED = 20  # A wrongly chosen level column may have thousands.
# In the noise option, this stands for the column of a level or an output that is exact.
EXACT = "0"


@dataclass(frozen=True)
class Request:
    """The columns that the user named, and what is to be done with failed runs."""

    outputs: list[str]
    inputs: list[str] | None
    noise: list[str]  # One for each of `outputs`, or none at all.
    categorical: list[str]
    skips_failed: bool

    @property
    def noise_columns(self) -> list[str]:
        return [name for name in dict.fromkeys(self.noise) if name != EXACT]

    def of(self, table: Table) -> "Request":
        """With that table's own columns for each series."""
        outputs, noise = table.expanded(self.outputs), table.expanded(self.noise)
        if noise and len(noise) != len(outputs):
            raise DataError(
                f"{table.source} has {len(outputs)} output columns, but {len(noise)} of noise. "
                "Give one for each, as a series such as 'sd_*' in the noise option (--noise)."
            )
        return replace(self, outputs=outputs, noise=noise)


class Runs(NamedTuple):
    """A level's inputs, outputs and stated noise."""

    x: pd.DataFrame
    y: pd.DataFrame
    sd: pd.DataFrame | None

    def take(self, keep: np.ndarray, outputs: slice = slice(None)) -> "Runs":
        x, y = self.x[keep], self.y.iloc[keep, outputs]
        sd = None if self.sd is None else self.sd.iloc[keep, outputs].reset_index(drop=True)
        return Runs(x.reset_index(drop=True), y.reset_index(drop=True), sd)


def table_per_level(tables: list[Table], request: Request) -> list[Runs]:
    """A table that has none of the noise columns is of a level with no stated noise."""
    first, noise = tables[0], request.noise_columns
    has_noise = [any(map(table.matches, table.expanded(noise))) for table in tables]
    if not any(has_noise):
        tables[-1].find(noise)  # and so say that it is not there
    own = [
        (request if has else replace(request, noise=[])).of(table)
        for table, has in zip(tables, has_noise, strict=True)
    ]
    # A series may have other columns in each table, as a curve has on different grids.
    common = [name for name in own[0].outputs if all(name in each.outputs for each in own)]
    spelling = dict(zip(common, _spelled(first, common), strict=True))
    chosen = _inputs(tables, request.outputs, request)
    for table in tables:
        table.find(chosen, LACKS_AN_INPUT)
    _check_units(tables, chosen + common)
    runs = [
        _runs(table, chosen, [spelling.get(name, name) for name in each.outputs], each)
        for table, each in zip(tables, own, strict=True)
    ]
    if len(tables) == 1:
        named = [*own[0].outputs, *own[0].noise_columns, *(request.inputs or request.categorical)]
        warn_of_pooled_levels(first, _as_numbers(runs)[0], first.find(chosen), first.find(named))
    elif request.inputs is None:
        warn_of_second_results(first.source, _as_numbers(runs), chosen)
    return runs


def column_per_level(table: Table, request: Request) -> list[Runs]:
    """Each level has an output column, which is blank where that level was not run."""
    levels = _spelled(table, request.outputs)
    every = _runs(table, _inputs([table], levels, request), levels, request, Gaps.NOT_RUN)
    cells = [table.columns[j] for j in table.find(levels)]
    # Some programs write NaN for a blank. In a table that has both, it is the result of a run.
    has_blanks = request.skips_failed and any("" in column for column in cells)
    failed = [[is_failure(c) or (has_blanks and c.casefold() == "nan") for c in cs] for cs in cells]
    was_run = every.y.notna().to_numpy() | np.transpose(failed)
    for level, rows in zip(levels, was_run.T, strict=True):
        if not rows.any():
            raise DataError(
                f"{table.source}, column {level!r} has no values. Fill in its runs, or take it out "
                "of the levels option (--levels)."
            )
    if request.skips_failed:  # A row with no result at all failed at its first attempt.
        was_run[:, 0] |= ~was_run.any(axis=1)
    if idle := [table.row_numbers[i] for i in np.flatnonzero(~was_run.any(axis=1))]:
        verb = "are" if len(idle) > 1 else "is"
        warn(f"{table.source}: no level has a value in {name_rows(idle)}, which {verb} left out.")
    runs = [every.take(rows, slice(t, t + 1)) for t, rows in enumerate(was_run.T)]
    return [
        each._replace(sd=None) if name == EXACT else each
        for each, name in zip_longest(runs, request.noise)
    ]


def rows_per_level(
    table: Table, level_column: str, levels: list[str], request: Request
) -> list[Runs]:
    """One column says which level each row belongs to. A level whose noise is blank throughout
    has no stated noise."""
    request = request.of(table)
    column, *_ = table.find([level_column, *request.outputs, *(request.inputs or [])])
    outputs = _spelled(table, request.outputs)
    groups = _rows_of_levels(table, column, levels)
    # A column may hold run numbers that start again at each level.
    tables = [table.take(rows) for rows in groups]
    chosen = _inputs(tables, [*outputs, level_column], request)
    # One level's decimal mark settles another's.
    table = table.take([i for rows in groups for i in rows])
    mark = table.decimal_mark(table.numeric(table.find([*chosen, *outputs])))
    runs = []
    for own in tables:
        cells = (cell for j in own.find(request.noise_columns) for cell in own.columns[j])
        wish = replace(request, noise=[]) if all(map(is_missing, cells)) else request
        runs.append(_runs(replace(own, decimal=mark), chosen, outputs, wish))
    if request.inputs is None:
        warn_of_second_results(table.source, _as_numbers(runs), chosen)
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
        if (level := level_of(value, mark, levels)) is not None:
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


def level_of(value: str, mark: str, levels: list[str]) -> str | None:
    """The level that a cell names: exactly, or in another case, or as 1.0 names 1."""
    if value in levels:
        return value
    number = parse(value, mark)
    for level in levels:
        if key(level) == key(value) or (number is not None and parse(level, ".") == number):
            return level
    return None


def _quoted(values: list[str]) -> str:
    return first_few(list(map(repr, values)), _VALUES_LISTED)


def _spelled(table: Table, names: list[str]) -> list[str]:
    return [table.names[j] for j in table.find(names)]


def _inputs(tables: list[Table], taken: list[str], request: Request) -> list[str]:
    if request.inputs is None:
        chosen = default_inputs(tables, taken, request.noise_columns)
    else:
        chosen = [tables[0].names[j] for j in tables[0].find(request.inputs, LACKS_AN_INPUT)]
    for name in set(_spelled(tables[0], request.categorical)).difference(chosen):
        raise DataError(
            f"The categorical option (--categorical) lists {name!r}, which is not among the inputs "
            f"{_quoted(chosen)}. List it among the inputs too (--inputs), or leave it out."
        )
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


def _runs(
    table: Table, inputs: list[str], outputs: list[str], request: Request, gaps: Gaps = Gaps.NONE
) -> Runs:
    columns, d = table.find([*inputs, *outputs, *request.noise_columns]), len(inputs)
    numeric, results = table.numeric(columns[:d]), columns[d : d + len(outputs)]
    values = table.numbers(numeric, results, Gaps.FAILED if request.skips_failed else gaps)
    x, y = np.split(values, [len(numeric)], axis=1)
    sd = None
    if request.noise:
        owners = None if EXACT in request.noise else named_after(request.noise, outputs)
        if owners not in (None, outputs):
            raise DataError(
                f"{table.source}: the noise columns [{quoted(request.noise)}] are not in the order "
                f"of their outputs, [{quoted(outputs)}]. List them in the same order."
            )
        noise = [_noise(table, *each) for each in zip(request.noise, results, y.T, strict=True)]
        sd = pd.DataFrame(np.column_stack(noise), columns=outputs)
    return Runs(table.frame(columns[:d], x, inputs), pd.DataFrame(y, columns=outputs), sd)


def _noise(table: Table, name: str, output: int, y: Array) -> Array:
    """The standard deviations of one output. Only a run that has a result needs one."""
    sd, finished = np.zeros(len(y)), np.flatnonzero(~np.isnan(y)).tolist()
    if name == EXACT:
        return sd
    [j], table = table.find([name]), table.take(finished)
    check_unit_of_noise(table.source, table.with_unit(output), table.with_unit(j), in_a_file=True)
    sd[finished] = parse_all(table.columns[j], table.decimal_mark([j]))
    for i in np.flatnonzero(~(sd[finished] >= 0)).tolist():
        cell = table.columns[j][i]
        fault = f"{cell!r} is not a number of zero or more" if cell else "the cell is blank"
        raise DataError(
            f"{table.place(i, j)}: {fault}. Write the run's standard deviation, or 0 if exact."
        )
    return sd


def _as_numbers(runs: list[Runs]) -> list[Array]:
    """Each level's inputs, with a number in the place of each label."""
    every = pd.concat([each.x for each in runs])
    columns = [v if v.dtype.kind == "f" else pd.factorize(v)[0] for _, v in every.items()]
    ends = np.cumsum([len(each.x) for each in runs])
    return np.split(np.column_stack(columns).astype(float), ends[:-1])
