"""The command line. This module imports nothing slow, so that Ctrl-C is handled from the start."""

import atexit
import gc
import signal
import threading
from collections.abc import Sequence

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``bayes-arcokrig`` with these arguments, and return its exit code."""
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    if argv is None:  # the process is the command's own
        # The libraries' objects are many and all stay, so full collections only cost time.
        young, middle, old = gc.get_threshold()
        gc.set_threshold(young, middle, 10 * old)
        atexit.register(gc.freeze)
    usual = signal.getsignal(signal.SIGINT)
    in_main_thread = threading.current_thread() is threading.main_thread()
    if listens := in_main_thread and usual is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupt)
    try:
        from bayes_arcokrig.cli.outcome import run

        return run(argv)
    except BaseException as error:
        # A library that is being imported may turn the interruption into an error of its own.
        if interrupted or isinstance(error, KeyboardInterrupt):
            return INTERRUPTED
        raise
    finally:
        if listens:
            signal.signal(signal.SIGINT, usual)
