"""Column names: when two are the same, and the units that they carry."""

import re
import unicodedata

_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
# Ansys Workbench numbers its parameters: "P3 - drag [N]".
PARAMETER_CODE = re.compile(r"(P\d+) - (?=\S)")
# Digits hard against the name, as in x[1], are a subscript and not a unit.
_UNIT_SUFFIX = re.compile(r"(?<=\S)(?![(\[]\d+[)\]])\s*(?:\[([^\[\]]*)\]|\((.*)\))$")
_UNIT = re.compile(
    r"[(\[].*[)\]]"
    r"|[^#]*[/^°%²³·].*"
    r"|([nµμumcdhkMG]?(m|g|s|N|Pa|J|W|V|A|K|Hz|L|l|T|Nm|Wh|eV|mol|bar|rad|Ω)(-?\d)?[ *.]?){1,4}"
    r"|deg(rees?|C|F)?|rpm|psi|ksi|atm|ft|in|lbf?|kts?|mph|min|hr?|sec|dB|ppm|C|F"
)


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
    return _UNIT_SUFFIX.sub("", name)


def unit(name: str) -> str:
    """What stands in brackets at the end of a name, or "" if nothing does."""
    suffix = _UNIT_SUFFIX.search(name)
    return (suffix[1] or suffix[2] or "").strip() if suffix else ""


def is_unit(cell: str) -> bool:
    """Whether a cell looks like a unit, such as m/s, kN or [-]."""
    return _UNIT.fullmatch(cell) is not None
