"""The commands' arguments and help."""

import argparse
import csv
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from bayes_arcokrig._support.advice import EXAMPLES, GOALS, TRANSFORMS
from bayes_arcokrig._version import __version__

_EXIT_CODES = "Exit codes: 0 done, 1 failed, 2 bad input, 3 saved but not converged."


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """Parsed arguments name the function to run as `command`, by its module in this package.

    It is imported only then, so that help and mistakes in the arguments come back at once.
    """
    top = _Parser(
        prog="bayes-arcokrig",
        description="Predict an expensive simulator from a few of its runs and many cheaper ones.",
        epilog=f"To get started: bayes-arcokrig example borehole. {_EXIT_CODES}",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, function: str, text: str) -> Callable[..., Any]:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=function)
        return sub.add_argument

    def one_of(name: str, required: bool = False) -> Callable[..., Any]:
        return commands.choices[name].add_mutually_exclusive_group(required=required).add_argument

    add = command("design", "planning.design", "print a first nested design of runs, as CSV")
    text = "an input and its range, or NAME=A,B for its labels; repeat it for each input"
    add("--bounds", action="append", metavar="NAME=LOW:HIGH", help=text)
    text = "a random input, as for propagate; its runs reach far into its tails"
    add("--input", action="append", metavar="NAME=normal:MEAN,SD", help=text)
    _integer(add)
    text = "the number of runs at each level, cheapest first"
    add("--sizes", type=partial(numbers, int, "40,12"), required=True, metavar="40,12", help=text)
    text = "the levels' names (default: their indices, from 0)"
    add("--names", type=names, action="extend", metavar="A,B", help=text)
    add("--seed", type=int, metavar="N", help="the same seed gives the same design")

    add = command("run", "fitting.run", "fit as a TOML config says; write fit.nc and report.html")
    add("config", type=Path)
    add("--out", type=Path, metavar="DIR", help="default: the config's out, or out/CONFIG")
    _no_report(add)

    add = command("fit", "fitting.fit", "fit the default model; write fit.nc and report.html")
    add("files", type=Path, nargs="+", metavar="FILE", help="the tables, cheapest level first")
    add("--out", type=Path, metavar="DIR", required=True, help="the folder to write to")
    for option, text in {
        "--target": "the output column(s), with one file per level",
        "--levels": "with one file for all levels: the column of each, cheapest first, or its "
        "value in the level column",
        "--inputs": "the input columns (default: all the others)",
        "--categorical": "the input columns that hold labels, such as a material",
        "--noise": "the column of each run's standard deviation: one for each target, or for "
        "each level's column, with 0 for one that is exact",
        "--names": "the levels' names (default: those of the files or columns)",
    }.items():
        add(option, type=names, action="extend", metavar="A,B", help=text)
    text = (
        "leave out runs whose output is blank, NaN or 'failed', and keep away from them (where "
        "each level has a column, a blank was not run)"
    )
    add("--skip-failed", dest="failed", action="store_const", const="skip", help=text)
    text = "the scale to model the output on (default: auto, which lets the runs decide)"
    add("--transform", choices=TRANSFORMS, default="auto", help=text)
    text = (
        "values that the output cannot pass, such as 0:1, or 0: with no upper one; or "
        "NAME=LOW:HIGH, repeated, for each of several (write --limits=-1:1 if it starts with -)"
    )
    add("--limits", action="append", metavar="LOW:HIGH", help=text)
    text = "the inputs to model by their logarithms (default: the runs decide)"
    add("--log-inputs", type=names, action="extend", metavar="A,B", help=text)
    add("--level-column", metavar="NAME", help="the column that says which level each row is")
    add("--seed", type=int, metavar="N", help="the same seed gives the same fit")
    _no_report(add)
    _table_options(add, by_level=True)

    add = command("predict", "using.predict", "print predictions at new inputs, as CSV")
    add("fit", type=Path, help="a saved fit, such as out/fit.nc")
    add("table", type=Path, help="the new inputs; other columns are given back")
    _prediction_options(add)

    add = command("score", "using.score", "judge a fit on a table of test runs; print CSV")
    add("fit", type=Path, help="a saved fit, such as out/fit.nc")
    add("table", type=Path, help="runs that the fit has not seen, with their outputs")
    text = "the output column(s) (default: named as in the fit)"
    add("--target", type=names, action="extend", metavar="A,B", help=text)
    add("--level-column", metavar="NAME", help="the column that says which level each row is")
    _prediction_options(add)

    add = command("suggest", "deciding.suggest", "print the runs to make next, as CSV")
    add("fit", type=Path, help="a saved fit, such as out/fit.nc")
    text = "of one run at each level"
    add("--cost", type=partial(numbers, float, "1,12.5"), required=True, metavar="1,10", help=text)
    add("-n", "--n", type=int, default=1, help="how many runs (default: 1)")
    text = "be surer everywhere, seek an optimum, or find where a threshold is passed"
    add("--goal", choices=GOALS, default=GOALS[0], help=text)
    _search_options(add)
    _threshold_options(add, one_of("suggest"))
    text = "rows of an earlier suggest that are still running"
    add("--pending", type=Path, metavar="FILE", help=text)
    add("--output", metavar="NAME", help="which of several outputs to serve")
    add("--seed", type=int, metavar="N", help="the same seed gives the same suggestions")
    _table_options(add)

    add = command("optimum", "deciding.optimum", "print the best design that is safe, as CSV")
    add("fit", type=Path, help="a saved fit, such as out/fit.nc")
    add_goal = one_of("optimum", required=True)
    for goal in ("minimize", "maximize"):
        text = f"the output to {goal[:-2]}se (no name is needed if there is one)"
        add_goal(f"--{goal}", nargs="?", const="", metavar="OUTPUT", help=text)
    _search_options(add)
    text = "that all constraints hold (default: 0.95)"
    add("--confidence", type=float, default=0.95, metavar="P", help=text)
    _table_options(add)

    text = "print an output's distribution under random inputs, as CSV"
    add = command("propagate", "deciding.propagate", text)
    add("fit", type=Path, help="a saved fit, such as out/fit.nc")
    _threshold_options(add, one_of("propagate"))
    add("--output", metavar="NAME", help="which of several outputs (default: all)")
    _result_options(add, "propagation.html")

    text = "infer unknown inputs from measurements, and print their summary as CSV"
    add = command("calibrate", "calibrating.calibrate", text)
    add("fit", type=Path, help="a saved fit, such as out/fit.nc")
    add("table", type=Path, help="the measurements: the known inputs, and any of the outputs")
    text = "an unknown input's prior, written as for propagate --input; may be repeated"
    add("--prior", action="append", required=True, metavar="NAME=LOW:HIGH", help=text)
    text = (
        "the column of the measurements' sd, or a number, for all outputs or each (default: infer)"
    )
    add("--noise", type=names, action="extend", metavar="COLUMN", help=text)
    text = "the output column(s) (default: named as in the fit)"
    add("--target", type=names, action="extend", metavar="A,B", help=text)
    add_discrepancy = one_of("calibrate")
    text = "how far reality typically lies from the code (default: infer)"
    add_discrepancy("--discrepancy", type=float, default=True, metavar="SIZE", help=text)
    text = "take the code to be right"
    add_discrepancy("--no-discrepancy", dest="discrepancy", action="store_false", help=text)
    _result_options(add, "calibration.html and draws.csv")

    text = "print the answer at mesh size zero, from the results on a few meshes, as CSV"
    add = command("limit", "meshes.limit", text)
    add("table", type=Path, help="a row for each mesh")
    add_sizes = one_of("limit", required=True)
    add_sizes("--mesh", metavar="COLUMN", help="the meshes' sizes, as lengths such as 0.125 or 1/8")
    add_sizes("--cells", metavar="COLUMN", help="their numbers of cells, with --dimension")
    add("--dimension", type=int, choices=range(1, 5), metavar="D", help="that the cells fill")
    text = "the column(s) of results"
    add("--target", type=names, action="extend", required=True, metavar="A,B", help=text)
    add("--order", type=float, metavar="P", help="the method's order; two meshes need it")
    _result_options(add, "limit.html", is_random=False)

    add = command("example", "fitting.example", "write a working config and its data")
    add("name", choices=EXAMPLES)
    add("--out", type=Path, default=Path(), metavar="DIR", help="default: the current folder")
    return top


