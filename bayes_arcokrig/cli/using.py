"""The commands that read a saved fit and print CSV: predict and suggest."""

import re
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_arcokrig._types import Array
from bayes_arcokrig.cli.bounds import read_bounds
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.reading import read_inputs, write_csv
from bayes_arcokrig.result import Fit, finished, fitted_of, load
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.matching import ROUNDING

_MOST_LISTED = 10


def predict(args: Namespace) -> int:
    fit = _open(args.fit)
    runs, level = fitted_of(fit).runs, args.level
    if level not in [each.name for each in runs.levels] and re.fullmatch(r"-?\d+", level):
        level = int(level)
    x = _points(args.table, runs.inputs, args)
    points = runs.inputs.read(x, str(args.table))
    frame = fit.predict(x, level).to_frame(args.prob)
    _flag_outside(args.table, runs.inputs, points)
    write_csv(frame, sys.stdout)
    return 0


def suggest(args: Namespace) -> int:
    fit = _open(args.fit)
    inputs = fitted_of(fit).runs.inputs
    frame = fit.suggest(
        args.n,
        cost=args.cost,
        goal=args.goal,
        bounds=read_bounds(args.bounds, _labelled(inputs)) if args.bounds else None,
        candidates=_points(args.candidates, inputs, args) if args.candidates else None,
        seed=args.seed,
        output=args.output,
    )
    write_csv(frame, sys.stdout)
    return 0


def _open(path: Path) -> Fit:
    """A saved fit, with its warnings given again: whoever uses it may not have made it."""
    return finished(fitted_of(load(path / "fit.nc" if path.is_dir() else path)))


def _points(path: Path, inputs: Inputs, args: Namespace) -> pd.DataFrame:
    options = {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}
    return read_inputs(path, inputs.names, categorical=_labelled(inputs), **options)


def _labelled(inputs: Inputs) -> list[str]:
    return [inputs.names[i] for i in inputs.labels]


def _flag_outside(source: Path, inputs: Inputs, x: Array) -> None:
    (low, high), x = inputs.bounds[inputs.active].T, x[:, inputs.active]
    excess = np.maximum(low - x, x - high) / inputs.spread
    rows = np.flatnonzero((excess > ROUNDING).any(axis=1)) + 1
    if len(rows):
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        listed = ", ".join(map(str, rows[:_MOST_LISTED]))
        if len(rows) > _MOST_LISTED:
            listed += ", ..."
        warn(
            f"{source}: {len(rows)} of {len(x)} points lie outside the range of the runs "
            f"(number {listed}, counting from 1). The farthest has "
            f"{inputs.names[inputs.active[j]]} = {x[i, j]:.7g}, and the runs span "
            f"{low[j]:.7g} to {high[j]:.7g}. Trust these extrapolations less, or add runs there."
        )
