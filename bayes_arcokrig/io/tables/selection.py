"""Which columns are the inputs."""

import re
from collections.abc import Sequence
from itertools import filterfalse

import numpy as np
import pandas as pd
from scipy.special import betainc

from bayes_arcokrig._support.advice import quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.io.tables.comments import without_mark
from bayes_arcokrig.io.tables.names import key, series_ending
from bayes_arcokrig.io.tables.numerals import (
    UncalculatedFormula,
    is_date,
    is_missing,
    is_number,
    parse_all,
)
from bayes_arcokrig.io.tables.table import TextTable
from bayes_arcokrig.runs.intake import LACKS_AN_INPUT
from bayes_arcokrig.runs.units import is_unit, unit

_CHOOSE = "To choose the inputs yourself, list them in the inputs option (--inputs)."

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
_SIGNIFICANCE = 0.01  # The share of true run numbers that will seem to affect the outputs.
# Cells like "3 mm" or "(2.5)" are an input that needs mending, not a column of remarks.
_DECORATED_NUMBER = re.compile(r"[^\w#]*\d[\d.,]*\D{0,6}")


def choose_inputs(
    tables: list[TextTable], listed: list[str] | None, taken: list[str], noise: list[str]
) -> list[str]:
    """The inputs, which every table must have, as the first spells them. Every table has the
    `taken` columns too, and some have those of the `noise`."""
    first = tables[0]
    chosen = _default_inputs(tables, taken, noise) if listed is None else listed
    for table in tables:
        table.find(chosen, LACKS_AN_INPUT)
        table.find([*chosen, *table.expanded(taken)])
    for j in first.labelled.difference(first.find(chosen)):
        raise DataError(
            f"The categorical option (--categorical) lists {first.names[j]!r}, which is not among "
            f"the inputs {quoted(chosen)}. List it among the inputs (--inputs), or leave it out."
        )
    if not chosen:
        raise DataError(f"{first.source} has no column left to be an input. {_CHOOSE}")
    return first.spelled(chosen)


def _default_inputs(tables: list[TextTable], taken: list[str], noise: list[str]) -> list[str]:
    """The columns that are inputs in any of the tables, with a warning about each of the others."""
    first, chosen = tables[0], set[int]()
    left_out: dict[str, tuple[str, str]] = {}
    for table in tables:
        # People add their results to the table that `design` or `suggest` printed.
        of_a_plan = ["level", "level_name", "to_run"] if table.matches("to_run") else []
        used = {j for name in table.expanded(noise + of_a_plan) for j in table.matches(name)}
        used.update(table.find(table.expanded(taken)))
        for j, name in enumerate(table.names):
            if j in used or (not name and _is_index_or_notes(table, j)):
                continue
            if not name:
                raise DataError(f"{table.source}, column {j + 1} has no name. Name it. {_CHOOSE}")
            if j not in table.labelled and (reason := _why_no_input(name, table.columns[j])):
                left_out.setdefault(key(name), (f"{table.source}, column {name!r}", reason))
            elif not first.matches(name):
                raise DataError(
                    f"{table.source} has a column {name!r}, but {first.source} has not. "
                    f"Give the files the same inputs. {LACKS_AN_INPUT} If it holds the noise, name "
                    f"it in the noise option (--noise). {_CHOOSE}"
                )
            else:
                chosen.update(first.find([name]))
    for j in sorted(chosen - first.labelled):
        left_out.pop(key(name := first.names[j]), None)
        if _numbers_the_runs(tables, j, chosen, taken):
            chosen.remove(j)
            left_out[key(name)] = f"{first.source}, column {name!r}", "holds run numbers"
        elif len(chosen) > 1 and (doubt := _why_doubtful(first, j, taken)):
            warn(f"{first.source}, column {name!r} is used as an input, but {doubt}. {_CHOOSE}")
    for place, reason in left_out.values():
        labels = "To use it as labels, name it in the categorical option (--categorical). "
        way_out = labels + _CHOOSE if reason == "holds text" else _CHOOSE
        warn(f"{place} {reason}, so it is not used as an input. {way_out}")
    return [first.names[j] for j in sorted(chosen)]


def _is_index_or_notes(table: TextTable, column: int) -> bool:
    """Whether a column without a name can be passed over: no numbers, or a frame's index."""
    cells = list(filterfalse(is_missing, table.columns[column]))
    leading = not any(table.names[:column])
    return (leading and all(map(str.isdecimal, cells))) or not any(map(is_number, set(cells)))


def _why_no_input(name: str, column: Sequence[str]) -> str | None:
    if all(map(is_missing, column)):
        return "is empty"
    if all(map(is_date, filterfalse(is_missing, column))):
        return "holds dates or times"
    numbers = (_DECORATED_NUMBER.fullmatch(cell) or is_number(cell) for cell in column)
    if not any(numbers) and UncalculatedFormula not in map(type, column):
        return "holds text"
    if _is_named(_RUN_LABEL, name) and not (parse_all(column, ".") % 1 > 0).any():
        return "holds run numbers"
    return None


