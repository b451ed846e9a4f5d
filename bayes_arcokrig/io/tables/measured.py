"""A table of measurements: the inputs that were controlled, some outputs, and any noise."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayes_arcokrig._support.advice import listed, quoted
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.columns import Gaps, read_table
from bayes_arcokrig.io.tables.points import PointTable
from bayes_arcokrig.runs.arrays import is_numeric
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise import named_after


class Measured(NamedTuple):
    y: pd.DataFrame
    sd: Any
    x: pd.DataFrame


def read_measured(
    file: Path, runs: Runs, targets: Sequence[str], noise: Sequence[str], **options: Any
) -> Measured:
    """`targets` are the outputs' columns, if they are not named as in the fit. Each `noise` is a
    column or a number."""
    measured = list(targets if targets and set(targets) <= set(runs.outputs) else runs.outputs)
    if targets and len(targets) != len(measured):
        raise DataError(
            f"--target names {len(targets)} column(s), but the fit has {len(runs.outputs)} "
            "output(s). Name a column for each, in order, or head the columns as the fit does."
        )
    inputs, columns = runs.inputs, dict(zip(measured, targets or measured, strict=True))
    wanted = [*inputs.names, *columns.values(), *noise]
    table = read_table(file, wanted, options["encoding"], options["decimal"], options["sheet"])
    table = table.shortened(wanted)
    if not (columns := {y: name for y, name in columns.items() if targets or table.matches(name)}):
        raise DataError(
            f"{table.source} has no column for {listed([*map(repr, runs.outputs)])}: its columns "
            f"are [{quoted(table.headings)}]. Head them as the fit does, or name them with "
            "--target."
        )
    if len(noise) not in (0, 1, len(columns)):
        raise DataError(
            f"--noise names {len(noise)} columns. Give one, or one for each of [{quoted(columns)}]."
        )
    stated = [name for name in dict.fromkeys(noise) if table.matches(name) or not is_numeric(name)]
    given = [name for name in inputs.names if table.matches(name)]
    labelled = [inputs.names[i] for i in inputs.labels if inputs.names[i] in given]
    used = [*columns.values(), *stated]
    points = PointTable.read(file, given, outputs=used, categorical=labelled, **options)
    table, numeric = points.table, points.table.numeric(points.columns)
    values = table.numbers(numeric, places := table.find(used), Gaps.FAILED)[:, len(numeric) :]
    rest = [v for j, v in enumerate(table.headings) if v and j not in (*places, *points.columns)]
    if rest:
        warn(
            f"{table.source}: {listed([*map(repr, rest)], 'columns')} is no input or output of the "
            "fit, and is left out. Rename a column that is one, or name the noise's with --noise."
        )
    frame = pd.DataFrame(values, columns=used)
    y = pd.DataFrame({name: frame[column] for name, column in columns.items()})
    sd = {
        name: frame[v] if v in stated else float(v) for name, v in _owners(noise, columns).items()
    }
    return Measured(y, pd.DataFrame(sd, frame.index) if noise else None, points.inputs)


def _owners(noise: Sequence[str], columns: Mapping[str, str]) -> dict[str, str]:
    """Each output's noise: the one that is named after its column, or else the one in its place."""
    if len(noise) < 2:
        return {output: each for output in columns for each in noise}
    if re.fullmatch(r"0,\d+", ",".join(noise)):
        raise DataError(
            f"--noise {','.join(noise)} could be one number or two. Write it with a decimal point, "
            f"as 0.{noise[1]} or as 0.0,{noise[1]}."
        )
    by_column = dict(
        zip(named_after(noise, [*columns.values()]) or columns.values(), noise, strict=True)
    )
    return {output: by_column[column] for output, column in columns.items()}
