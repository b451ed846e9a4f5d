"""The command for a grid-convergence study."""

import sys
from argparse import Namespace

from bayes_arcokrig.analysis.limits.studies import mesh_limit
from bayes_arcokrig.cli.outcome import write_report
from bayes_arcokrig.io.tables.points import PointTable
from bayes_arcokrig.io.tables.writing import write_csv


def limit(args: Namespace) -> int:
    options = {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}
    table = PointTable.read(args.table, [args.mesh, *args.target], outputs=args.target, **options)
    values = table.inputs
    result = mesh_limit(values[args.mesh], values.iloc[:, 1:], order=args.order)
    summary = result.summary(args.prob)
    if args.out:
        print(
            f"Wrote {write_report(result, args.out / 'limit.html', prob=args.prob)}",
            file=sys.stderr,
        )
    write_csv(summary.reset_index(), sys.stdout)
    return 0