def _is_named(pattern: re.Pattern[str], name: str) -> bool:
    """The comment mark of Dakota's "%eval_id" does not count, but a lone "%" is a name."""
    return pattern.fullmatch(key(without_mark(name) or name)) is not None


def _distinct_whole_numbers(table: TextTable, column: int) -> Array | None:
    """A column's values, if they could number the runs. What has a unit does not."""
    cells = table.columns[column]
    # The first cell spares most columns from being parsed twice.
    if parse_all(cells[:1], ".")[0] % 1 != 0 or is_unit(unit(table.with_unit(column))):
        return None
    values = parse_all(cells, ".")
    are_whole = (values % 1 == 0).all() and values.min() >= 0
    return values if are_whole and len(set(values)) == len(values) else None


def _numbers_the_runs(
    tables: list[TextTable], column: int, inputs: set[int], taken: list[str]
) -> bool:
    """Whether a column counts the rows, and neither its name nor the outputs show it to be more."""
    table, name = tables[0], tables[0].names[column]
    values = _distinct_whole_numbers(table, column)
    if values is None or len(values) < 3:
        return False
    others, steps = inputs - {column}, np.diff(values)
    settings = len(set(zip(*(table.columns[j] for j in others), strict=True)))
    is_sweep = steps.min() == steps.max() > 1 or np.median(steps) >= _ROUND_STEP
    if _is_named(_DOUBTFUL_RUN_LABEL, name) and steps.min() > 0 and not is_sweep:
        return 2 * settings > len(values)
    if any(_distinct_whole_numbers(each, j) is None for each in tables for j in each.matches(name)):
        return False
    if settings < 2 or not _counts(values):
        return False
    # In a factorial the run number follows the factors, and would stand in for their interactions.
    is_factorial = 2 * settings > len(values) >= 2 * max(len(set(table.columns[j])) for j in others)
    return is_factorial or not _has_effect(table, column, others, table.find(table.expanded(taken)))


def _counts(values: Array) -> bool:
    """Whether whole numbers are consecutive in any order, or rise by 1 but for deleted runs."""
    steps = np.diff(values)
    is_unbroken = np.ptp(values) == len(steps)
    return len(values) >= _BEYOND_CHANCE and (is_unbroken or steps.min() == np.median(steps) == 1)


def _has_effect(table: TextTable, column: int, others: set[int], outputs: list[int]) -> bool:
    """Whether a column explains some output beyond the other inputs, by the F test of nested
    regressions. These are quadratic in each input, if that leaves half the degrees of freedom."""
    mark, n = table.likely_mark, len(table.row_numbers)
    degree = 2 if n > 4 * (len(others) + 1) else 1

    def terms(j: int) -> Array:
        if j in table.labelled:
            return pd.get_dummies(list(table.columns[j])).to_numpy(float)
        x = np.nan_to_num(parse_all(table.columns[j], mark))
        return np.vander((x - x.mean()) / (x.std() or 1), degree + 1)

    base, own = np.hstack([np.ones((n, 1)), *map(terms, others)]), terms(column)
    for y in (parse_all(table.columns[j], mark) for j in outputs):
        run = ~np.isnan(y)
        if len(set(y[run])) < 2:
            continue
        without, rank_without = _residual_squares(base[run], y[run])
        within, rank = _residual_squares(np.hstack([base, own])[run], y[run])
        if rank_without < rank < run.sum():
            # The F test's p-value, as the beta distribution of the share left unexplained.
            p = betainc((run.sum() - rank) / 2, (rank - rank_without) / 2, min(within / without, 1))
            if p * len(outputs) < _SIGNIFICANCE:
                return True
    return False


def _residual_squares(basis: Array, y: Array) -> tuple[float, int]:
    """The residual sum of squares, at least that of rounding, and the rank of the basis."""
    y = y - y.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(basis, y)
    return float(np.sum((y - basis @ coefficients) ** 2) + np.finfo(float).eps * y @ y), int(rank)


def _why_doubtful(table: TextTable, column: int, taken: list[str]) -> str | None:
    """Why a column that stays an input may be none."""
    name = table.names[column]
    for pattern in taken:
        ending = None if table.matches(pattern) else series_ending(name, pattern)
        if ending is not None and not is_number(point := table.expanded([pattern])[0]):
            return f"it starts like {point!r}, and only its ending keeps it out of {pattern!r}"
    values = _distinct_whole_numbers(table, column)
    if values is None or len(values) < _BEYOND_CHANCE:
        return None
    if _counts(values):
        return "it counts the rows as a run number does"
    steps = np.diff(np.sort(values))
    is_chosen = steps.min() == steps.max() or (steps % _ROUND_STEP == 0).all()
    if not is_chosen and _is_named(_DOUBTFUL_RUN_LABEL, name):
        return "its name and its distinct whole numbers suggest run numbers"
    return None
