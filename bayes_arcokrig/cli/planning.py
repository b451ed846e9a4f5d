"""The commands that choose inputs: design, suggest and optimum."""

from argparse import Namespace
from math import ceil, floor
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig.analysis.design.nested import nested_design
from bayes_arcokrig.analysis.design.suggest import with_levels
from bayes_arcokrig.analysis.inputs.allowed import read_allowed
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.marginals import is_distribution
from bayes_arcokrig.cli.analysing import write_report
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
    exact = nested_design(bounds, args.sizes, seed=args.seed, allowed=args.allowed)[0]
    x = exact.copy()
    for name, ends in bounds.items():
        values = x[[name]].to_numpy()
        if isinstance(ends, tuple):
            x[name] = Box(np.array([ends])).rounded(values)[:, 0]
        elif is_distribution(ends):
            box = Box(np.array([[values.min(), values.max()]])).by_logs([0])
            x[name] = box.rounded(values)[:, 0]
    if args.allowed:  # rounding must not take a run over the edge
        kept = read_allowed(args.allowed, list(x), list(x.select_dtypes("number")))(x)
        x[~kept] = exact[~kept]
    missing = np.arange(len(x)) < np.array(args.sizes)[:, None]
    return with_levels(x, names, missing)


def suggest(args: Namespace) -> pd.DataFrame:
    fit, runs = open_fit(args.fit)
    options = {name: getattr(args, name) for name in ("cost", "output", "seed", "above", "below")}
    if args.aims and (args.goal or args.output):
        raise ValueError("--minimize and --maximize take the place of --goal and --output.")
    options |= _goal(args.aims) if args.aims else {"goal": args.goal or "variance"}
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
    if not args.aims:
        raise ValueError("One of --minimize --maximize is required. Two or more give a front.")
    options = _search(runs, args)
    options["inputs"] = read_distributions(args.input or [], runs.inputs)
    if len(args.aims) == 1:
        if args.out:
            raise ValueError("--out is for the report of a front. Add an aim, or leave it out.")
        return fit.optimum(**_goal(args.aims), **options)
    front = fit.pareto(**_goal(args.aims), size=args.size, **options)
    if args.out:
        write_report(front, args, "pareto.html", {})
    return front


def _goal(aims: list[tuple[str, str | None]]) -> dict[str, Any]:
    """The arguments that --minimize and --maximize stand for."""
    if len(aims) == 1:
        return dict(zip(["goal", "output"], aims[0], strict=True))
    if None in (goal := {name: sense for sense, name in aims}) or len(goal) < len(aims):
        raise ValueError("Each --minimize and --maximize needs an output, and no two the same.")
    return {"goal": goal}


def _search(runs: Runs, args: Namespace) -> dict[str, Any]:
    """The options that `suggest` and `optimum` share."""
    return {
        "bounds": args.bounds and read_bounds(args.bounds, runs.inputs),
        "candidates": args.candidates and read_points(args.candidates, runs, args).inputs,
        "constraints": args.constraint and read_ranges("--constraint", args.constraint),
        "scatter": args.scatter and read_distributions(args.scatter, runs.inputs, "--scatter"),
    } | {name: getattr(args, name) for name in ("integer", "keep_ties", "allowed", "confidence")}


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
