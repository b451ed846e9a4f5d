"""Column names: when two are the same, and how they are shortened."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

from bayes_arcokrig.runs.units import without_unit

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r" ?[-+]?[.,]?\d(\S?[-+]?\d)*\.?")  # Also as names spell it: 0p5 or 0_5.
# Ansys Workbench numbers its parameters: "P3 - drag [N]".
PARAMETER_CODE = re.compile(r"(P\d+) - (?=\S)")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text[1:]) else text


def key(name: str) -> str:
    """What is left of a name without its case, its spacing and a leading comment mark."""
    folded = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
    return folded.lstrip("#' ") or folded


def short_name(name: str) -> str:
    """A name without its unit and its parameter code: "drag" for "P3 - drag [N]"."""
    if code := PARAMETER_CODE.match(name):
        name = name[code.end() :]
    return without_unit(name)


def series_ending(name: str, pattern: str) -> str | None:
    """What follows the number in a name such as "t=5 s", if it starts as the pattern "t=*"."""
    start, own = key(pattern).removesuffix("*"), key(name)
    if (
        pattern.endswith("*")
        and own.startswith(start)
        and (number := _NUMBER.match(own, len(start)))
    ):
        return own[number.end() :].strip()
    return None


def series(names: Sequence[str], pattern: str) -> list[str]:
    """The names that a pattern stands for. They differ only in their number, so "25% sweep" is no
    point of a curve at 0, 1 and 2. Names that end in their number come before the commonest."""
    by_ending = defaultdict(list)
    for name in names:
        if (ending := series_ending(name, pattern)) is not None:
            by_ending[ending].append(name)
    plain = by_ending.pop("", [])
    return plain if len(plain) > 1 else max([plain, *by_ending.values()], key=len)
