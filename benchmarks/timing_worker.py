"""Time some rows for one tool at one size, and print each as a line of JSON (Linux).

Every row runs in a fork of the process that made the fit. So none gains from another's caches, its
peak memory is its own, and it can be cut off.
"""

import gc
import json
import os
import re
import resource
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import calls
import numpy as np
from measure import cores, peak_megabytes
from peers import PEERS, PeerFit
from workload import SIZES, SIZES_OF_TARGETS, Workload

# A command that ends by giving its peak memory, since the kernel's own count takes in its parent's.
_COMMAND = """
import atexit, pathlib, runpy, sys
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text(), file=sys.stderr))
runpy.run_module("bayes_arcokrig", run_name="__main__")
"""
_FIT_CUT_OFFS = 10  # our fit may take this multiple of the cut-off, as all other rows need it


def _in_a_fork(row: str, work: Callable[[], None]) -> None:
    if not (pid := os.fork()):
        try:
            work()
        except ValueError as refusal:  # as of `band`, where the outputs are no curve
            _say(row, refused=str(refusal))
        except Exception as error:
            _say(row, failed=repr(error))
        os._exit(0)
    if code := os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]):
        _say(row, **{"cut off" if code == -signal.SIGPROF else "failed": f"exit code {code}"})


def _say(row: str, **figures: object) -> None:
    print(json.dumps({"row": row, **figures}), flush=True)


def _cpu_seconds(who: int) -> float:
    """Not `time.process_time`, which counts in whole ticks while a timer is set."""
    usage = resource.getrusage(who)
    return usage.ru_utime + usage.ru_stime


def _timed(call: Callable[[], Any], cut_off: float) -> tuple[Any, float]:
    """A call's result and CPU seconds. Past the cut-off, the kernel ends the process."""
    signal.setitimer(signal.ITIMER_PROF, cut_off)
    start = _cpu_seconds(resource.RUSAGE_SELF)
    result, seconds = call(), _cpu_seconds(resource.RUSAGE_SELF) - start
    signal.setitimer(signal.ITIMER_PROF, 0)
    return result, seconds


def _call(row: str, work: Workload, fit: Any, cut_off: float) -> None:
    call = calls.CALLS[row]
    given, _ = _timed(partial(call.given, work, fit), cut_off)
    _, seconds = _timed(partial(call.run, work, given), cut_off)
    _say(row, seconds=seconds, megabytes=peak_megabytes())


def _command(row: str, work: Workload, fit: Any, cut_off: float) -> None:
    done = subprocess.run(
        [sys.executable, "-c", _COMMAND, *calls.COMMANDS[row](work, fit)],
        cwd=work.folder,
        capture_output=True,
        text=True,
        preexec_fn=partial(signal.setitimer, signal.ITIMER_PROF, cut_off),
    )
    if done.returncode == -signal.SIGPROF:
        signal.raise_signal(signal.SIGPROF)
    for message in re.findall(r"^(?:error:|\w+Error).*", done.stderr, re.MULTILINE):
        raise (ValueError if done.returncode == 2 else RuntimeError)(message)
    _say(row, seconds=_cpu_seconds(resource.RUSAGE_CHILDREN), megabytes=peak_megabytes(done.stderr))


def _fit_and_rows(tool: str, work: Workload, rows: list[str], cut_off: float) -> None:
    make = partial(PeerFit, PEERS[tool]) if tool in PEERS else calls.fitted
    fit, seconds = _timed(partial(make, work), cut_off * (1 if tool in PEERS else _FIT_CUT_OFFS))
    megabytes = peak_megabytes()
    gc.collect()  # or a row may pay for the garbage of what came before it

    def score() -> None:
        errors = (fit.predict(work.x[:1000]).mean - work.y[:1000]) / work.y.std(axis=0)
        _say("fit", seconds=seconds, megabytes=megabytes, rmse=np.sqrt(np.mean(errors**2)))

    for row in rows:
        timer = _command if row in calls.COMMANDS else _call
        _in_a_fork(row, score if row == "fit" else partial(timer, row, work, fit, cut_off))


def main(tool: str, size: str, cut_off: str, *rows: str) -> None:
    warnings.simplefilter("ignore")
    with cores(1), tempfile.TemporaryDirectory() as folder:
        if tool in PEERS:
            import_module(PEERS[tool].module)
        else:
            calls.warm_up(any(re.match("report|plots|to_arviz|sklearn", row) for row in rows))
        work = Workload((SIZES | SIZES_OF_TARGETS)[size], Path(folder))
        _in_a_fork("fit", partial(_fit_and_rows, tool, work, list(rows), float(cut_off)))


if __name__ == "__main__":
    main(*sys.argv[1:])
