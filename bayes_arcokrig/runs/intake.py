"""From the levels that a user gives to checked, merged and sorted `Runs`."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import LARGEST, as_columns, as_floats
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.labels import (
    as_pandas,
    check_row_labels,
    column_names,
    has_numbered_columns,
    row_labels,
    select,
)
from bayes_arcokrig.runs.levels import (
    MAX_INPUTS,
    MAX_RUNS,
    MAX_RUNS_SQUARED_TIMES_INPUTS,
    Level,
    Runs,
)
from bayes_arcokrig.runs.matching import originals, snap

# Two levels whose inputs lie so many of their spans apart are likely to be in different units.
_FAR_APART = 3


def read_runs(levels: Any, *, merge_rounded: bool = True) -> Runs:
    """Check a sequence of (x, y) pairs, or a mapping from names to pairs."""
    pairs = _pairs(levels)
    xs, input_names = _side({name: x for name, (x, _) in pairs.items()}, "x")
    ys, output_names = _side({name: y for name, (_, y) in pairs.items()}, "y")
    vector = any(y.ndim == 2 for y in ys)
    xs, ys = list(map(as_columns, xs)), list(map(as_columns, ys))
    for name, x, y in zip(pairs, xs, ys, strict=True):
        _check_size(f"Level {name!r}", x, y)
        of_x, of_y = map(row_labels, pairs[name])
        check_row_labels(of_x, of_y, f"Level {name!r}")

    inputs = _inputs(xs, input_names)
    built: list[Level] = []
    for name, x, y in zip(pairs, xs, ys, strict=True):
        below = built[-1] if built else None
        built.append(_level(name, x, y, inputs.active, below, merge_rounded))
    default = tuple(f"y{j}" for j in range(ys[0].shape[1])) if vector else ("y",)
    named = output_names is not None
    runs = Runs(tuple(built), inputs, output_names or default, named, vector, merge_rounded)
    for message in oddities(runs):
        warn(message)
    return runs


def oddities(runs: Runs) -> Iterator[str]:
    """What suggests that the levels were put together wrongly."""
    for lower, upper in pairwise(runs.levels):
        if len(upper.x) > len(lower.x):
            yield (
                f"{upper.label} has more runs ({len(upper.x)}) than the level below it "
                f"({len(lower.x)}), so the levels may be in the wrong order. "
                "List the cheapest first and the most accurate last."
            )
        for name, a, b in zip(runs.inputs.names, lower.x.T, upper.x.T, strict=True):
            gap = max(a.min() - b.max(), b.min() - a.max())
            if gap > _FAR_APART * min(np.ptp(a), np.ptp(b)) > 0:
                yield (
                    f"{upper.label} has {name!r} from {b.min():g} to {b.max():g}, but the level "
                    f"below has it from {a.min():g} to {a.max():g}. Check that the units agree."
                )


def extended(runs: Runs, new: Any) -> Runs:
    """With more runs: a pair or None for each level, or a mapping from levels to pairs."""
    if not isinstance(new, Mapping):
        if not isinstance(new, list | tuple) or len(new) != len(runs.levels):
            raise DataError(
                f"Give the new runs as a list of {len(runs.levels)}, with an (x, y) pair or "
                "None for each level, or as a dict from levels to pairs."
            )
        new = dict(enumerate(new))
    levels = list(runs.levels)
    for key, pair in new.items():
        level = levels[t := runs.index(key)]
        if pair is None:
            continue
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise DataError(f"{level.label}: the new runs are not an (x, y) pair, or None.")
        if any(isinstance(side, Mapping) or np.size(side) for side in pair):
            x = runs.inputs.align(pair[0], f"{level.label}: the new x")
            y = runs.read_outputs(pair[1], len(x), f"{level.label}: the new y")
            x, y = np.vstack([level.given_x, x]), np.vstack([level.given_y, y])
            levels[t] = replace(level, given_x=x, given_y=y)
    return read_runs(replace(runs, levels=tuple(levels)).as_given())


def _pairs(levels: Any) -> dict[str | int, Any]:
    usage = "Pass [(x_cheap, y_cheap), (x_expensive, y_expensive)], or a dict of such pairs."
    pairs: dict[str | int, Any]
    if isinstance(levels, Mapping):
        for t, name in enumerate(levels):
            if isinstance(name, Integral) and name != t and -len(levels) <= int(name) < len(levels):
                raise DataError(
                    f"The level named {name} stands at index {t}, so level={name} would be "
                    f"ambiguous. Name the levels with text, such as 'L{name}'."
                )
        pairs = {str(name): pair for name, pair in levels.items()}
        if len(pairs) < len(levels):
            raise DataError(f"The levels' names {list(levels)} are not distinct as text.")
    elif np.iterable(levels) and not isinstance(levels, str | np.ndarray | pd.DataFrame):
        pairs = dict(enumerate(levels))
    else:
        raise DataError(f"levels is a {type(levels).__name__}. {usage}")
    if not pairs:
        raise DataError(f"There are no levels. {usage}")
    for name, pair in pairs.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise DataError(f"Level {name!r} is not an (x, y) pair. {usage}")
    return pairs


def _side(given: dict[str | int, Any], side: str) -> tuple[list[Array], tuple[str, ...] | None]:
    """Every level's x, or every level's y, with the same columns in the same order."""
    carried: list[tuple[str, ...]] = []
    has_names = False
    for name, values in given.items():
        given[name] = as_pandas(values, f"Level {name!r}: {side}", carried[0] if carried else None)
        if own := column_names(given[name]):
            carried.append(own)
            has_names |= not has_numbered_columns(values)
    # A single output is often named after its level, as in T1 and T2: no match is needed.
    single = side == "y" and all(len(names) == 1 for names in carried)
    names = carried[-1 if single else 0] if carried else None
    arrays: list[Array] = []
    for name, values in given.items():
        place = f"Level {name!r}: {side}"
        wanted = column_names(values) if single else names
        arrays.append(as_floats(select(values, wanted or (), place), place))
        width, first = as_columns(arrays[-1]).shape[1], as_columns(arrays[0]).shape[1]
        if width != first or not width:
            raise DataError(
                f"{place} has {width} columns, and the cheapest level's has {first}. "
                "Every level needs the same columns, at least one, with one row per run."
            )
    return arrays, names if has_names else None


def _check_size(label: str, x: Array, y: Array) -> None:
    n, d = x.shape
    if n != len(y):
        raise DataError(
            f"{label} has {n} rows of x but {len(y)} of y. Give one row per run in both."
        )
    if n < 2:
        raise DataError(f"{label} has {n} run(s), but needs at least 2. Add runs.")
    for j, size in enumerate(np.abs(y).max(axis=0)):
        if 0 < size < 1 / LARGEST:
            raise DataError(
                f"{label}: column {j} of y is nowhere above {size:.0e}, so its variance would "
                "underflow. Change its units."
            )
    if d > MAX_INPUTS:
        raise DataError(
            f"{label} has {d} inputs, and the limit is {MAX_INPUTS}. "
            "Screen out the inert ones, or reduce the dimension first."
        )
    most = min(MAX_RUNS, int((MAX_RUNS_SQUARED_TIMES_INPUTS / d) ** 0.5))
    if n > most:
        raise DataError(
            f"{label} has {n} runs, and the limit with {d} inputs is {most}: time grows as the "
            "cube of the runs. Fit a subset that holds the inputs of the levels above."
        )


def _inputs(xs: list[Array], names: tuple[str, ...] | None) -> Inputs:
    everything = np.vstack(xs)
    active = np.flatnonzero(np.any([varies(x) for x in xs], axis=0))
    if not len(active):
        raise DataError("No input varies within any level. Add runs at other inputs.")
    bounds = np.column_stack([everything.min(axis=0), everything.max(axis=0)])
    default = tuple(f"x{i}" for i in range(len(bounds)))
    return Inputs(names or default, names is not None, bounds, active)


def _level(
    name: str | int, x: Array, y: Array, active: Index, below: Level | None, merge_rounded: bool
) -> Level:
    source = originals(x[:, active], y) if merge_rounded else np.arange(len(x))
    held, values = x[source] + 0.0, y[source]
    if below is not None:
        held[:, active] = snap(held[:, active], below.x[:, active])
    key = np.column_stack([held[:, active], values + 0.0])
    repeats = len(np.unique(held[:, active], axis=0)) < len(np.unique(key, axis=0))
    if repeats:  # the runs are noisy, so two that happen to agree are still two runs
        key, values = np.column_stack([held[:, active], y + 0.0, np.arange(len(y))]), y
    _, first, rows = np.unique(key, axis=0, return_index=True, return_inverse=True)
    return Level(name, held[first], values[first], x, y, rows.ravel(), repeats)
