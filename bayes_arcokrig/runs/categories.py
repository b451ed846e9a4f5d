"""Inputs whose values are labels. The model holds each label as a whole number, its code."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.runs.arrays import as_cells, as_floats, is_gap, is_numeric
from bayes_arcokrig.runs.labels import as_list, is_categorical, position

Label = str | int | float | bool
# By the position of each such input, its labels in the order of their codes.
Labels = Mapping[int, tuple[Label, ...]]

MAX_LABELS = 100
# A column that mixes words with numerals, as steel grades do, is text if this share is words. With
# fewer, it is taken for numbers with a slip among them.
_ENOUGH_WORDS = 0.2
_WHOLE = re.compile(r"(-?\d+)\.0+")


class Blank(NamedTuple):
    """A numeric input does not exist where the input `owner` has one of some `labels`. It is held
    at one of its values there."""

    owner: int
    labels: Sequence[str]  # by their `spelling`
    value: float


Blanks = Mapping[int, Blank]


def as_label(cell: Any) -> Label:
    """A cell as plain data, which a saved fit can hold."""
    if isinstance(cell, np.generic):
        cell = cell.item()
    if isinstance(cell, bytes):
        return cell.decode(errors="replace")
    return cell if type(cell) in (int, float, bool) else str(cell)


def spelling(cell: Any) -> str:
    """What tells labels apart. 1, 1.0 and "1" are one label, as files do not keep the type."""
    text = str(as_label(cell))
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else text


def label_columns(
    tables: Sequence[Any], names: Sequence[str], categorical: Any
) -> dict[int, tuple[Label, ...]]:
    """The inputs that `categorical` lists, and those that are text in a frame, with no labels."""
    found = set()
    for each in [] if categorical is None else as_list(categorical):
        if isinstance(each, bool) or (i := position(each, names)) is None:
            raise DataError(
                f"{option('categorical')} lists {each!r}, which is neither the name nor the "
                f"position of an input. {choices(each, names)}"
            )
        found.add(i)
    frames = [pd.DataFrame(each) for each in tables if isinstance(each, pd.DataFrame | pd.Series)]
    found |= {i for i in range(len(names)) if _is_text([each.iloc[:, i] for each in frames])}
    return dict.fromkeys(sorted(found), ())


def _is_text(columns: Sequence[pd.Series]) -> bool:
    if not columns or any(column.dtype.kind not in "OUST" for column in columns):
        return False
    cells = [cell for column in columns for cell in column if not is_gap(cell)]
    if not cells or not all(isinstance(cell, str | bytes) for cell in cells):
        return False
    if any(map(is_categorical, columns)):
        return True
    return sum(not is_numeric(cell) for cell in cells) >= _ENOUGH_WORDS * len(cells)


def with_new_labels(labels: Labels, values: Any, place: str) -> Labels:
    """`labels`, and after them any others that some rows (m, d) have."""
    cells, result = as_cells(values, place), {}
    for i, own in labels.items():
        known = {spelling(label): label for label in own}
        for cell in cells[:, i]:
            if not _is_missing(cell):
                known.setdefault(spelling(cell), as_label(cell))
        result[i] = tuple(known.values())
    return result


def blanks_in(cells: Array, labels: Labels) -> Blanks:
    """The numeric inputs that are blank in all runs with some labels, and in no others."""
    found = {}
    for i, owner in product(set(range(cells.shape[1])) - set(labels), labels):
        is_blank, own = np.vectorize(is_gap)(cells[:, i]), np.vectorize(spelling)(cells[:, owner])
        lacking, counts = np.unique(own[is_blank], return_counts=True)
        values = sorted(float(cell) for cell in cells[:, i] if is_numeric(cell))
        # A blank in a label's only run may be a slip.
        if (
            values
            and is_blank.any()
            and counts.min() > 1
            and not np.isin(own[~is_blank], lacking).any()
        ):
            found[i] = Blank(owner, lacking.tolist(), values[len(values) // 2])
    return found


def encode(
    values: Any, labels: Labels, names: Sequence[str], place: str, blanks: Blanks | None = None
) -> Array:
    """Rows (m, d) as numbers, with each label replaced by its code, and any `blanks` filled in."""
    cells = as_cells(values, place)
    for i, blank in (blanks or {}).items():
        cells[[spelling(cell) in blank.labels for cell in cells[:, blank.owner]], i] = blank.value
    for i, own in labels.items():
        codes = {spelling(label): code for code, label in enumerate(own)}
        for row, cell in enumerate(cells[:, i]):
            if _is_missing(cell):
                raise DataError(
                    f"{place} has no label for {names[i]!r} at row {row}, counting from 0. "
                    "Fill it in, or remove the row."
                )
            if spelling(cell) not in codes:
                raise DataError(
                    f"{place} has the label {as_label(cell)!r} for {names[i]!r}, which no level "
                    f"has a run with. {choices(cell, sorted(codes))} Or add runs that have it."
                )
            cells[row, i] = codes[spelling(cell)]
    return as_floats(pd.DataFrame(cells, columns=list(names), dtype=object), place)


def _is_missing(cell: Any) -> bool:
    """Words such as "none" may well be labels."""
    return not cell.strip() if isinstance(cell, str) else is_gap(cell)


def decode(codes: Array, labels: Sequence[Label]) -> Array:
    """The labels that a column of codes stands for, in the type that they share."""
    kinds = {type(label) for label in labels}
    are_numbers = kinds in ({bool}, {int}, {float}, {int, float})
    return np.array(labels, dtype=None if are_numbers else object)[codes.astype(np.intp)]


def in_order_of_outputs(xs: Sequence[Array], ys: Sequence[Array], i: int, count: int) -> list[int]:
    """The codes of input i, ordered by their runs alone, so that neither a label's spelling nor
    the order of the rows can reach the fit. Labels whose runs all failed come last."""

    def signature(code: int) -> tuple[Any, ...]:
        runs = [np.sort(y[x[:, i] == code].T, axis=1) for x, y in zip(xs, ys, strict=True)]
        values = [column[~np.isnan(column)] for level in runs for column in level]
        return tuple((0, v.mean(), v.tolist()) if len(v) else (1,) for v in values)

    return sorted(range(count), key=signature)


def check_labels(xs: Sequence[Array], labels: Labels, names: Sequence[str]) -> None:
    """Refuse a column that names the runs, and does not sort them into kinds."""
    for i, own in labels.items():
        way_out = (
            "If it names the runs, leave it out. If it is a quantity, give it as plain numbers."
        )
        if len(own) > 1 and all(len(np.unique(x[:, i])) == len(x) for x in xs):
            raise DataError(
                f"The input {names[i]!r} has a different label in every row, such as {own[0]!r} "
                f"and {own[1]!r}, so no run says anything about another. {way_out}"
            )
        if len(own) > MAX_LABELS:
            raise DataError(
                f"The input {names[i]!r} has {len(own)} labels, and the limit is {MAX_LABELS}. "
                f"{way_out} Otherwise merge similar labels."
            )


def likely_slips(labels: Labels, names: Sequence[str]) -> Iterator[str]:
    """Labels that differ only in case or spacing."""
    for i, own in labels.items():
        seen: dict[str, Label] = {}
        for label in sorted(own, key=spelling):
            other = seen.setdefault("".join(spelling(label).casefold().split()), label)
            if other is not label and len(spelling(label)) > 1:
                yield (
                    f"The input {names[i]!r} has both {other!r} and {label!r}, which count as two "
                    "labels. If they are one, spell them alike."
                )


def for_display(labels: Sequence[Label]) -> list[int]:
    """The codes in the order in which a reader looks for their labels."""

    def key(code: int) -> tuple[bool, float, str]:
        label = labels[code]
        is_number = isinstance(label, Real) or is_numeric(label)
        return not is_number, float(label) if is_number else 0.0, str(label).casefold()

    return sorted(range(len(labels)), key=key)
