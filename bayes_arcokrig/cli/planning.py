"""The command that comes before any fit: design."""

import sys
from argparse import Namespace
from math import ceil, floor
from typing import Any

import numpy as np

from bayes_arcokrig.analysis.design.nested import nested_design
from bayes_arcokrig.analysis.design.suggest import with_levels
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.marginals import is_distribution
from bayes_arcokrig.cli.bounds import read_bounds
from bayes_arcokrig.cli.distributions import read_distributions
from bayes_arcokrig.io.tables.writing import write_csv


def design(args: Namespace) -> int:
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
    write_csv(with_levels(x, names, missing.sum(axis=0) - 1, missing), sys.stdout)
    return 0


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
