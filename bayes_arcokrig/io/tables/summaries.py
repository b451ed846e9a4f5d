"""Rows such as "Mean" and "Max" that sum up the runs, told from runs that have such names."""

import re
from collections.abc import Callable
from decimal import Decimal

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import warn
from bayes_arcokrig.io.tables.numerals import UncalculatedFormula, has_no_words, parse_all
from bayes_arcokrig.io.tables.raw import name_rows
from bayes_arcokrig.io.tables.table import FEWEST_RUNS, TextTable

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
_LABEL = re.compile(f"(?:overall|column)?({'|'.join(_STATISTICS)})(?:values?)?")
_EXTREME = re.compile("min|max|smallest|largest|lowest|highest", re.IGNORECASE)
_NEVER_A_CASE = re.compile("total|sum|dev|count", re.IGNORECASE)
_DOWN_A_COLUMN = re.compile(r"\(\$?([A-Z]+)\$?\d+:\$?\1\$?\d+\)")

# A column with more such labels than this names kinds of run, and checking each would be slow.
_MOST_SUMMARIES = 100
# A summary worked out from more digits than the table shows is off by about this share of the
# column's spread.
_SLACK = 1e-3
# A summary may be shown with few digits, but "3" must not pass for anything from 2.5 to 3.5 in a
# column that spans little more: rounding counts up to this share of the spread.
_COARSEST_ROUNDING = 0.05


def without_summaries(table: TextTable, holds_points: bool = False) -> TextTable:
    """The table without the rows whose label names a statistic that their numbers bear out.

    The centre of some points to predict is a fair point too. So if the table `holds_points`, a
    summary must also be set apart by a blank row, or include a statistic such as a total.
    """
    if not (labels := _labelled_rows(table)):
        return table
    values = np.column_stack([parse_all(column, table.likely_mark) for column in table.columns])
    runs, numbers = np.delete(np.arange(len(values)), list(labels)), table.row_numbers
    follows_gap = np.diff(numbers, prepend=numbers[0]) > 1
    summaries: list[int] = []
    doubtful, group, start = set[int](), values[:0], 0
    for i, label in sorted(labels.items()):
        # Cases are often called min, mean or max, so those are in doubt only under the last run.
        # An extreme, even of only some of the runs, has no number that is new to its column.
        is_new = ~np.isnan(values[i]) & ~(values[:i] == values[i]).any(axis=0)
        is_corner_run = _EXTREME.match(label) and is_new.any() and not follows_gap[i]
        is_last = (i > runs).all() and [*labels.values()].count(label) == 1 and not is_corner_run
        if is_last or _NEVER_A_CASE.search(label):
            doubtful.add(i)
        # A summary may be of all the runs, of those above it, or of those since the last summary.
        group = values[start:i] if i > start else group
        scopes = values[runs], np.delete(values[:i], summaries, axis=0), group
        formulas = [c[i] for c in table.columns if isinstance(c[i], UncalculatedFormula)]
        if (
            (is_last and i - 1 in summaries)
            or any(map(_DOWN_A_COLUMN.search, formulas))  # such as =SUM(C2:C9)
            or any(_sums_up(values[i], scope, label) for scope in scopes)
        ):
            summaries.append(i)
            start = i + 1
    is_evident = any(follows_gap[i] or _NEVER_A_CASE.search(labels[i]) for i in summaries)
    if holds_points and not is_evident:
        summaries = []

    for i in sorted(doubtful.difference(summaries)):
        warn(
            f"{table.source}, row {numbers[i]} is labelled {labels[i]!r}, but it is kept, since it "
            "is not clearly a summary of the other rows. Delete it if it is one."
        )
    if not summaries:
        return table
    rows = name_rows([numbers[i] for i in summaries])
    named = ", ".join(map(repr, dict.fromkeys(labels[i] for i in summaries)))
    # A few rows under the last summary are as likely statistics with unknown names as runs.
    is_short = 0 < len(tail := numbers[start:]) <= FEWEST_RUNS
    kept = f" Under it, {name_rows(tail, 'is', 'are')} kept. Delete any that is no run." * is_short
    warn(f"{table.source}: the summary in {rows} ({named}) is left out, since it is no run.{kept}")
    return table.take(np.delete(np.arange(len(values)), summaries).tolist())


def _statistic(label: str) -> Statistic | None:
    match = _LABEL.fullmatch(re.sub(r"[ .:_=()-]", "", label.casefold()))
    return match and next(f for names, f in _STATISTICS.items() if re.fullmatch(names, match[1]))


def _labelled_rows(table: TextTable) -> dict[int, str]:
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


def _sums_up(row: Array, runs: Array, label: str) -> bool:
    """Whether every number in a row is the labelled statistic of its column of `runs`."""
    statistic, checked = _statistic(label), False
    for shown, column in zip(row.tolist(), runs.T, strict=True):
        values = column[~np.isnan(column)]
        if statistic is None or np.isnan(shown) or len(values) < FEWEST_RUNS:
            continue
        spread = np.ptp(values)
        last_digit = 10.0 ** min(0, int(Decimal(repr(shown)).normalize().as_tuple().exponent))
        tolerance = min(last_digit / 2, _COARSEST_ROUNDING * spread) + _SLACK * spread
        if not np.isclose(statistic(values), shown, rtol=1e-12, atol=tolerance).any():
            return False
        checked = True
    return checked
