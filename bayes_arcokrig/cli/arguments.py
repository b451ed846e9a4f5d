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


# How a value is parsed follows from the form in which the help shows it.
_FORMS: dict[str, dict[str, Any]] = {
    "A,B": {"type": names, "action": "extend"},
    "40,12": {"type": partial(numbers, int, "40,12")},
    "1,10": {"type": partial(numbers, float, "1,12.5")},
    "N": {"type": int},
    **{form: {"type": float} for form in ("P", "VALUE")},
    **{form: {"type": Path} for form in ("FILE", "DIR", "FIT", "TABLE", "CONFIG")},
    **{form: {"action": "append"} for form in ("NAME=LOW:HIGH", "NAME=normal:MEAN,SD", "LOW:HIGH")},
    "'A+B<=1'": {"action": "append"},
}
# The arguments that several commands have, each with its form and its help.
_SHARED = {
    "fit": ("FIT", "a saved fit, such as out/fit.nc"),
    "--seed": ("N", "the same seed gives the same result"),
    "--prob": ("P", "the intervals' probability (default: 0.95)"),
    "--level": ("LEVEL", "a name or an index from 0 (default: the most accurate)"),
    "--level-column": ("NAME", "the column that says which level each row is"),
    "--target": ("A,B", "the output column(s) (default: named as in the fit)"),
    "--field": ("COLUMN", "the column that names each run's file: a table or a mesh"),
    "--along": (
        "A,B",
        "the column of positions, or those of coordinates, in a long table or a run's file",
    ),
    "--output": (
        "NAME",
        "which of several outputs to ask about, or the max, min or mean of them all",
    ),
    "--integer": ("A,B", "the inputs that take whole numbers"),
    "--bounds": ("NAME=LOW:HIGH", "an input's range, or NAME=A,B for labels; may be repeated"),
    "--candidates": ("FILE", "a table of the inputs to choose among (default: the runs' range)"),
    "--constraint": ("NAME=LOW:HIGH", "where an output must lie, as stress=:250; may be repeated"),
    "--no-ties": (None, "leave any linear tie that all runs keep, such as shares that add up to 1"),
    "--input": (
        "NAME=normal:MEAN,SD",
        "a random input: normal, lognormal, gumbel, gamma or weibull with its own mean and sd; "
        "LOW:HIGH for a uniform one; a fixed value; or labels, as steel:0.7,brass:0.3. Repeat it "
        "for each input",
    ),
    "--scatter": ("NAME=normal:MEAN,SD", "what manufacture adds to a chosen input, as for --input"),
    "--allowed": ("'A+B<=1'", "a linear inequality that the inputs must keep; may be repeated"),
    "--confidence": ("P", "that all constraints hold (default: 0.95)"),
    "--minimize": ("OUTPUT", "an aim: an output, or the max, min or mean of all; may be repeated"),
    "--maximize": ("OUTPUT", "the same, for an aim that should be high"),
    "--samples": ("FILE", "a table of samples of all the inputs, which may be dependent"),
    "--above": ("VALUE", "ask about outputs above this (write --above=-1e3 if it starts with -)"),
    "--below": ("VALUE", "ask about outputs below this"),
    "--no-report": (None, "write only fit.nc, which is faster"),
    "--encoding": ("NAME", "of text tables, such as cp1251 (default: detected)"),
    "--decimal": ("MARK", "'.' or ',' (default: detected)"),
    "--sheet": ("NAME", "of a workbook, or a Tecplot zone (default: the sheet with the columns)"),
}
_SETTINGS: dict[str, dict[str, Any]] = {
    "--prob": {"default": 0.95},
    "--confidence": {"default": 0.95},
    **{
        f"--{sense}": {
            "dest": "aims",
            "action": "append",
            "nargs": "?",  # no name is needed if there is one output
            "const": (sense, None),
            "type": partial(lambda *pair: pair, sense),
        }
        for sense in ("minimize", "maximize")
    },
    "--level": {"default": "-1"},
    "--decimal": {"choices": [".", ","]},
    "--no-ties": {"dest": "keep_ties", "action": "store_false"},
    "--no-report": {"dest": "report", "action": "store_false"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


def _add(group: Any, flags: str, form: str | None = None, text: str = "", **settings: Any) -> None:
    """Add an argument, or without a `text` some of the shared ones."""
    if text:
        shown = {"metavar": form, **_FORMS.get(form, {})} if form else {}
        group.add_argument(*flags.split(), help=text, **shown, **settings)
    for flag in [] if text else flags.split():
        _add(group, flag, *_SHARED[flag], **_SETTINGS.get(flag, {}))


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
    of_tables = "--encoding --decimal --sheet"
    of_aims = "--minimize --maximize --constraint --confidence --scatter"
    of_a_search = f"{of_aims} --bounds --allowed --candidates --integer --no-ties {of_tables}"

    def command(function: str, text: str) -> Callable[..., None]:
        name = function.partition(".")[2]
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(command=function)
        return partial(_add, sub)

    def one_of(add: Any, required: bool = False) -> Callable[..., None]:
        return partial(_add, add.args[0].add_mutually_exclusive_group(required=required))

    add = command("planning.design", "print a first nested design of runs, as CSV")
    add("--sizes", "40,12", "the number of runs at each level, cheapest first", required=True)
    add("--names", "A,B", "the levels' names (default: their indices, from 0)")
    add("--bounds --input --integer --allowed --seed")

    add = command("fitting.run", "fit as a TOML config says; write fit.nc and report.html")
    add("config", "CONFIG", "such as the one that the example command writes")
    add("--out", "DIR", "default: the config's out, or out/CONFIG")
    add("--no-report")

    add = command("fitting.fit", "fit the default model; write fit.nc and report.html")
    add("files", "FILE", "the tables, cheapest level first", nargs="+")
    add("--out", "DIR", "the folder to write to", required=True)
    add("--target", "A,B", "the output column(s), with one file per level")
    add("--field --along")
    text = "with one file: each level's column, or its value in the level column, cheapest first"
    add("--levels", "A,B", text)
    add("--inputs", "A,B", "the input columns (default: all the others)")
    add("--categorical", "A,B", "the input columns that hold labels, such as a material")
    text = "the column of the runs' sd for each target or level's column, or 0 if that is exact"
    add("--noise", "A,B", text)
    add("--names", "A,B", "the levels' names (default: those of the files or columns)")
    text = (
        "leave out runs whose output is blank, NaN or 'failed', and keep away from them (where "
        "each level has a column, a blank was not run)"
    )
    add("--skip-failed", None, text, dest="failed", action="store_const", const="skip")
    text = (
        "the scale to model the output on, or the unit of a wrapped angle (default: auto, which "
        "lets the runs decide)"
    )
    add("--transform", None, text, choices=TRANSFORMS, default="auto")
    text = (
        "values that the output cannot pass, such as 0:1, or 0: with no upper one; or "
        "NAME=LOW:HIGH, repeated, for each of several (write --limits=-1:1 if it starts with -)"
    )
    add("--limits", "LOW:HIGH", text)
    add("--log-inputs", "A,B", "the inputs to model by their logarithms (default: the runs decide)")
    add("--level-column --seed --no-report --encoding --decimal")
    add("--sheet", "NAME", f"{_SHARED['--sheet'][1]}, or once for each level", action="append")

    add = command("studying.study", "run your programs within a budget, as a TOML config says")
    add("config", "CONFIG", "such as the one that 'example study' writes")
    add(
        "--out", "DIR", "the study's folder, where it goes on if it has begun (default: out/CONFIG)"
    )
    add("--budget", "VALUE", "the most that all runs may cost; a larger one extends a study")
    add("--workers", "N", "how many runs to make at once")
    add("--no-report")

    add = command("using.predict", "print predictions at new inputs, as CSV")
    add(f"fit --level --prob {of_tables}")
    add("table", "TABLE", "the new inputs; other columns are given back")
    add("--mesh", "FILE", "write each predicted field to a mesh file, such as out.vtu")

    add = command("using.score", "judge a fit on a table of test runs; print CSV")
    add(f"fit --target --field --along --level-column --level --prob {of_tables}")
    add("table", "TABLE", "runs that the fit has not seen, with their outputs")

    add = command("using.export", "write a predictor that needs no Python")
    add("fit")
    add("file", "FILE", "ending in .c, .fmu, .onnx or .xlsx")

    add = command("planning.suggest", "print the runs to make next, as CSV")
    add("--cost", "1,10", "of one run at each level", required=True)
    add("-n --n", "N", "how many runs (default: 1)", default=1)
    text = "be surer everywhere, seek an optimum, or find where a threshold is passed"
    add("--goal", None, text, choices=GOALS)
    add("--pending", "FILE", "rows of an earlier suggest that are still running")
    one_of(add)("--input --samples")
    add(f"fit --above --below --output --seed {of_a_search}")

    add = command("planning.optimum", "print the best design, or the front of several aims, as CSV")
    add(f"fit --input {of_a_search}")
    add("--size", "N", "the most rows of a front (default: 30)", default=30)
    add("--out", "DIR", "a folder to write a front's pareto.html to")

    text = "print an output's distribution under random inputs, as CSV"
    add = command("analysing.propagate", text)
    one_of(add)("--input --samples")
    add("--out", "DIR", "a folder to write propagation.html to")
    add(f"fit --above --below --output --prob --seed {of_tables}")

    add = command("analysing.calibrate", "infer unknown inputs from measurements; print CSV")
    text = "an unknown input's prior, written as for propagate --input; may be repeated"
    add("--prior", "NAME=LOW:HIGH", text, required=True)
    text = "the measurements' sd, as a column or a number, for all outputs or each (default: infer)"
    add("--noise", "A,B", text)
    add_discrepancy = one_of(add)
    text = "how far reality typically lies from the code (default: infer)"
    add_discrepancy("--discrepancy", "VALUE", text, default=True)
    text = "take the code to be right"
    add_discrepancy("--no-discrepancy", None, text, dest="discrepancy", action="store_false")
    add("--out", "DIR", "a folder to write calibration.html and draws.csv to")
    add(f"fit --target --prob --seed {of_tables}")
    add("table", "TABLE", "the measurements: the known inputs, and any of the outputs")

    add = command("analysing.limit", "print the answer at mesh size zero, from a few meshes")
    add("table", "TABLE", "a row for each mesh")
    add_sizes = one_of(add, required=True)
    add_sizes("--mesh", "COLUMN", "the meshes' sizes, as lengths such as 0.125 or 1/8")
    add_sizes("--cells", "COLUMN", "their numbers of cells, with --dimension")
    add("--dimension", "N", "that the cells fill", choices=range(1, 5))
    add("--target", "A,B", "the column(s) of results", required=True)
    add("--order", "P", "the method's order; two meshes need it")
    add("--out", "DIR", "a folder to write limit.html to")
    add(f"--prob {of_tables}")

    add = command("fitting.example", "write a working config and its data")
    add("name", None, "which example", choices=EXAMPLES)
    add("--out", "DIR", "default: the current folder", default=Path())
    return top
