"""Runs a command, and turns warnings and errors into plain lines."""

import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from bayes_arcokrig._support.advice import command_line
from bayes_arcokrig.cli.arguments import parser
from bayes_arcokrig.errors import ConvergenceWarning, ModelWarning

FAILED, BAD_INPUT, NOT_CONVERGED, PIPE_CLOSED = 1, 2, 3, 141


def run(argv: Sequence[str] | None) -> int:
    """The exit code of a command, which returns that, or else a table to print."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    args = parser().parse_args(argv)
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings(), command_line():
            warnings.showwarning = show
            for category in (ModelWarning, ConvergenceWarning):
                warnings.simplefilter("always", category)
            module, function = args.command.split(".")
            result = getattr(import_module(f"{__package__}.{module}"), function)(args)
            code = result if isinstance(result, int) else print_table(result)
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        _drop_output()
        return PIPE_CLOSED
    except OSError as error:
        if error.filename is None:
            _drop_output()
            return _fail(f"The output could not be written: {error.strerror or error}.", FAILED)
        remedy = "Check the path, its permissions and the space on its disk."
        return _fail(f"{error.filename}: {error.strerror}. {remedy}", BAD_INPUT)
    except ValueError as error:
        return _fail(str(error), BAD_INPUT)
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error.__cause__ or error, MemoryError | BrokenExecutor):
            raise
        return _fail("Memory ran out, or a worker died. Use fewer runs or workers.", FAILED)


def print_table(frame: Any, code: int = 0) -> int:
    from bayes_arcokrig.io.tables.writing import as_csv  # Help must not wait for pandas.

    sys.stdout.write(as_csv(frame))
    return code


@contextmanager
def output_folder(path: Path) -> Iterator[None]:
    """Make a folder, and take it away again if the work leaves it empty."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"{path} is a file, but the output needs a folder. Choose another --out.")
    new = [each for each in (path, *path.parents) if not each.exists()]
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for each in new:
                each.rmdir()


def _fail(message: str, code: int) -> int:
    print(f"error: {message}", file=sys.stderr)
    return code


def _drop_output() -> None:
    """Python flushes once more at exit, which would fail again and say so."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
