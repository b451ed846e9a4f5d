"""The package's errors and warnings."""

import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from difflib import get_close_matches
from types import FrameType
from typing import Any

from bayes_arcokrig._support.advice import quoted

# Where `warn` puts its messages in this thread, if it is not to show them.
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class DataError(ValueError):
    """The data cannot be used as given. The message names the place, the cause and the way out."""


class ConvergenceWarning(UserWarning):
    """The sampler used up its budget before its diagnostics passed."""


class ModelWarning(UserWarning):
    """The result stands, but something about the data or the model limits what it means."""


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Warn, pointing at the user's own line however deep in the package we are."""
    notes = _notes.get()
    if notes is not None:
        if not any(note.startswith(message) for note in notes):  # it may have been merged
            notes.append(message)
        return
    depth = 1
    frame: FrameType | None = sys._getframe()
    ours = __package__, "contextlib"  # the second runs the end of `recording`
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


@contextmanager
def noting(notes: list[str]) -> Iterator[None]:
    """Add this thread's messages from `warn` to `notes`, once each, instead of showing them."""
    token = _notes.set(notes)
    try:
        yield
    finally:
        _notes.reset(token)


@contextmanager
def recording(notes: list[str]) -> Iterator[None]:
    """Give this thread's messages from `warn` when the block ends, and keep them in `notes`."""
    with noting(new := list[str]()):
        yield
    notes += [message for message in new if message not in notes]
    for message in new:
        warn(message)


@contextmanager
def ignoring(*patterns: str, module: str = "") -> Iterator[None]:
    """Hide the warnings of other libraries whose messages start with one of these patterns, or
    all those of a `module`.

    `warnings.catch_warnings` swaps the whole list of filters, so two threads that overlap in it
    leave the wrong list behind. This adds one filter, and takes that one away. Where each
    thread has its own list, as on free-threaded Python, it is the other way round.
    """
    if getattr(sys.flags, "context_aware_warnings", False):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "|".join(patterns), module=module)
            yield
        return
    filters: Any = warnings.filters
    entry = ("ignore", re.compile("|".join(patterns)), Warning, re.compile(module), 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the filters were reset meanwhile
            filters.remove(entry)


def choices(given: object, known: Iterable[str]) -> str:
    """The closing sentences of an error about an unknown name."""
    names = list(known)
    near = get_close_matches(str(given), names, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}Choose from {quoted(names)}."
