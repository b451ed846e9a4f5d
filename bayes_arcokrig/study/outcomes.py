"""One call of a code, and what came of it. Worker processes import this, so it stays light."""

import errno
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_arcokrig.runs.arrays import LARGEST

LOG_LINES = 15
# A run that was killed may be the first victim of a shutdown. It counts as failed only if the
# study is still alive this long afterwards.
GRACE_SECONDS = 1.0


class Outcome(NamedTuple):
    """A `result` is a number, a list or a dict of numbers, or a tuple of positions and values."""

    result: Any = None
    failure: str = ""
    log: str = ""
    seconds: float = 0.0


class RunFailed(RuntimeError):
    """A code gave no result. Any note holds the end of its log."""


class MachineFault(OSError):
    """The machine is to blame, as for a full disk, so the run must be made again."""


def attempt(code: Callable[..., Any], *arguments: Any) -> Outcome:
    start = time.perf_counter()
    try:
        outcome = Outcome(as_result(code(*arguments)))
    except RunFailed as error:
        outcome = Outcome(None, str(error), "\n".join(getattr(error, "__notes__", [])))
    except (Exception, SystemExit) as error:
        is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        if is_full or isinstance(error, MachineFault):
            raise
        error.__traceback__ = error.__traceback__ and error.__traceback__.tb_next
        trace = "".join(traceback.format_exception(error)).splitlines()[-LOG_LINES:]
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        outcome = Outcome(None, f"{cause:.500}", "\n".join(trace))
    return outcome._replace(seconds=round(time.perf_counter() - start, 3))


def as_result(given: Any) -> Any:
    """What a code returned, as plain data."""
    if hasattr(given, "items"):
        found: dict[str, float] = {}
        for name, value in given.items():
            values = _finite(value, f"The output {name!r}").ravel().tolist()
            names = [f"{name}[{k}]" for k in range(len(values))] if values[1:] else [str(name)]
            found.update(zip(names, values, strict=True))
        return found or _finite([], "The result")
    if isinstance(given, tuple) and len(given) == 2 and np.ndim(given[0]):
        positions, values = _finite(given[0], "A position"), _finite(given[1], "A value")
        if positions.ndim > 2 or values.shape != positions.shape[:1]:
            shapes = f"the shapes {positions.shape} and {values.shape}"
            raise RunFailed(f"Positions and values have {shapes}. Give each position one value")
        return given  # which may know its axis or its cells
    values = _finite(given, "The result").ravel().tolist()
    return values if values[1:] else values[0]


def _finite(given: Any, subject: str) -> Any:
    try:
        values = np.asarray(np.nan if np.iscomplexobj(given) else given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if not (values.size and (np.abs(values) <= LARGEST).all()):
        raise RunFailed(f"{subject} is {given!s:.80}, which is not a finite number or array")
    return values
