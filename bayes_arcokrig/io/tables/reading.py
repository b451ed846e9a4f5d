"""Runs from tables."""

from collections.abc import Sequence
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.io.tables.columns import read_table
from bayes_arcokrig.io.tables.layouts import (
    EXACT,
    Request,
    column_per_level,
    rows_per_level,
    table_per_level,
)
from bayes_arcokrig.io.tables.summaries import without_summaries
from bayes_arcokrig.runs.intake import LACKS_AN_INPUT, ORIGIN, skips_failed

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
) -> dict[str, Level]:
    """Read the runs of every level from text tables, Tecplot text, xlsx or Parquet.

    Columns match by name, whatever their order, case and spacing. Those of a file without a
    header are named ``x1``, ``x2``, … by position. If a name is found only with a unit, as
    ``drag`` is in ``drag (N)``, the columns are named without their units.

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
        are left out with a warning.
    names : sequence of str, optional
        The levels' names. By default the files' stems, or the entries of `levels`.
    encoding : str, optional
        Of text files that are not in UTF-8, UTF-16 or UTF-32. By default Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark. By default the one that each file's numbers show.
    sheet : str or sequence of str, optional
        A workbook's sheet, or one for each level. By default the only one that has the named
        columns. For a Tecplot file, a zone's title, in which a star stands for any text.
    noise : str or sequence of str, optional
        The column of each run's standard deviation: one for each of several targets, or for each
        level's column. None or "0" stands for one that is exact. A file without these columns, or
        a level whose rows leave them blank, has no stated noise.
    categorical : str or sequence of str, optional
        The input columns that hold labels. They are read as text.
    failed : {"refuse", "skip"}, optional
        With "skip", an output that is blank or says "failed" is read as NaN. Where each level has
        its own column, a blank still means that the level was not run. Pass the same to `fit`.

    Returns
    -------
    dict
        From level name to ``(x, y)`` or ``(x, y, sd)``, cheapest first, ready for `fit`. `x` is a
        data frame; `y` and `sd` are series, or data frames when `target` is a list. Columns are
        spelled as in the first file.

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
    paths = [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]
    targets, level_names = _listed(target), _listed(levels)
    if level_column is not None and not targets:
        raise DataError(
            "The level_column option (--level-column) needs the target option (--target), to name "
            "the output column."
        )
    if level_column is None and bool(targets) == bool(level_names):
        raise DataError(
            "Set either the target option (one file per level) or the levels option (one table "
            "with a column per level). For one table with a column that gives each row's level, "
            "set both, and the level_column option (--level-column)."
        )
    sheets = _listed(sheet)
    if len(paths) == 1 < len(sheets):
        paths *= len(sheets)
    if len(sheets) not in (0, 1, len(paths)):
        raise DataError(f"Got {len(sheets)} sheets for {len(paths)} files. Name one, or one each.")
    if not paths or (len(paths) > 1 and (level_names or level_column is not None)):
        raise DataError(
            f"Got {len(paths)} files. The levels and level_column options take one table, and the "
            "target option alone takes one file per level."
        )
    request = Request(
        outputs=targets or level_names,
        inputs=None if inputs is None else _listed(inputs),
        noise=_noise_names(noise, targets or level_names),
        categorical=_listed(categorical),
        skips_failed=skips_failed(failed),
    )
    wanted = request.outputs + _listed(inputs) + _listed(level_column) + request.categorical
    sources = zip(paths, cycle(sheets or [None]))
    tables = [read_table(path, wanted, encoding, decimal, one) for path, one in sources]
    wanted += request.noise_columns
    if any(table.needs_shortening(wanted) for table in tables):
        tables = [table.shortened(wanted) for table in tables]
    tables = [
        table.with_labels(table.find(request.categorical, LACKS_AN_INPUT)) for table in tables
    ]
    tables = [without_summaries(table) for table in tables]

    if level_column is not None:
        runs = rows_per_level(tables[0], str(level_column), level_names, request)
        labels = level_names
    elif level_names:
        runs = column_per_level(tables[0], request)
        labels = [each.y.columns[0] for each in runs]
    else:
        runs = table_per_level(tables, request)
        stems = [Path(path.name.removesuffix(".gz")).stem for path in paths]
        labels = sheets if len(set(sheets)) > 1 else stems
        if len(set(labels)) < len(labels):
            labels = [f"{stem}_{i}" for i, stem in enumerate(labels)]
    for each, (path, table) in zip(runs, cycle(zip(paths, tables, strict=True))):
        each.x.attrs[ORIGIN] = path.name + table.source.removeprefix(str(path))
    one_output = not targets or (isinstance(target, str) and runs[-1].y.shape[1] == 1)
    pairs = [
        (x, *(each.iloc[:, 0] if one_output else each for each in rest if each is not None))
        for x, *rest in runs
    ]
    if names is not None:
        labels = _listed(names)
        if not len(labels) == len(set(labels)) == len(pairs):
            raise DataError(f"The {len(pairs)} levels need one distinct name each, not {labels}.")
    return dict(zip(labels, pairs, strict=True))


def _listed(names: Names | Sequence[float] | None) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int) else [str(name) for name in names]


def _noise_names(noise: Any, outputs: list[str]) -> list[str]:
    given = _listed(noise) if isinstance(noise, str | None) else [each or EXACT for each in noise]
    if given and len(given) != len(outputs):
        raise DataError(
            f"The noise option (--noise) names {len(given)} column(s) for the outputs "
            f"[{quoted(outputs)}]. Name one for each, in that order, with 0 for one that is exact."
        )
    return _listed(given)
