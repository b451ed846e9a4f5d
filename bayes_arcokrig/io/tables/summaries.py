"""Rows such as "Mean" and "Max" that sum up the runs, told from runs that have such names."""

import re
from collections import Counter
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.columns import Table
from bayes_arcokrig.io.tables.grid import name_rows
from bayes_arcokrig.io.tables.numerals import Uncalculated, has_no_words, parse_all

# From a column's values to those that a label may stand for.
Statistic = Callable[[Array], list[float]]

# Labels are matched in lower case, without spaces and punctuation.
_STATISTICS: dict[str, Statistic] = {
    "(grand|sub)?totals?|sum|summe|gesamt|somme|suma": lambda v: [v.sum()],
    "mean|average|avg|ave|mittel(wert)?|durchschnitt|moyenne|media|promedio": lambda v: [v.mean()],
    "min(imum)?|smallest|lowest": lambda v: [v.min()],
    "max(imum)?|largest|highest": lambda v: [v.max()],
    "median|50%|q2": lambda v: [np.median(v)],
    "25%|q1": lambda v: [np.quantile(v, 0.25)],
    "75%|q3": lambda v: [np.quantile(v, 0.75)],
    "sd|std|std?dev[ps]?|standarddeviation|sigma|σ|stabw|standardabweichung|écarttype": (
        lambda v: [v.std(), v.std(ddof=1)]
    ),
    "var(iance)?": lambda v: [v.var(), v.var(ddof=1)],
    "sem?|stderr(or)?|standarderror": lambda v: [v.std(ddof=1) / np.sqrt(len(v))],
    "range": lambda v: [np.ptp(v)],
    "count|n|anzahl": lambda v: [len(v)],
}
_LABEL = re.compile(
    "(?:overall|column)?(?:"
    + "|".join(f"(?P<s{k}>{labels})" for k, labels in enumerate(_STATISTICS))
    + ")(?:values?)?"
)
_EXTREME = re.compile("min|max|smallest|largest|lowest|highest", re.IGNORECASE)
_NEVER_A_CASE = re.compile("total|sum|dev|count", re.IGNORECASE)
_DOWN_A_COLUMN = re.compile(r"\(\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")
_PUNCTUATION = re.compile(r"[ .:_=()-]")

_FEWEST_RUNS = 3  # A case called mean may well lie halfway between two others.
# A column with more such labels than this names kinds of run, and checking each would be slow.
_MOST_SUMMARIES = 100
# A summary worked out from more digits than the table shows is off by about this share of the
# column's spread.
_SLACK = 1e-3
# A summary may be shown with few digits, but "3" must not pass for anything from 2.5 to 3.5 in a
# column that spans little more: rounding counts up to this share of the spread.
_COARSEST_ROUNDING = 0.05
# So few rows under the last summary are more likely statistics with unknown names than runs.
_SHORT_TAIL = 3


def without_summaries(table: Table, holds_points: bool = False) -> Table:
    """The table without the rows whose label names a statistic that their numbers bear out.

    The centre of some points to predict is a fair point too. So if the table `holds_points`, a
    summary must also be set apart by a blank row, or include a statistic such as a total.
    """
    labels = _labelled_rows(table)
    if not labels:
        return table
    mark = table.likely_mark()
    values = np.column_stack([parse_all(column, mark) for column in table.columns])
    unlabelled = np.ones(len(values), dtype=bool)
    unlabelled[list(labels)] = False
    closing = _closing_rows(table, labels, values, unlabelled)
    summaries = _summaries(table, labels, values, unlabelled, closing)
    if holds_points and not any(
        _follows_gap(table, i) or _NEVER_A_CASE.search(labels[i]) for i in summaries
    ):
        summaries = []

    for i, label in labels.items():
        # Cases are often called min, mean or max, so those count only where summaries stand.
        if i not in summaries and (i in closing or _NEVER_A_CASE.search(label)):
            warn(
                f"{table.source}, row {table.row_numbers[i]} is labelled {label!r}, but it is "
                "kept, since it is not clearly a summary of the other rows. Delete it if it is one."
            )
    if not summaries:
        return table
    rows = name_rows([table.row_numbers[i] for i in summaries])
    named = ", ".join(map(repr, dict.fromkeys(labels[i] for i in summaries)))
    warn(f"{table.source}: the summary in {rows} ({named}) is left out, since it is no run.")
    tail = table.row_numbers[summaries[-1] + 1 :]
    if 0 < len(tail) <= _SHORT_TAIL:
        warn(
            f"{table.source}: what stands under that summary, in {name_rows(tail)}, is kept. "
            "Delete any row that is no run."
        )
    return table.take(np.delete(np.arange(len(values)), summaries).tolist())


