"""Column names: when two are the same, and how they are shortened."""

import re
import unicodedata

from bayes_arcokrig.runs.units import without_unit

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r" ?[-+]?[.,]?\d")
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


def is_in_series(name: str, pattern: str) -> bool:
    """Whether a name is one that a pattern such as "t=*" stands for, with a number for the star."""
    start, own = key(pattern).removesuffix("*"), key(name)
    return pattern.endswith("*") and own.startswith(start) and bool(_NUMBER.match(own, len(start)))
