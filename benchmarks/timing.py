"""Time every public call and command, beside an earlier release, libKriging and egobox.

    python benchmarks/timing.py --rows 'limit|plots.*' --sizes 'usual|runs' --release 3d6e977
    python benchmarks/timing.py --targets --release 3d6e977 --peers

Times are CPU seconds on one core. Memory is the peak of the process, libraries included.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import peers
from calls import CALLS, COMMANDS
from cases import ROOT
from markdown_table import table
from measure import checked_out
from workload import SIZES, SIZES_OF_TARGETS

RELEASE, NOW = "3d6e977", "This package"
ROWS = ["fit", *CALLS, *COMMANDS]
CUT_OFF_SECONDS = 30.0

Figures = dict[str, Any]  # of one row, size and tool, as `timing_worker.py` gives them


class Target(NamedTuple):
    title: str
    row: str
    size: str
    times_as_fast: int | None  # as RELEASE


TARGETS = [
    *(
        Target(f"{title}, {runs:,} + 30 runs", row, f"{runs}+30", goal)
        for title, row, goals in [
            ("Fit", "fit", {100: 1, 600: 3, 1400: 15, 2000: None}),
            ("10,000 intervals", "intervals", {100: 4, 600: 8, 1400: 8}),
            ("The mean at one point, 500 times", "mean-loop", {100: 3}),
        ]
        for runs, goal in goals.items()
    ),
    Target("The report, 80 + 25 runs", "report", "usual", 3),
    Target("`limit` at 100 points", "limit", "three-levels", 10),
    Target("`propagate` on a curve of 60 points", "propagate", "curve", 10),
    Target("`calibrate` on 500 + 150 runs", "calibrate", "500+150", 5),
    Target("Ten gradients, five levels that are not nested", "gradient-loop", "five-apart", 20),
]


def _tools(stack: ExitStack, release: str | None, with_peers: bool) -> dict[str, Path]:
    """Each tool, with the folder from which its process imports this package."""
    found = {NOW: ROOT}
    if release:
        found[Path(release).name] = stack.enter_context(checked_out(release))
    installed = [name for name, peer in peers.PEERS.items() if find_spec(peer.module)]
    return found | dict.fromkeys(installed if with_peers else [], ROOT)


def _worker(tool: str, folder: Path, size: str, rows: list[str], cut_off: float) -> Iterator[Any]:
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS"], "1")
    env = os.environ | threads | {"PYTHONPATH": str(folder), "MPLBACKEND": "agg"}
    script = Path(__file__).with_name("timing_worker.py")
    command = [sys.executable, str(script), tool, size, str(cut_off), *rows]
    with subprocess.Popen(command, env=env, stdout=subprocess.PIPE, text=True) as process:
        yield from (json.loads(line) for line in process.stdout or () if line.startswith("{"))
    if process.returncode:
        raise RuntimeError(f"{tool} could not be timed at the size {size!r}.")


def measured(
    wanted: Mapping[str, list[str]], tools: Mapping[str, Path], cut_off: float
) -> dict[tuple[str, str, str], Figures]:
    """By row, size and tool. `wanted` has the rows of each size, at which the tools take turns."""
    found = {}
    for size, rows in wanted.items():
        for tool, folder in tools.items():
            own = [row for row in rows if tool not in peers.PEERS or row in peers.ROWS]
            if not own or (tool in peers.PEERS and (SIZES | SIZES_OF_TARGETS)[size].outputs > 1):
                continue
            for figures in _worker(tool, folder, size, own, cut_off):
                print(size, tool, figures, file=sys.stderr, flush=True)
                found[figures["row"], size, tool] = figures
    return found


def _cell(figures: Figures | None, memory: bool = True) -> str:
    if not figures:
        return ""
    if "seconds" not in figures:
        return next(word for word in ("refused", "cut off", "failed") if word in figures)
    notes = [f"{figures['megabytes']:,.0f} MB"] if memory else []
    notes += [f"RMSE {figures['rmse']:.2g}"] if "rmse" in figures else []
    return f"{figures['seconds']:.3g}" + (f" ({', '.join(notes)})" if notes else "")


def _times_as_fast(now: Figures | None, before: Figures | None) -> str:
    if now and before and "seconds" in now and "seconds" in before:
        return f"{before['seconds'] / now['seconds']:.1f}"
    return ""


def by_row(wanted: Mapping[str, list[str]], tools: Mapping[str, Path], cut_off: float) -> str:
    """A line for each row and size, with a column for each tool."""
    found, others = measured(wanted, tools, cut_off), list(tools)[1:]
    lines = []
    for row, size in [(row, size) for row in ROWS for size in wanted if (row, size, NOW) in found]:
        now, *theirs = (found.get((row, size, tool)) for tool in tools)
        ratios = [_times_as_fast(now, each) for each in theirs]
        lines.append([row, size, *map(_cell, [now, *theirs]), *ratios])
    return table(["Row", "Size", *tools, *(f"Times as fast as {v}" for v in others)], lines)


def of_targets(targets: list[Target], tools: Mapping[str, Path], cut_off: float) -> str:
    wanted = {t.size: [each.row for each in targets if each.size == t.size] for t in targets}
    found, lines = measured(wanted, tools, cut_off), []
    for title, row, size, goal in targets:
        figures = [found.get((row, size, tool)) for tool in tools]
        cells = [_cell(each, memory=False) for each in figures]
        lines.append([title, *cells, _times_as_fast(*figures[:2]), goal or ""])
    return table(["Work", *tools, f"Times as fast as {list(tools)[1]}", "Target"], lines)


def targets(figures: Path) -> str:
    with ExitStack() as stack:
        return of_targets(TARGETS, _tools(stack, RELEASE, True), CUT_OFF_SECONDS)


def every_call(figures: Path) -> str:
    with ExitStack() as stack:
        return by_row({"usual": ROWS}, _tools(stack, RELEASE, False), CUT_OFF_SECONDS)


def growth(figures: Path) -> str:
    """The main calls at the larger sizes, but for two at which most would be cut off."""
    rows = ["fit", "intervals", "gradient", "simulate", "loo", "sensitivity", "suggest", "optimum"]
    rows += ["propagate", "calibrate", "limit", "report"]
    sizes = [size for size in SIZES if size not in ("usual", "long-curve", "apart-levels")]
    found = measured(dict.fromkeys(sizes, rows), {NOW: ROOT}, CUT_OFF_SECONDS / 2)
    lines = [[row, *(_cell(found.get((row, v, NOW)), False) for v in sizes)] for row in rows]
    peaks = [max(v.get("megabytes", 0) for k, v in found.items() if k[1] == s) for s in sizes]
    return table(["Row", *sizes], [*lines, ["Most MB", *(f"{peak:,.0f}" for peak in peaks)]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    every_size = [*SIZES, *SIZES_OF_TARGETS]
    parser.add_argument("--rows", default=".*", help=f"a regular expression for: {' '.join(ROWS)}")
    parser.add_argument("--sizes", help=f"the same for: {' '.join(every_size)}")
    parser.add_argument("--targets", action="store_true", help="only the rows that have a target")
    parser.add_argument("--release", help="a folder or a git ref to time too")
    parser.add_argument("--peers", action="store_true", help="time libKriging and egobox too")
    text = "the CPU seconds after which a call is ended; this package's fit gets ten times that"
    parser.add_argument("--cut-off", type=float, default=CUT_OFF_SECONDS, help=text)
    args = parser.parse_args()
    rows = [row for row in ROWS if re.fullmatch(args.rows, row)]
    pattern = args.sizes or (".*" if args.targets else "|".join(SIZES))
    sizes = [size for size in every_size if re.fullmatch(pattern.replace("+", r"\+"), size)]
    if not (rows and sizes):
        parser.error("no row or no size matches; --help lists them")
    with ExitStack() as stack:
        tools = _tools(stack, args.release or (RELEASE if args.targets else None), args.peers)
        if args.targets:
            chosen = [each for each in TARGETS if each.row in rows and each.size in sizes]
            print(of_targets(chosen, tools, args.cut_off))
        else:
            print(by_row(dict.fromkeys(sizes, rows), tools, args.cut_off))


if __name__ == "__main__":
    main()
