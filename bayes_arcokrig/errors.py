"""The package's errors and warnings."""

import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import FrameType


class DataError(ValueError):
    """The data cannot be used as given. The message names the place, the cause and the way out."""


class ConvergenceWarning(UserWarning):
    """The sampler used up its budget before its diagnostics passed."""


class ModelWarning(UserWarning):
    """The result stands, but something about the data or the model limits what it means."""


def warn(message: str, category: type[Warning] = ModelWarning) -> None:
    """Warn, pointing at the user's own line however deep in the package we are."""
    depth = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def choices(given: object, known: Iterable[str]) -> str:
    """The closing sentences of an error about an unknown name."""
    names = list(known)
    near = get_close_matches(str(given), names, n=1)
    guess = f"Did you mean {near[0]!r}? " if near else ""
    return f"{guess}Choose from {', '.join(map(repr, names))}."
