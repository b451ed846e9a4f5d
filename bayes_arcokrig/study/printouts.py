"""From what a program printed or wrote to its result."""

import codecs
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from threading import Lock
from typing import Any

from bayes_arcokrig.errors import noting
from bayes_arcokrig.io.fields import MESH_SUFFIXES, read_field
from bayes_arcokrig.io.tables.table import read_table
from bayes_arcokrig.study.outcomes import RunFailed

_turn = Lock()  # reading a mesh swaps the process's standard output


def read_result(path: Path, outputs: Mapping[str, re.Pattern[str]] | str) -> Any:
    """`outputs` has any patterns, or names the values of a curve or field."""
    if not path.is_file():
        raise RunFailed(f"It wrote no file {path.name}")
    if isinstance(outputs, str) or path.suffix.lower() in MESH_SUFFIXES:
        return _from_table(path, outputs if isinstance(outputs, str) else None)
    with path.open("rb") as stream:
        is_wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = path.read_text("utf-16" if is_wide else "utf-8-sig", "replace")
    if outputs:
        return {name: _last_match(name, each, text, path) for name, each in outputs.items()}
    for parse in _number, json.loads:
        with suppress(ValueError):
            return parse(text)
    return _from_table(path, None)


def _last_match(name: str, pattern: re.Pattern[str], text: str, path: Path) -> float:
    if not (matches := pattern.findall(text)):
        raise RunFailed(f"Nothing in {path.name} matches '{pattern.pattern}', for {name!r}")
    try:
        return _number(matches[-1])
    except ValueError:
        raise RunFailed(f"The output {name!r} is {matches[-1]!r:.80}, not a number") from None


def _number(text: str) -> float:
    """Fortran may write an exponent with a D, and one of three digits with no letter."""
    return float(re.sub(r"(?<=[\d.])[dD]|(?<=\d)(?=[-+]\d{3}$)", "e", text.strip()))


def _from_table(path: Path, target: str | None) -> Any:
    try:
        with _turn, noting([]):
            if not target and path.suffix.lower() not in MESH_SUFFIXES:
                table = read_table(path, [])
                if 1 in (len(table.row_numbers), len(table.names)):
                    names = {j: name for j, name in enumerate(table.names) if name}
                    values = table.read([], list(names), may_fail=True)[1]
                    is_named = table.has_header and len(values) == 1
                    return dict(zip(names.values(), values[0], strict=True)) if is_named else values
            return read_field(path, target)
    except ValueError as error:
        raise RunFailed(
            f"{path.name} is no number, JSON object, curve or field. Give outputs: a pattern for "
            f"each, or the name of a curve's or field's values. ({error})"
        ) from None
