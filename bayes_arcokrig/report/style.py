"""Matplotlib's default style for the report's pictures, whatever the user's settings are."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib

# Settings about the session, not about a picture. Even reading "backend" would load one.
_NOT_STYLE = (
    "animation.",
    "backend",
    "date.epoch",
    "docstring.",
    "figure.max_open_warning",
    "figure.raise_window",
    "interactive",
    "keymap.",
    "savefig.directory",
    "timezone",
    "tk.",
    "toolbar",
    "webagg.",
)


@contextmanager
def default_style() -> Iterator[None]:
    """Set aside the settings that differ from the defaults. One thread at a time may do so.

    `matplotlib.style.context` puts back every setting, which would undo what another thread sets
    meanwhile.
    """
    settings: Any = matplotlib.rcParams
    defaults: Any = matplotlib.rcParamsDefault
    names = [name for name in settings if name in defaults and not name.startswith(_NOT_STYLE)]
    users = {name: settings[name] for name in names if settings[name] != defaults[name]}
    try:
        settings.update({name: defaults[name] for name in users})
        yield
    finally:
        for name, value in users.items():
            if settings[name] == defaults[name]:
                settings[name] = value
