"""The commands that choose inputs: design, suggest and optimum."""

from argparse import Namespace
from math import ceil, floor
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.analysis.design.nested import nested_design
from bayes_arcokrig.analysis.design.suggest import with_levels
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.marginals import is_distribution
from bayes_arcokrig.cli.using import open_fit, random_inputs, read_points
from bayes_arcokrig.cli.values import read_bounds, read_distributions, read_ranges
from bayes_arcokrig.errors import warn
from bayes_arcokrig.runs.intake import keep_constant
from bayes_arcokrig.runs.levels import Runs


def design(args: Namespace) -> pd.DataFrame:
    """Its columns are those of `suggest`."""
    bounds, count = _inputs(args), len(args.sizes)
    names = args.names or [str(t) for t in range(count)]
    if not len(set(names)) == len(names) == count:
        raise ValueError(f"--sizes has {count} levels, so --names needs {count} different names.")
    x = nested_design(bounds, args.sizes, seed=args.seed)[0]
    for name, ends in bounds.items():
        values = x[[name]].to_numpy()
        if isinstance(ends, tuple):
            x[name] = Box(np.array([ends])).rounded(values)[:, 0]
        elif is_distribution(ends):
            box = Box(np.array([[values.min(), values.max()]])).by_logs([0])
            x[name] = box.rounded(values)[:, 0]
    missing = np.arange(len(x)) < np.array(args.sizes)[:, None]
    return with_levels(x, names, missing)


def suggest(args: Namespace) -> pd.DataFrame:
    fit, runs = open_fit(args.fit)
    options = {name: getattr(args, name) for name in ("cost", "goal", "seed", "above", "below")}
    if args.pending:  # with the columns that this command gave them
        points = read_points(args.pending, runs, args)
        x = points.inputs.rename(columns={"level": "level (input)"})
        own = {name: v for name, v in points.others if name in ("level", "to_run")}
        options["pending"] = x.assign(**own)
    frame = fit.suggest(args.n, inputs=random_inputs(runs, args), **options, **_search(runs, args))
    for t, level in enumerate(runs.levels):
        if level.lacks:
            warn(keep_constant(runs, t, level.lacks))
    return frame


def optimum(args: Namespace) -> pd.DataFrame:
    fit, runs = open_fit(args.fit)
    goal = "minimize" if args.maximize is None else "maximize"
    args.output = getattr(args, goal) or None
    return fit.optimum(goal, confidence=args.confidence, **_search(runs, args))


def _search(runs: Runs, args: Namespace) -> dict[str, Any]:
    """The options that `suggest` and `optimum` share."""
    return {
        "bounds": args.bounds and read_bounds(args.bounds, runs.inputs),
        "candidates": args.candidates and read_points(args.candidates, runs, args).inputs,
        "constraints": args.constraint and read_ranges("--constraint", args.constraint),
    } | {name: getattr(args, name) for name in ("integer", "keep_ties", "output")}


def _inputs(args: Namespace) -> dict[str, Any]:
    bounds, random = read_bounds(args.bounds or []), read_distributions(args.input or [])
    for name in bounds.keys() & random.keys():
        raise ValueError(f"Both --bounds and --input name {name!r}. Give it once.")
    if not (inputs := bounds | random):
        raise ValueError("Give each input, as in --bounds speed=0:2 or --input load=normal:10,2.")
    for name in args.integer or []:
        ends = inputs.get(name)
        if not isinstance(ends, tuple) or ceil(ends[0]) >= floor(ends[1]):
            raise ValueError(
                f"--integer names {name!r}, which needs a range with two or more whole numbers, as "
                f"in --bounds {name}=2:8."
            )
        inputs[name] = range(ceil(ends[0]), floor(ends[1]) + 1)
    return inputs
