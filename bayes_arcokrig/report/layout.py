"""What every report is made of: answers, warnings and pictures, which a template lays out."""

import base64
import gc
import io
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg

from bayes_arcokrig._support.advice import listed
from bayes_arcokrig._version import __version__
from bayes_arcokrig.errors import ignoring, noting
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.report.wording import Reply, percent

NOT_KNOWN = "Not known."
_DPI, _CSS_DPI = 144, 96


class Picture(NamedTuple):
    """One that could not be drawn has only a caption, which says why."""

    caption: str
    png: str = ""  # in base 64
    width: int = 0  # in CSS pixels
    height: int = 0


@dataclass(kw_only=True)
class Report:
    answers: dict[str, Reply] = field(default_factory=dict)  # by question
    notes: list[str] = field(default_factory=list)
    pictures: dict[str, list[Picture]] = field(default_factory=lambda: defaultdict(list))

    def ask(self, question: str, answer: Callable[..., Reply], *args: Any) -> None:
        """Add an analysis's answer and its warnings, or else the reason that it is impossible."""
        try:
            with noting(self.notes):
                self.answers[question] = answer(*args)
        except ValueError as refusal:
            step = "Mend what the reason names, and fit again."
            self.answers[question] = Reply("doubtful", NOT_KNOWN, str(refusal), step)

    def draw(self, section: str, caption: str, plot: Any, *args: Any, **options: Any) -> None:
        """Add a plot that makes one new figure, in the default style and apart from pyplot."""
        try:
            with noting(self.notes), default_style(), _without_collections():
                picture = _picture(caption, partial(plot, *args, **options))
        except ValueError as refusal:
            picture = Picture(f"A plot is left out. {refusal}")
        self.pictures[section].append(picture)

    def render(self, template: str, **context: Any) -> str:
        environment = jinja2.Environment(
            loader=jinja2.PackageLoader(__name__),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
        )
        environment.filters |= {"cell": _cell, "listed": listed}
        environment.globals |= {"percent": percent, "version": metadata.version}
        about = {"today": date.today(), "own_version": __version__}
        return environment.get_template(template).render(vars(self) | about | context).lstrip()


def _picture(caption: str, plot: Callable[[], object]) -> Picture:
    # The plots' font lacks some scripts, but the page's own text shows those names.
    glyphs, png = (r"Glyph \d+ .* missing", "Matplotlib currently does not"), io.BytesIO()
    with ignoring(*glyphs), canvas.detached() as made:
        plot()
        [figure] = made
        figure.set_dpi(_DPI)  # `savefig` would draw it twice
        quickly = {"compress_level": 3}
        FigureCanvasAgg(figure).print_png(png, metadata={"Software": None}, pil_kwargs=quickly)
    size = (round(_CSS_DPI * inches) for inches in figure.get_size_inches())
    return Picture(caption, base64.b64encode(png.getvalue()).decode(), *size)


@contextmanager
def _without_collections() -> Iterator[None]:
    """A figure is a great many objects. If they outlive a garbage collection, they soon set off a
    full one, which takes longer than the figure did."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _cell(value: Any, form: str | Callable[[Any], str] | None) -> str:
    """A table's cell, by a format such as ".3g" or by a function."""
    if pd.isna(value):
        return "–"
    return form(value) if callable(form) else format(value, form or "")


@contextmanager
def default_style() -> Iterator[None]:
    """Set aside the user's matplotlib settings. One thread at a time may do so.

    `matplotlib.style.context` puts back every setting, which would undo what another thread sets
    meanwhile.
    """
    settings: Any = matplotlib.rcParams
    users = settings.copy()
    matplotlib.style.use("default")
    changed = {name: value for name, value in settings.copy().items() if value != users[name]}
    try:
        yield
    finally:
        settings.update({name: users[name] for name, v in changed.items() if settings[name] == v})
