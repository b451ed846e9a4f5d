"""How a message spells an option or a row, for a Python program or for the command line.

This module imports nothing slow, so that the command line can list its choices at once.
"""

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

TRANSFORMS = ("auto", "log", "shifted_log", "logit", "probit", "degrees", "radians", "none")
GOALS = ("variance", "minimize", "maximize", "threshold")
EXAMPLES = ("borehole", "three_levels", "paper", "study")

_on_command_line: ContextVar[bool] = ContextVar("on_command_line", default=False)

_FLAGS = {
    "above",
    "along",
    "allowed",
    "below",
    "bounds",
    "candidates",
    "categorical",
    "confidence",
    "cost",
    "goal",
    "integer",
    "level",
    "n",
    "output",
    "pending",
    "prob",
    "sizes",
    "target",
}
_FLAGS_AND_KEYS = {"limits", "log_inputs", "transform"}
_FIT_KEYS = {"max_evaluations", "method", "phi"}
MOST_LISTED = 10
MOST_NAMED = 3  # more names than this make a sentence hard to read


@contextmanager
def command_line() -> Iterator[None]:
    """Within this block, messages speak of flags and config keys."""
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def either(in_python: str, on_command_line: str) -> str:
    """Words that differ altogether between the two."""
    return on_command_line if _on_command_line.get() else in_python


def option(name: str, value: object = None) -> str:
    """An option, with its value if one is given: scale=1.0, or where that goes in a config."""
    if not _on_command_line.get():
        return name if value is None else f"{name}={value!r}"
    if name in _FLAGS_AND_KEYS:
        flag = f"--{name.replace('_', '-')}"
        return flag if value is None else f"{flag} {value} (or that value for {name} in a config)"
    if name == "failed":
        return '--skip-failed (or failed = "skip" in a config)'
    if name in _FLAGS:
        shown = ",".join(map(str, value)) if isinstance(value, list) else value
        return f"--{name}" if value is None else f"--{name} {shown}"
    setting = name if value is None else f"{name} = {json.dumps(value, ensure_ascii=False)}"
    return f"{setting} (under [{'fit' if name in _FIT_KEYS else 'model'}] in a config)"


def fixed_scale() -> str:
    """How to fix the scale. Alone, that would drop all that the default model adds."""
    return f"{option('scale', 1.0)}, plus {option('extensions', True)} for the default model"


def name_rows(indices: Sequence[int]) -> str:
    """Some of a level's runs, counted from 0 in Python and from 1 on the command line."""
    noun, first = ("run", 1) if _on_command_line.get() else ("row", 0)
    *others, last = [str(index + first) for index in indices[:MOST_LISTED]]
    if len(indices) > MOST_LISTED:
        others, last = [*others, last], f"{len(indices) - MOST_LISTED} more"
    return f"{noun}s {', '.join(others)} and {last}" if others else f"{noun} {last}"


def quoted(names: Iterable[object]) -> str:
    """All the names that a user could choose from, or the ends of a list that is too long."""
    shown = [repr(name) for name in names]
    if len(shown) <= 2 * MOST_LISTED:
        return ", ".join(shown)
    return f"{', '.join(shown[:MOST_NAMED])}, ..., {shown[-1]} ({len(shown):,} in all)"


def listed(names: Sequence[str], noun: str = "outputs") -> str:
    """A few by name, or the first of many and the number of the others."""
    first, *others = names
    if not others:
        return first
    if len(names) > MOST_NAMED:
        return f"{first} and {len(others)} other {noun}"
    return f"{', '.join(names[:-1])} and {names[-1]}"


def same_holds_for(subjects: Sequence[str], noun: str = "outputs", where: str = "") -> str:
    """A sentence that extends a message to any further subjects, with a space before it."""
    return f" The same holds for {listed(subjects, noun)}{where}." if subjects else ""


class Caution(NamedTuple):
    """A warning's `text` about one `subject`. Those of one `kind` differ only in detail."""

    kind: str
    subject: str
    text: str


def merged(cautions: Iterable[Caution], noun: str) -> Iterator[str]:
    """The first text of each kind, which goes on to name the subjects of the others."""
    by_kind: dict[str, list[Caution]] = {}
    for caution in dict.fromkeys(cautions):
        by_kind.setdefault(caution.kind, []).append(caution)
    for first, *others in by_kind.values():
        yield first.text + same_holds_for([each.subject for each in others], noun)
