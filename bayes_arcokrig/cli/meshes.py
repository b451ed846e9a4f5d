"""The command for a grid-convergence study."""

import sys
from argparse import Namespace
from dataclasses import replace

from bayes_arcokrig.analysis.limits.studies import mesh_limit
from bayes_arcokrig.cli.outcome import write_report
from bayes_arcokrig.io.tables.numerals import Stored, parse
from bayes_arcokrig.io.tables.points import PointTable
from bayes_arcokrig.io.tables.writing import write_csv


def limit(args: Namespace) -> int:
    if (args.cells is None) != (args.dimension is None):
        raise ValueError(
            "--cells and --dimension go together, as in --cells N --dimension 3. For sizes that "
            "are lengths, give --mesh alone."
        )
    column = args.mesh if args.cells is None else args.cells
    options = {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}
    table = PointTable.read(args.table, [column, *args.target], outputs=args.target, **options)
    values = _with_fractions_divided(table).inputs
    sizes = values.pop(column)
    if args.cells is not None:
        if (sizes < 1).any():
            raise ValueError(
                f"The column of --cells has {sizes.min():g}, which is no number of cells. For "
                "sizes that are lengths, give --mesh."
            )
        sizes = sizes ** (-1 / args.dimension)
    result = mesh_limit(sizes, values, order=args.order)
    summary = result.summary(args.prob)
    if args.out:
        print(
            f"Wrote {write_report(result, args.out / 'limit.html', prob=args.prob)}",
            file=sys.stderr,
        )
    write_csv(summary.reset_index(), sys.stdout)
    return 0


def _with_fractions_divided(points: PointTable) -> PointTable:
    """The table in which a size such as 1/8 is a number."""
    mark, columns = points.table.likely_mark(), list(points.table.columns)

    def divided(cell: str) -> str:
        top, bottom = (parse(part.strip(), mark) for part in cell.partition("/")[::2])
        return Stored(top / bottom) if top and bottom else cell

    columns[points.columns[0]] = [divided(cell) for cell in columns[points.columns[0]]]
    return replace(points, table=replace(points.table, columns=columns))
