"""Runs from tables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.fields import read_field
from bayes_arcokrig.io.tables.layouts import EXACT, LevelTable
from bayes_arcokrig.io.tables.nesting import warn_of_pooled_levels, warn_of_second_results
from bayes_arcokrig.io.tables.raw import name_rows
from bayes_arcokrig.io.tables.selection import choose_inputs
from bayes_arcokrig.io.tables.summaries import without_summaries
from bayes_arcokrig.io.tables.table import TextTable, read_table
from bayes_arcokrig.runs.intake import LACKS_AN_INPUT, ORIGIN, skips_failed
from bayes_arcokrig.runs.units import unit

File = str | PathLike[str]
Names = str | Sequence[str]
Level = tuple[Any, ...]  # (x, y), or (x, y, sd)


def read_levels(
    files: File | Sequence[File],
    *,
    target: Names | None = None,
    levels: Names | Sequence[float] | None = None,
    level_column: str | None = None,
    inputs: Names | None = None,
    names: Names | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: Names | None = None,
    noise: str | Sequence[str | None] | None = None,
    categorical: Names | None = None,
    failed: str = "refuse",
    along: Names | None = None,
    field: str | None = None,
) -> dict[str, Level]:
    """Read the runs of every level from text tables, Tecplot text, xlsx or Parquet.

    Columns match by name, whatever their order, case and spacing. Those of a file without a
    header are named ``x1``, ``x2``, … by position. If a name is found only with a unit, as
    ``drag`` is in ``drag (N)``, the columns are named without their units. Different units for
    one column are refused.

    Rows of titles, comments, units or summaries are skipped. Numbers may have thousands marks and
    exponents such as ``1.0D-3``, but no units or percent signs. "NA", "NaN" and a dash are blank.

    Parameters
    ----------
    files : path or sequence of paths
        With `target` alone, one file per level, cheapest first. With `levels`, one file.
    target : str or sequence of str, optional
        The output column of each file, or a list of them for several outputs. In "t=*", or in "*"
        alone, the star stands for any number, as in the columns of a curve. Each file may have its
        own.
    levels : sequence of str or of numbers, optional
        The output column of each level, cheapest first, blank where that level was not run.
        With `level_column`, the values of that column instead, cheapest first.
    level_column : str, optional
        The column that gives each row's level, in one table whose output is `target`. Rows with
        a value that `levels` does not list are left out with a warning.
    inputs : sequence of str, optional
        The input columns. By default, every other column but text, dates and run numbers, which
        are left out with a warning. A column that counts the rows is a run number, unless it has a
        unit or the output clearly depends on it. The extra columns of a plan are left out too.
    names : sequence of str, optional
        The levels' names. By default the files' stems, or the entries of `levels`.
    encoding : str, optional
        Of text files that are not in UTF-8, UTF-16 or UTF-32. By default Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark. By default the one that each file's numbers show.
    sheet : str or sequence of str, optional
        A workbook's sheet, or one for each level. By default the only one that has the named
        columns. For a Tecplot file, a zone's title, in which a star stands for any text. Zones that
        are read together have their titles in the column "zone".
    noise : str or sequence of str, optional
        The column of each run's standard deviation: one for each of several targets, or for each
        level's column. None or "0" stands for one that is exact. A file without these columns, or
        a level whose rows leave them blank, has no stated noise.
    categorical : str or sequence of str, optional
        The input columns that hold labels. They are read as text.
    failed : {"refuse", "skip"}, optional
        With "skip", an output that is blank or says "failed" is read as NaN. Where each level has
        its own column, a blank still means that the level was not run. Pass the same to `fit`.
    along : str or sequence of str, optional
        For a long table, with a row for each point of each run's curve or field: the column of
        positions, or those of the coordinates. Rows with the same inputs are one run.
    field : str, optional
        The column that names each run's own file, from the table's folder. `target` and `along` are
        then for those files, as in `read_field`.

    Returns
    -------
    dict
        From level name to ``(x, y)`` or ``(x, y, sd)``, cheapest first, ready for `fit`. `x` is a
        data frame; `y` and `sd` are series, or data frames when `target` is a list. Columns are
        spelled as in the first file. With `along` or `field`, `y` is a list of pairs.

    Raises
    ------
    DataError
        If a table cannot be read without guessing. The message names the file, row and column.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "runs.csv")
    ...     _ = file.write_text("speed;coarse;fine\\n0,5;1,2;1,3\\n1,5;2,4;\\n2,5;3,1;3,4\\n")
    ...     runs = read_levels(file, levels=["coarse", "fine"])
    >>> x, y = runs["fine"]
    >>> x["speed"].tolist(), y.tolist()
    ([0.5, 2.5], [1.3, 3.4])
    """
    check_layout(field or target, levels, level_column)
    if (along or field) and (
        len(_listed(target)) > 1 or not (field or target) or (field and noise)
    ):
        raise DataError(
            "The along and field options (--along, --field) read one quantity, which the target "
            "option (--target) names. With field there is no column of noise."
        )
    places = [] if field else _listed(along)
    targets, listed, labelled = _listed(field or target), _listed(levels), _listed(categorical)
    outputs, column, may_fail = targets or listed, _listed(level_column), skips_failed(failed)
    sources = _sources(files, _listed(sheet), is_one_table=bool(listed or column))
    sd_names = _noise_names(noise, outputs)
    stated = [name for name in sd_names if name != EXACT]
    wanted = outputs + _listed(inputs) + column + labelled + places
    tables = [read_table(path, wanted, encoding, decimal, one) for path, one in sources]
    if any(table.needs_shortening(wanted + stated) for table in tables):
        tables = [table.shortened(wanted + stated) for table in tables]
    tables = [
        without_summaries(replace(table, labelled=frozenset(table.find(labelled, LACKS_AN_INPUT))))
        for table in tables
    ]

    parts = [LevelTable.of(table, outputs, sd_names) for table in tables]
    if not any(part.noise for part in parts):
        tables[-1].find(stated[:1])  # and so say that it is not there
    if column:
        parts, labels = parts[0].split_by_rows(column[0], listed), listed
        tables = [part.table for part in parts]  # Run numbers may start again at each level.
    elif listed:
        parts, labels = parts[0].split_by_columns(may_fail), tables[0].spelled(parts[0].outputs)
    else:
        labels = _names_of_sources(sources)
    given = None if inputs is None else _listed(inputs)
    chosen = choose_inputs(tables, given, outputs + column + places, stated)

    # A series may have other columns in each table, as a curve has on different grids.
    shared = set(parts[0].outputs).intersection(*(part.outputs for part in parts))
    _check_units(tables, chosen + sorted(shared))
    runs: list[list[Any]] = []
    for part, (path, _) in zip(parts, cycle(sources)):
        own = [(tables[0] if v in shared else part.table).spelled([v])[0] for v in part.outputs]
        if field:
            name = next(iter(_listed(target)), None)
            read = partial(read_field, target=name, along=along, encoding=encoding, decimal=decimal)
            runs.append(part.read_files(chosen, path.parent, read, may_fail))
        elif places:
            runs.append(part.read_long(chosen, own, places, may_fail))
        else:
            runs.append(part.read(chosen, own, may_fail))
        runs[-1][0].attrs[ORIGIN] = path.name + part.table.source.removeprefix(str(path))
    if not targets:
        if idle := set(tables[0].row_numbers).difference(*(v.table.row_numbers for v in parts)):
            rows = name_rows(sorted(idle))
            warn(f"{tables[0].source}: no level has a value in {rows}, so nothing is read there.")
    elif along or field:
        pass  # the checks below are of tables with one result in each row
    elif len(parts) == 1 and not column:
        named = [*outputs, *stated, *(given or labelled)]
        warn_of_pooled_levels(tables[0], runs[0][0], tables[0].expanded(named))
    elif inputs is None:
        warn_of_second_results(tables[0].source, [x for x, *_ in runs])

    labels = labels if names is None else _listed(names)
    if not len(labels) == len(set(labels)) == len(runs):
        raise DataError(f"The {len(runs)} levels need one distinct name each, not {labels}.")
    one_output = not targets or (isinstance(target, str) and len(parts[-1].outputs) == 1)
    return {
        label: (
            x,
            *(each.iloc[:, 0] if one_output and not (along or field) else each for each in rest),
        )
        for label, (x, *rest) in zip(labels, runs, strict=True)
    }


def check_layout(target: Any, levels: Any, level_column: Any) -> None:
    """Refuse options that do not say how the levels are laid out."""
    if level_column is not None and not _listed(target):
        raise DataError(
            "The level_column option (--level-column) needs the target option (--target), to name "
            "the output column."
        )
    if level_column is None and bool(_listed(target)) == bool(_listed(levels)):
        raise DataError(
            "Set either the target option (--target), which names the output column of a file for "
            "each level, or the levels option (--levels), which names each level's column in one "
            "file. If a column gives each row's level, set both, and level_column (--level-column)."
        )


def _listed(names: Names | Sequence[float] | None) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def _sources(files: Any, sheets: list[str], is_one_table: bool) -> list[tuple[Path, str | None]]:
    """The file and the sheet of each table."""
    paths = [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]
    if len(paths) == 1 < len(sheets):
        paths *= len(sheets)
    if len(sheets) not in (0, 1, len(paths)):
        raise DataError(f"Got {len(sheets)} sheets for {len(paths)} files. Name one, or one each.")
    if not paths or (len(paths) > 1 and is_one_table):
        raise DataError(
            f"Got {len(paths)} files. The levels and level_column options take one table, and the "
            "target option alone takes one file per level."
        )
    return list(zip(paths, cycle(sheets or [None])))


def _names_of_sources(sources: list[tuple[Path, str | None]]) -> list[str]:
    """The sheets if they differ, and else the files' stems, with numbers if they repeat."""
    names = [str(sheet) for _, sheet in sources]
    if len(set(names)) == 1:
        names = [Path(path.name.removesuffix(".gz")).stem for path, _ in sources]
    return names if len(set(names)) == len(names) else [f"{v}_{i}" for i, v in enumerate(names)]


def _noise_names(noise: Any, outputs: list[str]) -> list[str]:
    given = _listed(noise if isinstance(noise, str | None) else [each or EXACT for each in noise])
    if given and len(given) != len(outputs):
        raise DataError(
            f"The noise option (--noise) names {len(given)} column(s) for the outputs "
            f"[{quoted(outputs)}]. Name one for each, in that order, with 0 for one that is exact."
        )
    return given


def _check_units(tables: list[TextTable], names: list[str]) -> None:
    """Refuse columns that match only because their different units were taken off."""
    stated: dict[str, tuple[str, str]] = {}
    for table in tables:
        for name, j in zip(names, table.find(names), strict=True):
            if (heading := table.headings[j]) != table.names[j] and unit(heading):
                source, earlier = stated.setdefault(name, (table.source, heading))
                if unit(earlier) != unit(heading):
                    raise DataError(
                        f"{source} has {earlier!r}, but {table.source} has {heading!r}. Give the "
                        "column the same unit in every table, and spell it the same way."
                    )