def _integer(add: Callable[..., Any]) -> None:
    text = "the inputs that take whole numbers"
    add("--integer", type=names, action="extend", metavar="A,B", help=text)


def _search_options(add: Callable[..., Any]) -> None:
    text = (
        "where to search along one input (default: the runs' range), or NAME=A,B for some of "
        "its labels; may be repeated"
    )
    add("--bounds", action="append", metavar="NAME=LOW:HIGH", help=text)
    add("--candidates", type=Path, metavar="FILE", help="a table of the inputs to choose among")
    _integer(add)
    text = "leave any linear tie that all runs keep, such as shares that add up to 1"
    add("--no-ties", dest="keep_ties", action="store_false", help=text)
    text = "where an output must lie at the optimum, such as stress=:250; may be repeated"
    add("--constraint", action="append", metavar="NAME=LOW:HIGH", help=text)


def _threshold_options(add: Callable[..., Any], add_inputs: Callable[..., Any]) -> None:
    text = (
        "a random input: normal, lognormal, gumbel, gamma or weibull with its own mean and sd; "
        "LOW:HIGH for a uniform one; a fixed value; or labels, as steel:0.7,brass:0.3. Repeat it "
        "for each input"
    )
    add_inputs("--input", action="append", metavar="NAME=normal:MEAN,SD", help=text)
    text = "a table of samples of all the inputs, which may be dependent"
    add_inputs("--samples", type=Path, metavar="FILE", help=text)
    for side in ("above", "below"):
        text = f"ask about the output being {side} this (write --{side}=-1e3 if it starts with -)"
        add(f"--{side}", type=float, metavar="VALUE", help=text)


