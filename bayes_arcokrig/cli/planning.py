"""The command that comes before any fit: design."""

import sys
from argparse import Namespace

import numpy as np

from bayes_arcokrig.analysis.box import Box
from bayes_arcokrig.analysis.design.nested import nested_design
from bayes_arcokrig.analysis.design.suggest import with_levels
from bayes_arcokrig.cli.bounds import read_bounds
from bayes_arcokrig.io.tables.writing import write_csv


def design(args: Namespace) -> int:
    """Its columns are those of `suggest`."""
    bounds, count = read_bounds(args.bounds), len(args.sizes)
    names = args.names or [str(t) for t in range(count)]
    if not len(set(names)) == len(names) == count:
        raise ValueError(f"--sizes has {count} levels, so --names needs {count} different names.")
    x = nested_design(bounds, args.sizes, seed=args.seed)[0]
    for name, ends in bounds.items():
        if isinstance(ends, tuple):
            x[name] = Box(np.array([ends])).rounded(x[[name]].to_numpy())[:, 0]
    missing = np.arange(len(x)) < np.array(args.sizes)[:, None]
    write_csv(with_levels(x, names, missing.sum(axis=0) - 1, missing), sys.stdout)
    return 0
