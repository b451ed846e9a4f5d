"""The commands whose result has a summary and a report: propagate, calibrate and limit."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from bayes_arcokrig.analysis.limits.studies import mesh_limit
from bayes_arcokrig.cli.outcome import NOT_CONVERGED, output_folder, print_table
from bayes_arcokrig.cli.using import open_fit, random_inputs, table_options
from bayes_arcokrig.cli.values import read_distributions
from bayes_arcokrig.io.atomic import write_files
from bayes_arcokrig.io.tables.numerals import StoredNumber, parse
from bayes_arcokrig.io.tables.points import PointTable, read_measured
from bayes_arcokrig.io.tables.writing import as_csv
from bayes_arcokrig.predictive.prediction import interval_ends


def propagate(args: Namespace) -> pd.DataFrame:
    fit, runs = open_fit(args.fit)
    if (inputs := random_inputs(runs, args)) is None:
        raise ValueError(
            "Give each input's distribution, as in --input load=normal:10,2, or a table of "
            "samples with --samples."
        )
    result = fit.propagate(inputs, output=args.output, seed=args.seed)
    return _summarise(result, args, "propagation.html", {}, above=args.above, below=args.below)


def calibrate(args: Namespace) -> int:
    fit, runs = open_fit(args.fit)
    interval_ends(args.prob)  # which checks it
    priors = read_distributions(args.prior, runs.inputs, "--prior")
    columns = args.target or (), args.noise or ()
    y, sd, x = read_measured(args.table, runs, *columns, **table_options(args))
    result = fit.calibrate(y, sd, priors=priors, x=x, discrepancy=args.discrepancy, seed=args.seed)
    table = _summarise(result, args, "calibration.html", {"draws.csv": result.draws.to_dataframe()})
    return print_table(table, 0 if result.converged else NOT_CONVERGED)


def limit(args: Namespace) -> pd.DataFrame:
    if (args.cells is None) != (args.dimension is None):
        raise ValueError(
            "--cells and --dimension go together, as in --cells N --dimension 3. For sizes that "
            "are lengths, give --mesh alone."
        )
    column = args.mesh if args.cells is None else args.cells
    points = PointTable.read(args.table, [column, *args.target], args.target, **table_options(args))
    values = _with_fractions_divided(points).inputs
    sizes = values.pop(column)
    if args.cells is not None:
        if (sizes < 1).any():
            raise ValueError(
                f"The column of --cells has {sizes.min():g}, which is no number of cells. For "
                "sizes that are lengths, give --mesh."
            )
        sizes = sizes ** (-1 / args.dimension)
    return _summarise(mesh_limit(sizes, values, order=args.order), args, "limit.html", {})


def _with_fractions_divided(points: PointTable) -> PointTable:
    """The table in which a size such as 1/8 is a number."""
    mark, columns = points.table.likely_mark, list(points.table.columns)

    def divided(cell: str) -> str:
        top, bottom = (parse(part.strip(), mark) for part in cell.partition("/")[::2])
        return StoredNumber(top / bottom) if top and bottom else cell

    columns[points.columns[0]] = [divided(cell) for cell in columns[points.columns[0]]]
    return replace(points, table=replace(points.table, columns=columns))


def _summarise(
    result: Any, args: Namespace, page: str, tables: Mapping[str, pd.DataFrame], **asked: Any
) -> pd.DataFrame:
    """The result's summary. Any folder --out gets its report, and these tables."""
    summary = result.summary(prob=args.prob, **asked).reset_index()
    if args.out:
        write_report(result, args, page, tables, prob=args.prob, **asked)
    return summary


def write_report(
    result: Any, args: Namespace, page: str, tables: Mapping[str, pd.DataFrame], **asked: Any
) -> None:
    from bayes_arcokrig.report import render  # A table alone does not wait for matplotlib.

    with output_folder(args.out):
        texts = {page: render(result, **asked)} | {name: as_csv(v) for name, v in tables.items()}
        write_files(files := {args.out / name: text.encode() for name, text in texts.items()})
    seed = f" (seed {result.seed})" if "seed" in args else ""
    print(f"Wrote {' and '.join(map(str, files))}{seed}", file=sys.stderr)