def _result_options(add: Callable[..., Any], files: str, is_random: bool = True) -> None:
    add("--prob", type=float, default=0.95, help="the intervals' probability (default: 0.95)")
    add("--out", type=Path, metavar="DIR", help=f"a folder to write {files} to")
    if is_random:
        add("--seed", type=int, metavar="N", help="the same seed gives the same answers")
    _table_options(add)


def _no_report(add: Callable[..., Any]) -> None:
    text = "write only fit.nc, which is faster"
    add("--no-report", dest="report", action="store_false", help=text)


def _prediction_options(add: Callable[..., Any]) -> None:
    add("--level", default="-1", help="a name or an index from 0 (default: the most accurate)")
    add("--prob", type=float, default=0.95, help="the intervals' probability (default: 0.95)")
    _table_options(add)


def _table_options(add: Callable[..., Any], by_level: bool = False) -> None:
    add("--encoding", metavar="NAME", help="of text tables, such as cp1251 (default: detected)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',' (default: detected)")
    text = (
        f"of a workbook, or a Tecplot zone{', or once for each level' * by_level} "
        "(default: the sheet with the columns)"
    )
    add("--sheet", metavar="NAME", action="append" if by_level else "store", help=text)


def names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes, as in CSV."""
    found = [name.strip() for row in csv.reader([text], skipinitialspace=True) for name in row]
    if not found or not all(found):
        raise argparse.ArgumentTypeError(f"{text!r} has an empty name. Write names as a,b,c")
    return found


def numbers(kind: type, example: str, text: str) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list such as {example}") from None
