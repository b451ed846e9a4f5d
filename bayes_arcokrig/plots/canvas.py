"""What the plots share: their axes and legends, the user's names, and the choice of an output."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.ticker import AutoLocator, ScalarFormatter

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import choices
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs import labels

# Text properties under which a name such as "$a_{1$" is drawn as it is written.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False, "wrap": False}

NARROW = 4.8  # inches
MOST_SHOWN = 5  # inputs, outputs or parameters, where only the leading ones can be shown
BINS = 24  # of a histogram
ROUNDING = 1e-12  # a smaller relative difference is not drawn
_TICKS_PER_INCH = 1.4  # at most, along the bottom
_TICK_CHARACTERS = 40  # that fit side by side under a plot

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


def panels(count: int, columns: int, size: tuple[float, float], **options: Any) -> list[Axes]:
    """A new figure of panels of this size, row by row. A page has as many columns as fit it."""
    columns = min(count, columns, max(round(NARROW / size[0]), 1) if is_narrow() else count)
    rows = ceil(count / columns)
    grid = figure((max(size[0] * columns, NARROW), size[1] * rows)).subplots(
        rows, columns, **options
    )
    for unused in np.ravel(grid)[count:]:
        unused.remove()
    return list(np.ravel(grid)[:count])


def band(ax: Axes, x: Any, ends: Any, colour: str, label: str = "", alpha: float = 0.25) -> None:
    """Shade between the lower and the upper `ends`."""
    ax.fill_between(x, *ends, color=colour, alpha=alpha, linewidth=0, label=label)


def central(values: Array, prob: float) -> Array:
    """The lower end of the central interval, the median and the upper end, over the first axis."""
    return np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)


def label(ax: Axes, x: str, y: str, title: str = "") -> None:
    """Name the axes, and leave room for long numbers, such as −0.00125, along the bottom."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    ax.set_title(title, fontsize="medium", **LITERAL)
    ticks, numbers = ax.xaxis.get_major_locator(), ax.xaxis.get_major_formatter()
    if isinstance(ticks, AutoLocator) and isinstance(numbers, ScalarFormatter):
        inches = ax.bbox.width / ax.figure.dpi
        ticks.set_params(nbins=max(int(_TICKS_PER_INCH * inches), 3))
        numbers.set_powerlimits((-3, 5))


def finish(ax: Axes, x: str, y: str, title: str = "", beside: bool = False) -> Axes:
    """Name the axes, and add a legend of all that has a label: on them, or `beside` them."""
    label(ax, x, y, title)
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    if is_narrow():
        legend_below(ax)
    else:
        for text in ax.legend(fontsize="small", **place).get_texts():
            text.set(**LITERAL)
    return ax


def legend_below(ax: Any) -> None:
    """The legend of these axes, under their whole figure, where it hides nothing."""
    (handles, texts), (width, height) = ax.get_legend_handles_labels(), ax.figure.get_size_inches()
    ax.figure.set_size_inches(width, height + 0.22 * ceil(len(handles) / 2))
    style = {"loc": "outside lower center", "ncols": 2, "frameon": False, "columnspacing": 1}
    for text in ax.figure.legend(handles, texts, **style).get_texts():
        text.set(**LITERAL)


def name_ticks(axis: Axis, names: Sequence[Any]) -> None:
    """Names at 0, 1, 2 and so on. Along the bottom they are slanted or thinned out to fit."""
    texts, step, style = list(map(str, names)), 1, LITERAL
    if isinstance(axis, XAxis) and len(texts) * max(map(len, texts)) > _TICK_CHARACTERS:
        step = ceil(2 * len(texts) / _TICK_CHARACTERS)  # A slanted name is two characters wide.
        style = style | {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(range(0, len(texts), step), texts[::step], **style)


def in_legend(name: str) -> str:
    """A user's name as a label. Matplotlib would drop one that starts with an underscore."""
    return f" {name}" if name.startswith("_") else name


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


def with_own_ranges(fitted: FitState, output: Any) -> tuple[str | None, Emulator]:
    """The chosen output and its emulator. None will do where all outputs share their ranges."""
    if fitted.is_of_the_curve(output) or (output is None and len(fitted.emulators) == 1):
        return None, fitted.emulators[0]
    name = fitted.runs.outputs[output_position(fitted.runs.outputs, output)]
    return name, fitted.emulator_of(name)


def probability(prob: Any) -> float:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise ValueError(f"prob must lie strictly between 0 and 1, as in 0.95, but is {prob!r}.")
    return float(prob)


def percent(prob: float) -> str:
    return f"{100 * prob:g}%"
