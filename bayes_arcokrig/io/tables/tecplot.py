"""From Tecplot's ASCII format to rows of text cells."""

import math
import re
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.io.tables.names import key
from bayes_arcokrig.io.tables.raw import RawTable, Row, words

ZONE = "zone"  # The column that holds each row's zone, where there are several.

_RECORD = re.compile(
    r"\s*(?:(title|variables|filetype)\s*=|(zone|text|geometry|datasetauxdata|varauxdata)\b)",
    re.IGNORECASE,
)
_VALUES = re.compile(r"\s*([-+.]?[\d.]|[-+]?(nan|inf)|\*)", re.IGNORECASE)
_WORD_THEN_VALUES = re.compile(r"\s*[\w/-]+[\s,][^=]*\d[^=]*$")  # As in "failed 0.3".
_SETTING = re.compile(r"""(\w+)\s*=\s*(?:"([^"]*)"|'([^']*)'|([^\s,]+))""")
_NAME = re.compile(r""""([^"]*)"|'([^']*)'|([^\s,]+)""")


class _TecplotRecord(NamedTuple):
    """A keyword, the text that follows it over any number of lines, and then its values."""

    keyword: str
    number: int  # Of its first line.
    text: list[str]
    rows: list[Row]

    @property
    def settings(self) -> dict[str, str]:
        found = _SETTING.findall("".join(self.text))
        return {name.lower(): "".join(value) for name, *value in found}

    @property
    def names(self) -> list[str]:
        return ["".join(spellings).strip() for spellings in _NAME.findall("".join(self.text))]


def is_tecplot(lines: list[str]) -> bool:
    """Whether only Tecplot's other records and comments come before a list of variables."""
    records = takewhile(bool, map(_RECORD.match, filter(_has_content, lines)))
    return any(each and (each[1] or "").lower() == "variables" for each in records)


def read_tecplot(path: Path, lines: list[str], sheet: str | None, wanted: set[str]) -> RawTable:
    """The zones whose titles match `sheet`, in which a star stands for any text, or else all."""
    records = _records(lines)
    header, *later = (each for each in records if each.keyword == "variables")
    names = header.names
    for other in later:
        if list(map(key, other.names)) != list(map(key, names)):
            raise DataError(f"{path}, row {other.number} lists other variables. Split the file.")
    zones = [each for each in records if each.rows and each.keyword != "geometry"]
    titled = [
        (zone.settings.get("t", f"zone {k}").strip(), zone) for k, zone in enumerate(zones, 1)
    ]
    source, pools_zones = str(path), sheet is None and len(zones) > 1 and ZONE not in wanted
    if sheet is not None:
        source, pattern = f"{path}, zone {sheet!r}", key(sheet).replace("[", "[[]")
        if not (chosen := [each for each in titled if fnmatchcase(key(each[0]), pattern)]):
            raise DataError(f"{path} has no zone {sheet!r}. {choices(sheet, dict(titled))}")
        titled = chosen
    if pools_zones:
        warn(
            f"{path} has {len(zones)} zones, which are read as one table: "
            f"{quoted(title for title, _ in titled)}. To choose among them, set the "
            f"sheet option (--sheet). Their titles are in the column {ZONE!r}."
        )
    has_titles = len(titled) > 1 and ZONE not in map(key, names)
    rows = [Row(header.number, names + [ZONE] * has_titles)]
    for title, zone in titled:
        for number, cells in _points(path, zone, len(names)):
            rows.append(Row(number, (*cells, *[title] * has_titles)))
    return RawTable(source, rows, ",", pools_zones=pools_zones)


def _has_content(line: str) -> bool:
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _records(lines: list[str]) -> list[_TecplotRecord]:
    records: list[_TecplotRecord] = []
    for number, line in enumerate(lines, 1):
        if start := _RECORD.match(line):
            keyword = (start[1] or start[2]).lower()
            records.append(_TecplotRecord(keyword, number, [line[start.end() :]], []))
        elif _has_content(line):
            keyword, _, text, rows = records[-1]
            if rows or _VALUES.match(line) or (keyword == "zone" and _WORD_THEN_VALUES.match(line)):
                rows.append(Row(number, words(line.partition("#")[0].replace(",", " "))))
            else:
                text.append(line)
    return records


def _points(path: Path, zone: _TecplotRecord, width: int) -> list[Row]:
    """A row for each point, whose values may run over several lines."""
    settings, place = zone.settings, f"{path}, the zone in row {zone.number}"
    packing = settings.get("datapacking", settings.get("f", "point")).lower()
    if packing != "point" or {"e", "elements", "varsharelist", "passivevarlist"} & set(settings):
        raise DataError(
            f"{place} is stored in blocks or as a mesh. Write it from Tecplot as ASCII in POINT "
            "format, with no shared variables and no list of elements."
        )
    points: list[Row] = []
    for row in zone.rows:
        if points and len(points[-1].cells) < width:
            points[-1] = Row(points[-1].number, [*points[-1].cells, *row.cells])
        else:
            points.append(row)
    for number, cells in points:
        if len(cells) != width:
            raise DataError(
                f"{path}, row {number} does not hold a value for each of the {width} variables. "
                "Mend it, or delete the row."
            )
    sizes = [int(settings[axis]) for axis in "ijk" if settings.get(axis, "").isdecimal()]
    if sizes and len(points) < math.prod(sizes):
        warn(
            f"{place} declares {math.prod(sizes)} points, but holds {len(points)}. Check that the "
            "file was saved in full, since its last number may be cut short too."
        )
    return points
