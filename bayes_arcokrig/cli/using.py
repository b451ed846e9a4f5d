"""The commands that read a saved fit and print CSV: predict and score."""

import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.points import PointTable
from bayes_arcokrig.io.tables.writing import write_csv
from bayes_arcokrig.predictive.prediction import Prediction
from bayes_arcokrig.predictive.scores import scores_against
from bayes_arcokrig.result import Fit, finished, fitted_of, load
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.levels import Runs

_SCORE_DIGITS = 6


def predict(args: Namespace) -> int:
    fit = open_fit(args.fit)
    points = read_points(args.table, fitted_of(fit).runs.inputs, args)
    frame = _predict(fit, points.inputs, args).to_frame(args.prob)
    for name, cells in points.others:
        while name in frame:
            name += " (table)"
        frame[name] = pd.Series(cells, dtype=object)
    write_csv(frame, sys.stdout)
    return 0


def score(args: Namespace) -> int:
    fit = open_fit(args.fit)
    fitted, outputs = fitted_of(fit), fitted_of(fit).runs.outputs
    level = fitted.runs.levels[_level(fitted.runs, args.level)]
    if list(outputs) == [fitted.runs.levels[-1].name]:  # each level had a column of its own
        outputs = (str(level.name),)
    if len(targets := args.target or outputs) != len(outputs):
        raise ValueError(
            f"--target names {len(targets)} column(s), but the fit has the outputs "
            f"{quoted(outputs)}. Name a column for each, in that order."
        )
    points = read_points(args.table, fitted.runs.inputs, args, targets)
    points = _of_level(points, fitted.runs, str(level.name), targets, args.level_column)
    x, y = points.inputs, points.outputs(targets)
    for name in compress(targets, [np.isnan(column).all() for column in y.T]):
        raise ValueError(f"{args.table}, column {name!r} has no results. Give finished test runs.")
    if gaps := np.isnan(y).sum():
        warn(f"{args.table}: {gaps} result(s) are blank or failed, and are left out.")
    held = fitted.runs.canonical(fitted.runs.inputs.read(x, str(args.table)))
    if seen := (level.find(held, fitted.runs.inputs.active) >= 0).sum():
        warn(
            f"{args.table}: {seen} of its {len(x)} runs were used in the fit, so the scores are "
            "too good. Test on runs that the fit has not seen."
        )
    if level.sd is not None:
        warn(
            f"{level.label} has a stated noise, and the fit predicts the response beneath it. If "
            "the test runs are noisy too, their noise counts as error, and the coverage is too low."
        )
    terms = scores_against(_predict(fit, x, args), y, args.prob)
    means = {name: np.nanmean(values, axis=0) for name, values in terms.items()}
    means["rmse"] = np.sqrt(means["rmse"])
    table = pd.DataFrame(means).map(lambda value: float(f"{value:.{_SCORE_DIGITS}g}"))
    counts = pd.DataFrame({"output": outputs, "runs": (~np.isnan(y)).sum(axis=0)})
    write_csv(counts.join(table), sys.stdout)
    return 0


def _of_level(
    points: PointTable, runs: Runs, level: str, targets: Sequence[str], column: str | None
) -> PointTable:
    levels = [str(each.name) for each in runs.levels]
    if column:
        return points.of_level(column, levels, level)
    if list(targets) != [level]:  # a column of that level's own has no others' results
        for name in points.mixing_levels(levels, targets)[:1]:
            warn(
                f"{points.table.source}, column {name!r} seems to give each row's level, but all "
                f"rows are scored as runs of level {level!r}. If so, name it with --level-column."
            )
    return points


def open_fit(path: Path) -> Fit:
    """A saved fit, with its warnings given again: whoever uses it may not have made it."""
    return finished(fitted_of(load(path / "fit.nc" if path.is_dir() else path)))


def _level(runs: Runs, text: str) -> int:
    is_name = text in [each.name for each in runs.levels]
    return runs.index(int(text) if not is_name and re.fullmatch(r"-?\d+", text) else text)


def _predict(fit: Fit, x: pd.DataFrame, args: Namespace) -> Prediction:
    fitted = fitted_of(fit)
    t = _level(fitted.runs, args.level)
    return fitted.predict(fitted.read_points(x, t, str(args.table)), t, index=x.index)


def read_points(
    path: Path, inputs: Inputs, args: Namespace, outputs: Sequence[str] = ()
) -> PointTable:
    options = {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}
    return PointTable.read(
        path, inputs.names, outputs=outputs, categorical=labelled(inputs), **options
    )


def labelled(inputs: Inputs) -> list[str]:
    return [inputs.names[i] for i in inputs.labels]
