"""The commands that answer a question with a saved fit: suggest, optimum and propagate."""

import sys
from argparse import Namespace
from typing import Any

import pandas as pd

from bayes_arcokrig.cli.bounds import read_bounds, read_constraints
from bayes_arcokrig.cli.distributions import read_distributions
from bayes_arcokrig.cli.outcome import write_report
from bayes_arcokrig.cli.using import labelled, open_fit, read_points
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.writing import write_csv
from bayes_arcokrig.result import fitted_of
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.intake import keep_constant


def suggest(args: Namespace) -> int:
    fit = open_fit(args.fit)
    runs = fitted_of(fit).runs
    frame = fit.suggest(
        args.n,
        cost=args.cost,
        goal=args.goal,
        seed=args.seed,
        above=args.above,
        below=args.below,
        inputs=_random_inputs(runs.inputs, args),
        pending=_pending(runs.inputs, args) if args.pending else None,
        **_search(runs.inputs, args),
    )
    for t, level in enumerate(runs.levels):
        if level.lacks:
            warn(keep_constant(runs, t, level.lacks))
    write_csv(frame, sys.stdout)
    return 0


def optimum(args: Namespace) -> int:
    fit = open_fit(args.fit)
    goal = "minimize" if args.maximize is None else "maximize"
    args.output = getattr(args, goal) or None
    options = _search(fitted_of(fit).runs.inputs, args)
    write_csv(fit.optimum(goal, confidence=args.confidence, **options), sys.stdout)
    return 0


def propagate(args: Namespace) -> int:
    fit = open_fit(args.fit)
    if (inputs := _random_inputs(fitted_of(fit).runs.inputs, args)) is None:
        raise ValueError(
            "Give each input's distribution, as in --input load=normal:10,2, or a table of "
            "samples with --samples."
        )
    result = fit.propagate(inputs, output=args.output, seed=args.seed)
    asked = {"above": args.above, "below": args.below, "prob": args.prob}
    if args.out:
        page = write_report(result, args.out / "propagation.html", **asked)
        print(f"Wrote {page} (seed {result.seed})", file=sys.stderr)
    write_csv(result.summary(**asked).reset_index(), sys.stdout)
    return 0


def _search(inputs: Inputs, args: Namespace) -> dict[str, Any]:
    """The options that `suggest` and `optimum` share."""
    return {
        "bounds": args.bounds and read_bounds(args.bounds, inputs.names, labelled(inputs)),
        "candidates": read_points(args.candidates, inputs, args).inputs
        if args.candidates
        else None,
        "constraints": args.constraint and read_constraints(args.constraint),
        "integer": args.integer,
        "keep_ties": args.keep_ties,
        "output": args.output,
    }


def _random_inputs(inputs: Inputs, args: Namespace) -> Any:
    if args.samples:
        return read_points(args.samples, inputs, args).inputs
    return args.input and read_distributions(args.input, inputs.names, labelled(inputs))


def _pending(inputs: Inputs, args: Namespace) -> pd.DataFrame:
    """With the columns that `suggest` gave them."""
    points = read_points(args.pending, inputs, args)
    frame = points.inputs.rename(columns={"level": "level (input)"})
    return frame.assign(**{name: cells for name, cells in points.others if name == "level"})
