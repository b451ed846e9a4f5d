"""The units that columns' names carry. They are compared, and never converted."""

import re

from bayes_arcokrig.errors import DataError, warn

# Digits hard against the name, as in x[1], are a subscript and not a unit.
_UNIT_SUFFIX = re.compile(r"(?<=\S)(?![(\[]\d+[)\]])\s*(?:\[([^\[\]]*)\]|\((.*)\))$")
_UNIT = re.compile(
    r"[(\[].*[)\]]"
    r"|[^#]*[/^°%²³·].*"
    r"|([nµμumcdhkMG]?(m|g|s|N|Pa|J|W|V|A|K|Hz|L|l|T|Nm|Wh|eV|mol|bar|rad|Ω)(-?\d)?[ *.]?){1,4}"
    r"|deg(rees?|C|F)?|rpm|psi|ksi|atm|ft|in|lbf?|kts?|mph|min|hr?|sec|dB|ppm|C|F"
)


def without_unit(name: str) -> str:
    return _UNIT_SUFFIX.sub("", name)


def unit(name: str) -> str:
    """What stands in brackets at the end of a name, or "" if nothing does."""
    suffix = _UNIT_SUFFIX.search(name)
    return (suffix[1] or suffix[2] or "").strip() if suffix else ""


def is_unit(cell: str) -> bool:
    """Whether a cell looks like a unit, such as m/s, kN or [-]."""
    return _UNIT.fullmatch(cell) is not None


def check_unit_of_noise(place: str, output: str, noise: str, *, in_a_file: bool) -> None:
    """Object to a standard deviation whose name gives it other units than its output's. A data
    frame's column keeps its name when it is converted, so only a file's can be refused."""
    of_output, of_noise = unit(output), unit(noise)
    if "%" in noise and "%" not in output:
        is_certain = in_a_file
    elif of_output and of_noise not in ("", of_output, output, without_unit(output)):
        is_certain = in_a_file and is_unit(of_output) and is_unit(of_noise)
    else:
        return
    message = (
        f"{place}: the noise {noise!r} {'has' if is_certain else 'may have'} other units than its "
        f"output {output!r}. Give it as a standard deviation in the output's own units, not as a "
        "share of the output, and write the unit alike in both names."
    )
    if is_certain:
        raise DataError(message)
    warn(message)
