"""Which columns are the inputs, when the user has not listed them."""

import re
from collections.abc import Sequence
from itertools import filterfalse

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.columns import Table
from bayes_arcokrig.io.tables.comments import without_mark
from bayes_arcokrig.io.tables.names import key
from bayes_arcokrig.io.tables.numerals import (
    Uncalculated,
    is_date,
    is_missing,
    is_number,
    parse,
    parse_all,
)
from bayes_arcokrig.runs.intake import LACKS_AN_INPUT

CHOOSE = "To choose the inputs yourself, list them in the inputs option (--inputs)."
_TEXT = "holds text"
_IF_LABELS = "To use it as labels, name it in the categorical option (--categorical)."
# People add their results to the table that `design` or `suggest` printed. The last name shows it.
_OF_A_PLAN = ("level", "level_name", "to_run")

_NUMBER_WORD = r"(id|idx|index|no|nr|num|number|#)"
_RUN_LABEL = re.compile(
    r"(run|case|sample|trial|job|row|sim|simulation|exp|experiment|design|point|design[ _-]?point)?"
    rf"[ _.-]*{_NUMBER_WORD}?\.?"
    rf"|(eval|evaluation|dp|test|task|record|serial|lfd)[ _.-]*{_NUMBER_WORD}\.?"
    r"|(run|std)[ _-]?order|n[°o]"
)
# These may also name an input (dp is a pressure drop), so their values have to decide.
_DOUBTFUL_RUN_LABEL = re.compile(
    r"(dp|it|iter|iteration|eval|evaluation|test|step|seq|sequence|serial|record|entry|item|obs"
    r"|observation|scenario|variant|config|configuration|realization|realisation|member|counter"
    rf"|lauf|versuch|essai)[ _.-]*{_NUMBER_WORD}?\.?|.+[ _.-]id"
)
# Run numbers rise by 1, or by a few where runs were deleted. Chosen settings rise by 5, 10 or 100.
_ROUND_STEP = 5
_BEYOND_CHANCE = 5  # Fewer whole numbers than this may well look like run numbers by accident.
# Cells like "3 mm" or "(2.5)" are an input that needs mending, not a column of remarks.
_DECORATED_NUMBER = re.compile(r"[^\w#]*\d[\d.,]*\D{0,6}")
_SPELLED_LIKE_NUMBER = re.compile(r"[\W\deEdD]+")


def default_inputs(tables: list[Table], taken: list[str], noise: list[str]) -> list[str]:
    """The columns that are inputs in any of the tables, which all of them must then have. Every
    table has the `taken` columns, and some have those of the `noise`."""
    first, chosen = tables[0], set[int]()
    left_out: dict[str, str] = {}
    for table in tables:
        aside = [*noise, *(_OF_A_PLAN if table.matches(_OF_A_PLAN[-1]) else ())]
        used = {j for name in table.expanded(aside) for j in table.matches(name)}
        used.update(table.find(table.expanded(taken)))
        for j, name in enumerate(table.names):
            if j in used or (not name and _is_index_or_notes(table, j)):
                continue
            if not name:
                raise DataError(f"{table.source}, column {j + 1} has no name. Name it. {CHOOSE}")
            if j not in table.labelled and (reason := _why_no_input(name, table.columns[j])):
                left_out.setdefault(key(name), f"{table.source}, column {name!r} {reason}")
            elif not first.matches(name):
                raise DataError(
                    f"{table.source} has a column {name!r}, but {first.source} has not. "
                    f"Give the files the same inputs. {LACKS_AN_INPUT} If it holds the noise, name "
                    f"it in the noise option (--noise). {CHOOSE}"
                )
            else:
                chosen.update(first.find([name]))
    for j in sorted(chosen):
        name = first.names[j]
        left_out.pop(key(name), None)
        if (
            j not in first.labelled
            and _has_doubtful_name(name)
            and _numbers_the_runs(first, j, chosen - {j})
        ):
            chosen.remove(j)
            left_out[key(name)] = f"{first.source}, column {name!r} holds run numbers"
    for message in left_out.values():
        way_out = f"{_IF_LABELS} {CHOOSE}" if message.endswith(_TEXT) else CHOOSE
        warn(f"{message}, so it is not used as an input. {way_out}")
    for j in sorted(chosen - first.labelled):
        if len(chosen) > 1 and (doubt := _why_doubtful(first.names[j], first.columns[j])):
            warn(
                f"{first.source}, column {first.names[j]!r} is used as an input, but {doubt}. "
                f"{CHOOSE}"
            )
    return [first.names[j] for j in sorted(chosen)]


def _is_index_or_notes(table: Table, column: int) -> bool:
    """Whether a column without a name can be passed over: no numbers, or a frame's index."""
    cells = list(filterfalse(is_missing, table.columns[column]))
    leading = not any(table.names[:column])
    return (leading and all(map(str.isdecimal, cells))) or not any(map(is_number, set(cells)))


def _why_no_input(name: str, column: Sequence[str]) -> str | None:
    if all(map(is_missing, column)):
        return "is empty"
    if all(map(is_date, filterfalse(is_missing, column))):
        return "holds dates or times"
    if not any(map(_is_meant_as_number, column)):
        return _TEXT
    if _RUN_LABEL.fullmatch(_label(name)):
        values = parse_all(column, ".")
        if not (values % 1 > 0).any():
            return "holds run numbers"
    return None


def _is_meant_as_number(cell: str) -> bool:
    if isinstance(cell, Uncalculated) or _DECORATED_NUMBER.fullmatch(cell):
        return True
    return _SPELLED_LIKE_NUMBER.fullmatch(cell) is not None and is_number(cell)


def _label(name: str) -> str:
    """A name without the comment mark of Dakota's "%eval_id". A lone "%" is a name."""
    return key(without_mark(name) or name)


def _has_doubtful_name(name: str) -> bool:
    return _DOUBTFUL_RUN_LABEL.fullmatch(_label(name)) is not None


def _whole_numbers(column: Sequence[str]) -> Array | None:
    top = parse(column[0], ".")
    if top is None or not top.is_integer():  # Spares most columns from being parsed twice.
        return None
    values = parse_all(column, ".")
    return values if (values % 1 == 0).all() else None


def _numbers_the_runs(table: Table, column: int, others: set[int]) -> bool:
    """Whether a column counts upwards, with gaps, over runs that the other inputs tell apart."""
    values = _whole_numbers(table.columns[column])
    if values is None or len(values) < 3 or values[0] < 0:
        return False
    steps = np.diff(values)
    is_sweep = steps.min() == steps.max() > 1
    if steps.min() < 1 or is_sweep or np.median(steps) >= _ROUND_STEP:
        return False
    return 2 * len(set(zip(*(table.columns[j] for j in others), strict=True))) > len(values)


def _why_doubtful(name: str, column: Sequence[str]) -> str | None:
    """Why a column that stays an input may hold run numbers, in whatever order."""
    values = _whole_numbers(column)
    if values is None or len(values) < _BEYOND_CHANCE:
        return None
    steps = np.diff(np.sort(values))
    if (steps == 1).all():
        return "it counts the rows as a run number does"
    is_chosen = steps.min() == steps.max() or (steps % _ROUND_STEP == 0).all()
    if steps.min() > 0 and not is_chosen and _has_doubtful_name(name):
        return "its name and its distinct whole numbers suggest run numbers"
    return None
