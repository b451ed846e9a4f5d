"""What all reports are made of: sections with pictures and tables, on one page."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import metadata, resources
from typing import Any

import jinja2
import pandas as pd

from bayes_arcokrig._version import __version__
from bayes_arcokrig.report import pictures

# A column's heading, and its format or None for text.
Columns = Mapping[str, tuple[str, Any]]


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]


def section(
    heading: str, text: str, drawn: Iterable[pictures.Picture], tables: Iterable[Table] = ()
) -> dict[str, Any]:
    return {"heading": heading, "text": text, "pictures": list(drawn), "tables": list(tables)}


def table(caption: str, frame: pd.DataFrame, columns: Columns) -> Table:
    used = {name: column for name, column in columns.items() if name in frame}
    cells = [
        ["–" if pd.isna(value) else (form or str)(value) for value in frame[name]]
        for name, (_, form) in used.items()
    ]
    header, numeric = [h for h, _ in used.values()], [bool(form) for _, form in used.values()]
    return Table(caption, header, numeric, [list(row) for row in zip(*cells, strict=True)])


def render(**parts: Any) -> str:
    """`page.html`, with these parts."""
    libraries = [
        f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "emcee", "arviz")
    ]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    versions = f"Report by bayes-arcokrig {__version__}, with {', '.join(libraries)}."
    return environment.from_string(template).render(**parts, versions=versions).lstrip()
