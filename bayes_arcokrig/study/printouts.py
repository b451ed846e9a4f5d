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
_NUMBER = re.compile(r"(?:(?<![\w-])-)?(?:\d+\.?\d*|(?<!\.)\.\d+)(?:[eEdD][-+]?\d+)?")
_DIVERGED = r"(?i:\*{2,}|[-+]?(?:nan|inf|infinity)\b)"
_WILDCARD_BEFORE_GROUP = re.compile(r"(\.|\\D|\])[*+]\??\(")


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
    if not (matches := [each for each in pattern.finditer(text) if each[1] is not None]):
        raise RunFailed(f"Nothing in {path.name} matches '{pattern.pattern}', for {name!r}")
    found, last = _uncut(matches[-1]), matches[-1]
    # A pattern of digits passes over a diverged result, and would find an earlier iteration's.
    if words := text[last.start() : last.start(1)].split():
        label = r"\s*".join(r"\S+" if _NUMBER.fullmatch(v) else re.escape(v) for v in words)
        found = [found, *re.findall(rf"(?<!\w){label} *({_DIVERGED})", text[last.end() :])][-1]
    try:
        return _number(found)
    except ValueError:
        raise RunFailed(f"The output {name!r} is {found!r:.80}, not a number") from None


def _uncut(match: re.Match[str]) -> str:
    """The whole number, where the group has left out its end, or a wildcard has eaten its start."""
    text, (start, end) = match.string, match.span(1)
    numbers = _NUMBER.finditer(text, text.rfind("\n", 0, start) + 1)
    if (whole := next((v for v in numbers if v.end() >= end), None)) and whole.start() <= start:
        if _WILDCARD_BEFORE_GROUP.search(match.re.pattern):
            start = whole.start()
        if end == match.end() and not text[end : whole.end()].isdigit():  # or a next fixed field
            end = whole.end()
    return text[start:end]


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
