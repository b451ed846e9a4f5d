"""The commands predict, score and export, and what all commands on a saved fit read."""

import re
from argparse import Namespace
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.cli.values import labelled, read_distributions
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.fields import write_field
from bayes_arcokrig.io.tables.points import PointTable
from bayes_arcokrig.io.tables.reading import read_levels
from bayes_arcokrig.predictive.prediction import Prediction, runs_of
from bayes_arcokrig.predictive.scores import scores_against
from bayes_arcokrig.result import Fit, fitted_of, load, with_warnings
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.levels import Runs

_SCORE_DIGITS = 6


def predict(args: Namespace) -> pd.DataFrame:
    fit, runs = open_fit(args.fit)
    points = read_points(args.table, runs, args)
    prediction = _predict(fit, points.inputs, args)
    if args.mesh:
        return _write_meshes(prediction, points.inputs, args)
    if runs.curve and (runs.curve.is_field or runs.levels[-1].source.samples):
        return _long_table(prediction, points.inputs, args.prob)
    frame = prediction.to_frame(args.prob)
    for name, cells in points.others:
        while name in frame:
            name += " (table)"
        frame[name] = pd.Series(cells, dtype=object)
    return frame


def _long_table(prediction: Prediction, x: pd.DataFrame, prob: float) -> pd.DataFrame:
    """A row for each position of each point, up to its curve's end."""
    (m, p), along = prediction.mean.shape, as_columns(prediction.along)
    names = [runs_of(prediction).axis.name] if prediction.along.ndim == 1 else [*"xyz"]
    own = dict(zip(names, np.tile(along.T, m), strict=False))
    lower, upper = prediction.interval(prob)
    own |= {"mean": prediction.mean.ravel(), "lower": lower.ravel(), "upper": upper.ravel()}
    if any(runs_of(prediction).varying_ends):
        ends = np.repeat([prediction.end.value, *prediction.end.interval(prob)], p, axis=1)
        own |= dict(zip(("end", "end_lower", "end_upper"), ends, strict=True))
    inputs = x.iloc[np.arange(m).repeat(p)].rename(columns={v: f"{v} (input)" for v in own})
    return inputs.assign(**own).dropna(subset="mean")


def _write_meshes(prediction: Prediction, x: pd.DataFrame, args: Namespace) -> pd.DataFrame:
    """Several are numbered, which ParaView opens as one series."""
    files = [args.mesh.with_stem(f"{args.mesh.stem}_{i}") for i in range(len(x))]
    for i, file in enumerate(files := files if len(x) > 1 else [args.mesh]):
        write_field(prediction, file, i, prob=args.prob)
    return x.assign(file=[*map(str, files)])


def score(args: Namespace) -> pd.DataFrame:
    fit, runs = open_fit(args.fit)
    level = runs.levels[_level(runs, args.level)]
    x, y, outputs = (_test_pairs if args.field or args.along else _test_columns)(runs, args)
    held = runs.canonical(runs.inputs.read(x, str(args.table)))
    if seen := (level.find(held, runs.inputs.active) >= 0).sum():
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
    tables = []
    for names, axis in [(outputs, 0)] * bool(outputs) + [(["total"], None)] * runs.is_curve:
        means = {name: np.ravel(np.nanmean(values, axis)) for name, values in terms.items()}
        means["rmse"] = np.sqrt(means["rmse"])
        table = pd.DataFrame(means).map(lambda value: float(f"{value:.{_SCORE_DIGITS}g}"))
        counts = (~np.isnan(y)).sum(axis=0)
        counts = pd.DataFrame({"output": names, "runs": counts if axis == 0 else counts.max()})
        tables.append(counts.join(table))
    return pd.concat(tables, ignore_index=True)


def _test_pairs(runs: Runs, args: Namespace) -> tuple[pd.DataFrame, Array, Sequence[str]]:
    """Runs that each have their own positions, which get a total alone."""
    inputs, name = runs.inputs, str(runs.levels[_level(runs, args.level)].name)
    given = {key: getattr(args, key) for key in ("target", "field", "along", "level_column")}
    given |= {"inputs": inputs.names, "categorical": labelled(inputs), **table_options(args)}
    [(x, pairs, *_)] = read_levels(
        args.table, levels=args.level_column and [name], failed="skip", **given
    ).values()
    if failed := sum(each is None for each in pairs):
        warn(f"{args.table}: {failed} run(s) failed, and are left out.")
    return x.set_axis(inputs.names, axis=1), runs.read_outputs(pairs, len(x), str(args.table)), ()


def _test_columns(runs: Runs, args: Namespace) -> tuple[pd.DataFrame, Array, Sequence[str]]:
    level, outputs = runs.levels[_level(runs, args.level)], runs.outputs
    if list(outputs) == [runs.levels[-1].name]:  # each level had a column of its own
        outputs = (str(level.name),)
    if len(targets := args.target or outputs) != len(outputs):
        raise ValueError(
            f"--target names {len(targets)} column(s), but the fit has the outputs "
            f"{quoted(outputs)}. Name a column for each, in that order."
        )
    points, names = read_points(args.table, runs, args, targets), [str(v.name) for v in runs.levels]
    x, y = points.of_level(args.level_column, names, str(level.name), targets).with_outputs(targets)
    for name in compress(targets, [np.isnan(column).all() for column in y.T]):
        raise ValueError(f"{args.table}, column {name!r} has no results. Give finished test runs.")
    if gaps := np.isnan(y).sum():
        warn(f"{args.table}: {gaps} result(s) are blank or failed, and are left out.")
    return x, y, outputs


def export(args: Namespace) -> int:
    fidelity = open_fit(args.fit)[0].export(args.file)
    print(f"Wrote {args.file}, of {args.file.stat().st_size / 1e6:.2f} MB.\n{fidelity}")
    return 0


def _level(runs: Runs, text: str) -> int:
    is_name = text in [each.name for each in runs.levels]
    return runs.index(int(text) if not is_name and re.fullmatch(r"-?\d+", text) else text)


def _predict(fit: Fit, x: pd.DataFrame, args: Namespace) -> Prediction:
    fitted = fitted_of(fit)
    t = _level(fitted.runs, args.level)
    return fitted.shown(fitted.predict(fitted.read_points(x, t, str(args.table)), t, index=x.index))


def open_fit(path: Path) -> tuple[Fit, Runs]:
    """A saved fit, with its warnings given again: whoever uses it may not have made it."""
    fitted = fitted_of(load(path / "fit.nc" if path.is_dir() else path))
    return with_warnings(fitted), fitted.runs.whole


def table_options(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("encoding", "decimal", "sheet")}


def read_points(path: Path, runs: Runs, args: Namespace, outputs: Sequence[str] = ()) -> PointTable:
    inputs = runs.inputs
    return PointTable.read(path, inputs.names, outputs, labelled(inputs), **table_options(args))


def random_inputs(runs: Runs, args: Namespace) -> Any:
    """What --samples or --input gives, or None."""
    if args.samples:
        return read_points(args.samples, runs, args).inputs
    return args.input and read_distributions(args.input, runs.inputs)
