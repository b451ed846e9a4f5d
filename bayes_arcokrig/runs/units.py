"""The units that columns' names carry. They are compared, and never converted."""

import re
import unicodedata

from bayes_arcokrig.errors import DataError, warn

# Digits hard against the name, as in x[1], are a subscript and not a unit.
_UNIT_SUFFIX = re.compile(r"(?<=\S)(?![(\[]\d+[)\]])\s*(?:\[([^\[\]]*)\]|\((.*)\))$")
_UNIT = re.compile(
    r"[(\[].*[)\]]"
    r"|[^#]*[/^°%²³·].*"
    r"|([nµμumcdhkMG]?(m|g|s|N|Pa|J|W|V|A|K|Hz|L|l|T|Nm|Wh|eV|mol|bar|rad|Ω)(-?\d)?[ *.]?){1,4}"
    r"|deg(rees?|C|F)?|rpm|psi|ksi|atm|ft|in|lbf?|kts?|mph|min|hr?|sec|dB|ppm|C|F"
)
# After a number, a per cent is that of an interval: "sd (68%)".
_SHARE = re.compile(r"(?<![\d ])%|(?<!\d) %|^%|per ?cent", re.IGNORECASE)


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
    of_output, of_noise = _plain(unit(output)), _plain(unit(noise))
    harmless = "", of_output, _plain(output), _plain(without_unit(output))
    if _SHARE.search(noise) and not _SHARE.search(output):
        is_certain = in_a_file
    elif of_output and of_noise not in harmless:
        # Other units may be one unit in two spellings.
        bases = ({each, each[1:]} - {""} for each in (of_output, of_noise))
        are_units = is_unit(unit(output)) and is_unit(unit(noise))
        is_certain = in_a_file and are_units and bool(set.intersection(*bases))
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


def _plain(unit: str) -> str:
    """A unit as an sd has it, without the ways of writing that do not matter. A number is no
    unit."""
    plain = re.sub(r"[\s·*]", "", unicodedata.normalize("NFKC", unit))
    return "" if plain[:1].isdigit() and "/" not in plain else plain.replace("°C", "K")
