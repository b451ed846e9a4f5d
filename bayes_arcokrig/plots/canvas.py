"""What the plots share: their axes, the user's names on them, and the choice of an output."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_arcokrig.errors import choices
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs import labels

# Text properties under which a name such as "$a_{1$" is drawn as it is written.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "wrap": False}

NARROW = 4.8  # inches

# Where this thread's new figures go, if not to pyplot.
_detached: ContextVar[list[Figure] | None] = ContextVar("detached", default=None)


@contextmanager
def detached() -> Iterator[list[Figure]]:
    """Collect this thread's new figures. They need no backend, and pyplot never sees them.

    They are for a page, and so are narrow enough to be read on a phone.
    """
    figures: list[Figure] = []
    token = _detached.set(figures)
    try:
        yield figures
    finally:
        _detached.reset(token)


def is_narrow() -> bool:
    return _detached.get() is not None


def figure(size: tuple[float, float], layout: Any = "constrained") -> Figure:
    figures = _detached.get()
    if figures is None:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=size, layout=layout)
    figures.append(Figure(figsize=(min(size[0], NARROW), size[1]), layout=layout))
    return figures[-1]


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is None:
        return figure(size).subplots()
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes or None, not a {type(ax).__name__}.")
    return ax


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.set_title(title, fontsize="medium", **LITERAL)


def legend(ax: Axes, handles: Sequence[Artist], **options: Any) -> None:
    # The names go in afterwards, because matplotlib drops those that start with an underscore.
    if is_narrow() and isinstance(ax.figure, Figure):  # under the axes, where it hides nothing
        rows, (width, height) = -(-len(handles) // 2), ax.figure.get_size_inches()
        ax.figure.set_size_inches(width, height + 0.22 * rows)
        options = {"loc": "outside lower center", "ncols": 2, "frameon": False, "columnspacing": 1}
        box = ax.figure.legend(handles, ["."] * len(handles), **options)
    else:
        box = ax.legend(handles, ["."] * len(handles), fontsize="small", **options)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **LITERAL)


def level_name(name: str | int) -> str:
    return name if isinstance(name, str) else f"level {name}"


def position(given: Any, names: Sequence[str], what: str) -> int:
    """The place of an input or output that is given by name or by Python index."""
    if (found := labels.position(given, names)) is not None:
        return found
    raise ValueError(f"There is no {what} {given!r}. {choices(given, names)} Or give its index.")


def output_position(names: Sequence[str], output: Any) -> int:
    if output is None and len(names) > 1:
        raise ValueError(
            f"There are {len(names)} outputs, and this plot shows one. "
            f"Choose it by name or index, as in output={names[0]!r}."
        )
    return position(0 if output is None else output, names, "output")


def with_own_ranges(fitted: Fitted, output: Any) -> tuple[str | None, Emulator]:
    """The chosen output and its emulator. None will do where all outputs share their ranges."""
    if output is None and len(fitted.emulators) == 1:
        return None, fitted.emulators[0]
    name = fitted.runs.outputs[output_position(fitted.runs.outputs, output)]
    return name, fitted.emulator_of(name)


def probabilities(prob: Any) -> list[float]:
    """One probability or several, largest first."""
    values = list(prob) if hasattr(prob, "__len__") else [prob]
    if not values or not all(isinstance(p, Real) and 0 < float(p) < 1 for p in values):
        raise ValueError(f"prob must lie strictly between 0 and 1, as in 0.95, but is {prob!r}.")
    return sorted(map(float, values), reverse=True)


def percent(prob: float) -> str:
    return f"{100 * prob:g}%"
