"""The command study."""

import sys
from argparse import Namespace
from contextlib import ExitStack, chdir
from typing import Any

from bayes_arcokrig.cli.outcome import NOT_CONVERGED, output_folder
from bayes_arcokrig.cli.values import read_distributions
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.io.config import read_study
from bayes_arcokrig.io.tables.reading import read_levels
from bayes_arcokrig.study import start
from bayes_arcokrig.study.command import Command
from bayes_arcokrig.study.space import Space


def study(args: Namespace) -> int:
    options = read_study(args.config)
    flags = {"folder": args.out, "budget": args.budget, "workers": args.workers}
    options |= {name: value for name, value in flags.items() if value is not None}
    options["report"] &= args.report
    if "budget" not in options:
        raise DataError(f"{args.config} needs a budget under [study]. Or give --budget.")
    levels = {level.pop("name"): level for level in options.pop("levels")}
    cost, codes = {name: level.pop("cost") for name, level in levels.items()}, {}
    with chdir(args.config.parent):
        for name, level in levels.items():
            try:
                codes[name] = Command(level.pop("command"), **level)
            except DataError as error:
                raise DataError(f"{args.config}, level {name!r}: {error}") from None
    for key in options.keys() & {"inputs", "scatter"}:
        options[key] = {name: _entry(name, value) for name, value in options[key].items()}
    if data := options.pop("data"):
        labels = list(Space(options["inputs"], None, None).labels) or None
        usual = {"inputs": list(options["inputs"]), "categorical": labels, "failed": "skip"}
        options["runs"] = read_levels(**usual | data)
    with output_folder(options["folder"]), ExitStack() as stack:
        if address := options.pop("scheduler", None):
            options["executor"] = stack.enter_context(_client(address))
        try:
            fit = start.study(codes, cost=cost, **options)
        except KeyboardInterrupt:
            print("Stopped. The same command goes on from here.", file=sys.stderr)
            raise
    print(fit)
    files = "The runs, the fit and its report" if options["report"] else "The runs and the fit"
    print(f"{files} are in {options['folder']}")
    return 0 if fit.converged else NOT_CONVERGED


def _entry(name: str, value: Any) -> Any:
    """Text is as for --input. A list of numbers is a range, and one of text holds labels."""
    if isinstance(value, str):
        return read_distributions([f"{name}={value}"])[name]
    return set(value) if isinstance(value, list) and isinstance(value[0], str) else value


def _client(address: str) -> Any:
    try:
        from distributed import Client

        return Client(address)
    except ImportError:
        raise DataError("A scheduler needs Dask: pip install 'bayes-arcokrig[dask]'.") from None
    except OSError as error:
        raise DataError(f"No Dask scheduler answers at {address} ({error}). Start it.") from None