def _summaries(
    table: Table, labels: dict[int, str], values: Array, unlabelled: Mask, closing: set[int]
) -> list[int]:
    summaries: list[int] = []
    group, group_start = values[:0], 0
    for i, label in sorted(labels.items()):
        if i > group_start:
            group = values[group_start:i]
        # A summary may be of all the runs, of those above it, or of those since the last summary.
        scopes = (values[unlabelled], np.delete(values[:i], summaries, axis=0), group)
        continues_block = i in closing and i - 1 in summaries
        if (
            continues_block
            or _aggregates(table, i)
            or any(_sums_up(values[i], runs, label) for runs in scopes)
        ):
            summaries.append(i)
            group_start = i + 1
    return summaries


def _closing_rows(
    table: Table, labels: dict[int, str], values: Array, unlabelled: Mask
) -> set[int]:
    """The labelled rows at the end that could be summaries, even if they are out of date."""
    uses = Counter(labels.values())
    closing = set()
    for i in range(max(np.flatnonzero(unlabelled), default=-1) + 1, len(values)):
        # An extreme, even of only some of the runs, has no number that is new to its column.
        is_new = ~np.isnan(values[i]) & ~(values[:i] == values[i]).any(axis=0)
        is_corner_run = _EXTREME.match(labels[i]) and is_new.any() and not _follows_gap(table, i)
        if uses[labels[i]] == 1 and not is_corner_run:
            closing.add(i)
    return closing


def _follows_gap(table: Table, row: int) -> bool:
    return row > 0 and table.row_numbers[row] > table.row_numbers[row - 1] + 1


def _statistic(label: str) -> Statistic | None:
    match = _LABEL.fullmatch(_PUNCTUATION.sub("", label.casefold()))
    if match is None:
        return None
    return next(rule for k, rule in enumerate(_STATISTICS.values()) if match[f"s{k}"])


def _labelled_rows(table: Table) -> dict[int, str]:
    """The positions of the rows that have a statistic's name in a cell, and that cell."""
    rows: dict[int, str] = {}
    for j, column in enumerate(table.columns):
        if has_no_words(column):
            continue
        # Run labels such as c1 and c2 are many, and all end in a digit.
        texts = [cell for cell in set(column) if len(cell) <= 2 or not cell[-1].isdigit()]
        labels = set(filter(_statistic, texts))
        if j in table.labelled:  # "max" may be a setting, which several runs then share.
            labels = {label for label in labels if column.count(label) == 1}
        found = {i: cell for i, cell in enumerate(column) if cell in labels}
        if len(found) <= _MOST_SUMMARIES:
            rows = found | rows
    return rows


def _aggregates(table: Table, row: int) -> bool:
    """Whether a row has a formula over a range of rows, such as =SUM(C2:C9), but not its value."""
    cells = (column[row] for column in table.columns)
    return any(isinstance(cell, Uncalculated) and _DOWN_A_COLUMN.search(cell) for cell in cells)


def _sums_up(row: Array, runs: Array, label: str) -> bool:
    """Whether every number in a row is the labelled statistic of its column of `runs`."""
    statistic, checked = _statistic(label), False
    for shown, column in zip(row.tolist(), runs.T, strict=True):
        values = column[~np.isnan(column)]
        if statistic is None or np.isnan(shown) or len(values) < _FEWEST_RUNS:
            continue
        spread = np.ptp(values)
        last_digit = 10.0 ** min(0, int(Decimal(repr(shown)).normalize().as_tuple().exponent))
        tolerance = min(last_digit / 2, _COARSEST_ROUNDING * spread) + _SLACK * spread
        if not np.isclose(statistic(values), shown, rtol=1e-12, atol=tolerance).any():
            return False
        checked = True
    return checked
