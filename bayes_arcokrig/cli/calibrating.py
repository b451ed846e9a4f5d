"""The command that infers a saved fit's unknown inputs from measurements."""

import io
import sys
from argparse import Namespace

from bayes_arcokrig.cli.distributions import read_distributions
from bayes_arcokrig.cli.outcome import NOT_CONVERGED, output_folder
from bayes_arcokrig.cli.using import labelled, open_fit
from bayes_arcokrig.io.atomic import check_writable, write_files
from bayes_arcokrig.io.tables.measured import read_measured
from bayes_arcokrig.io.tables.writing import write_csv
from bayes_arcokrig.predictive.prediction import interval_ends
from bayes_arcokrig.result import fitted_of


def calibrate(args: Namespace) -> int:
    fit = open_fit(args.fit)
    runs = fitted_of(fit).runs
    interval_ends(args.prob)  # which checks it
    priors = read_distributions(args.prior, runs.inputs.names, labelled(runs.inputs), "--prior")
    options = {"encoding": args.encoding, "decimal": args.decimal, "sheet": args.sheet}
    y, sd, x = read_measured(args.table, runs, args.target or (), args.noise or (), **options)
    result = fit.calibrate(y, sd, priors=priors, x=x, discrepancy=args.discrepancy, seed=args.seed)
    if args.out:
        with output_folder(args.out):
            page, draws = args.out / "calibration.html", args.out / "draws.csv"
            check_writable(page)
            # Imported here so that a table alone does not wait for matplotlib.
            from bayes_arcokrig import report

            write_csv(result.draws.to_dataframe(), text := io.StringIO())
            html = report.render(result, prob=args.prob)
            write_files({page: html.encode(), draws: text.getvalue().encode()})
        print(f"Wrote {page} and {draws} (seed {result.seed})", file=sys.stderr)
    write_csv(result.summary(args.prob).reset_index(), sys.stdout)
    return 0 if result.converged else NOT_CONVERGED
