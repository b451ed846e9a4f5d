"""The commands that write files: run, fit and example."""

import multiprocessing
import shlex
import signal
import sys
import tempfile
import threading
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import InvalidStateError, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_arcokrig.cli.outcome import FAILED, NOT_CONVERGED, output_folder
from bayes_arcokrig.cli.values import read_ranges
from bayes_arcokrig.errors import warn
from bayes_arcokrig.examples import write_example
from bayes_arcokrig.io.atomic import check_writable, write_files
from bayes_arcokrig.io.config import KEYS, Config, read_config
from bayes_arcokrig.io.saved import contents
from bayes_arcokrig.io.tables.reading import read_levels
from bayes_arcokrig.model import Cokriging
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.sampling.workers import end_with_parent

# It stands in until the report is ready, so that an earlier fit's is never beside the new fit.
_UNFINISHED_REPORT = b"""<!doctype html><title>No report yet</title>
<p>The fit is saved, but its report is not finished. If the command has stopped, make it with
<code>bac.report.write(bac.load("fit.nc"), "report.html")</code>.
"""


def run(args: Namespace) -> int:
    config = read_config(args.config)
    out, report = args.out or config.out, args.report and config.report
    return _carry_out(replace(config, out=out, report=report))


def fit(args: Namespace) -> int:
    data = {key: getattr(args, key) for key in KEYS["data"] if getattr(args, key) is not None}
    model = {
        "transform": args.transform,
        "limits": args.limits and read_ranges("--limits", args.limits),
        "log_inputs": args.log_inputs or "auto",
    }
    return _carry_out(Config(args.out, data, model, fit={"seed": args.seed}, report=args.report))


def example(args: Namespace) -> int:
    paths = write_example(args.name, args.out)
    print(f"Wrote {', '.join(map(str, paths))}")
    command = "study" if args.name == "study" else "run"
    print(f"Next: bayes-arcokrig {command} {shlex.quote(str(paths[0]))}")
    return 0


def _carry_out(config: Config) -> int:
    data = dict(config.data)
    if isinstance(target := data.get("target"), list) and len(target) == 1:
        data["target"] = target[0]
    model = Cokriging(read_levels(**data), failed=data.get("failed", "refuse"), **config.model)
    fit_file, report_file = config.out / "fit.nc", config.out / "report.html"
    files = {fit_file: b""} | ({report_file: _UNFINISHED_REPORT} if config.report else {})
    with output_folder(config.out):
        for path in files:
            check_writable(path)
        with _workers(config.workers) as executor:
            result: Fit = getattr(model, config.method)(**config.fit, **executor)
        # The fit goes to the disk before the report is begun, so that no fault there can lose it.
        folder = _write_or_keep(files | {fit_file: contents.to_bytes(fitted_of(result))})
        is_in_place, answers = folder == config.out, list[str]()
        if config.report:
            if config.fit.get("progress", sys.stderr.isatty()):
                print("Checking the fit and drawing the report...", file=sys.stderr)
            try:
                html, answers = _report(result)
                is_in_place &= _write_or_keep({folder / report_file.name: html}) == folder
            except Exception:
                warn(f"The fit is saved in {folder / fit_file.name}, but its report failed.")
                raise
        if not is_in_place:
            return FAILED

    if not config.report and report_file.exists():
        warn(f"{report_file} is the report of an earlier fit. Delete it, or fit with a report.")
    print(result)
    print(f"Inputs: {', '.join(fitted_of(result).runs.inputs.names)}", *answers, sep="\n")
    seed = "" if config.method == "condition" else f" (seed {result.seed})"
    print(f"Wrote {' and '.join(map(str, files))}{seed}")
    return 0 if result.converged else NOT_CONVERGED


def _write_or_keep(files: dict[Path, bytes]) -> Path:
    """The files' folder. A fit may have taken hours, so if they cannot go in their place they go
    to a new folder, and a message says which."""
    folder = next(iter(files)).parent
    try:
        write_files(files)
    except PermissionError as error:
        folder = Path(tempfile.mkdtemp(prefix="new-fit-", dir=folder))
        write_files({folder / path.name: content for path, content in files.items()})
        kept = f"Look in {folder} for the new {' and '.join(path.name for path in files)}."
        print(f"error: {error.filename}: {error.strerror}. {kept}", file=sys.stderr)
    return folder


def _report(result: Fit) -> tuple[bytes, list[str]]:
    """The page, and its answers as lines for the terminal."""
    # Imported here so that a fit with no report does not wait for matplotlib.
    from bayes_arcokrig.report import findings, layout, page

    found, lines = findings.examine(result), []
    html = page.build(result, found).encode(errors="replace")
    for note in found.notes:
        warn(note)
    for question, answer in list(found.answers.items())[1:]:
        why = f" {answer.detail}" if answer.headline == layout.NOT_KNOWN else ""
        lines.append(f"{question} {answer.headline}{why}")
        lines += [f"  Next: {answer.next_step}"] if answer.next_step else []
    return html, lines


@contextmanager
def _workers(count: int) -> Iterator[dict[str, Any]]:
    """The keywords that spread a fit over this many processes."""
    if count == 1:
        yield {}
        return
    context, usual_hook = multiprocessing.get_context("spawn"), threading.excepthook
    # Python 3.11's pool trips over its cancelled jobs when its workers end in that way.
    threading.excepthook = lambda failure: (
        None if failure.exc_type is InvalidStateError else usual_hook(failure)
    )
    try:
        with ProcessPoolExecutor(count, context, _start_worker) as pool:
            usual_handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
            try:
                for _ in range(count):
                    pool.submit(int)
            finally:
                signal.signal(signal.SIGINT, usual_handler)
            yield {"executor": pool}
    finally:
        threading.excepthook = usual_hook


def _start_worker() -> None:
    """Ctrl-C must end a worker at once and without a traceback: it ignores the signal while it
    starts, and then takes the default action."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    end_with_parent()
