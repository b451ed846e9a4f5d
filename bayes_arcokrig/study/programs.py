"""Running a program so that none of its processes outlives its run."""

import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Event, Thread

import psutil

from bayes_arcokrig.study.outcomes import GRACE_SECONDS, RunFailed

STDOUT, STDERR = "stdout.txt", "stderr.txt"
POLL_SECONDS = 0.2


def run_program(args: list[str], folder: Path, timeout: float | None, stop: Event) -> None:
    """Raise `RunFailed` unless it exits with code 0. Setting `stop` ends it early."""
    start = time.monotonic()
    with _started(args, folder) as process:
        while process.poll() is None:
            if stop.is_set():
                raise KeyboardInterrupt
            if timeout and time.monotonic() - start > timeout:
                raise RunFailed(f"It passed its timeout of {timeout:g} s")
            with suppress(subprocess.TimeoutExpired):
                process.wait(POLL_SECONDS)
    code = process.returncode
    if {-code, code - 128} & {signal.SIGTERM, getattr(signal, "SIGKILL", None)}:
        time.sleep(GRACE_SECONDS)
    if code < 0:
        raise RunFailed(f"It was ended by signal {-code} ({signal.strsignal(-code)})")
    if code:
        raise RunFailed(f"It exited with code {code}")


@contextmanager
def _started(args: list[str], folder: Path) -> Iterator[subprocess.Popen[bytes]]:
    """It gets a process group of its own. Ctrl-C would otherwise reach it, and it might then exit
    with half an answer that looks whole."""
    with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
        try:
            process = subprocess.Popen(
                args,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        except OSError as error:
            raise RunFailed(f"{args[0]} could not be started: {error.strerror}") from None
    # The guard ends the group when its pipe closes, which it does even if we are killed.
    guard = os.name == "posix" and subprocess.Popen(
        ["/bin/sh", "-c", f"read line; kill -s KILL -- -{process.pid}"],
        stdin=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            end_tree(process.pid)
        if guard:
            guard.communicate()
        process.wait()


def end_tree(pid: int) -> None:
    """End a process and its descendants. They are asked first, so that they can free a licence."""
    with suppress(psutil.NoSuchProcess):
        tree = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
        for ending in psutil.Process.terminate, psutil.Process.kill:
            for each in tree:
                with suppress(psutil.Error):
                    ending(each)
            tree = psutil.wait_procs(tree, GRACE_SECONDS)[1]


def start_worker(parent: int) -> None:
    """Leave Ctrl-C to the study, and end with it. Otherwise a worker would wait for ever."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(POLL_SECONDS)
        end_tree(os.getpid())

    Thread(target=watch, daemon=True).start()
