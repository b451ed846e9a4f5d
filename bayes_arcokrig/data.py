"""The runs of every level: checked, named, merged and put in a canonical order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.arrays import as_columns, as_floats, column_names, select
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.matching import ROUNDING, find, snap

# A level stores up to four numbers for each input and pair of runs: 4 GB at the third limit.
MAX_RUNS = 5000
MAX_INPUTS = 50
MAX_RUNS_SQUARED_TIMES_INPUTS = 250_000_000


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs' names, and the box that the runs of all levels span."""

    names: tuple[str, ...]
    named: bool  # whether the names are the user's
    bounds: Array  # (d, 2)
    active: Index  # the inputs that vary within some level; the model ignores the others

    @property
    def centre(self) -> Array:
        return self.bounds[self.active].mean(axis=1)

    @property
    def spread(self) -> Array:
        return np.ptp(self.bounds[self.active], axis=1)

    def standardise(self, x: Array) -> Array:
        """The active inputs, with the box mapped to [−½, ½]."""
        return (x[:, self.active] - self.centre) / self.spread

    def align(self, x: Any, place: str = "x") -> Array:
        """New points as (m, d), from an array in the fit's column order or a frame by name."""
        d = len(self.names)
        if isinstance(x, pd.Series) and d > 1 and x.index.dtype.kind not in "iu":
            x = x.to_dict()
        found = column_names(x)
        if found and (self.named or isinstance(x, Mapping) or set(self.names) <= set(found)):
            x = select(x, self.names, place, extra_ok=True)
        given = as_floats(x, place)
        points = given[None] if given.shape == (d,) else as_columns(given)
        if points.shape[1] != d:
            raise DataError(
                f"{place} has shape {given.shape}, but the model has {d} inputs, "
                f"{list(self.names)}. Give one row per point and one column per input."
            )
        return points

    def read(self, x: Any, place: str = "x") -> Array:
        """`align`, for points to predict at."""
        points = self.align(x, place)
        for i in np.setdiff1d(np.arange(len(self.names)), self.active):
            low, high = self.bounds[i] + ROUNDING * np.abs(self.bounds[i]) * [-1, 1]
            if ((points[:, i] < low) | (points[:, i] > high)).any():
                warn(
                    f"The input {self.names[i]!r} never varied in the runs, so its effect is "
                    "unknown and its new values are ignored. Add runs that vary it."
                )
        return points


@dataclass(frozen=True, eq=False)
class Level:
    """One level's runs. `x` and `y` are sorted, so that no result depends on the rows' order."""

    name: str | int
    x: Array  # (n, d); a rounded copy of an input of the level below is replaced by that input
    y: Array  # (n, p)
    given_x: Array  # as the user gave them, repeats and all
    given_y: Array
    rows: Index  # for each given row, its row in x and y
    has_repeats: bool  # some input was run twice with different results

    @property
    def label(self) -> str:
        return f"Level {self.name!r}"


@dataclass(frozen=True, eq=False)
class Runs:
    """All levels, cheapest first."""

    levels: tuple[Level, ...]
    inputs: Inputs
    outputs: tuple[str, ...]
    outputs_named: bool
    vector: bool  # y was two-dimensional, so results keep an axis of outputs

    def index(self, level: int | str) -> int:
        """The position of a level given by Python index or by name."""
        names, count = [each.name for each in self.levels], len(self.levels)
        if isinstance(level, Integral):
            if not -count <= int(level) < count:
                raise ValueError(
                    f"There is no level {level}: the model has {count}. Use 0 for the cheapest, "
                    "or -1 for the most accurate."
                )
            return int(level) % count
        if level not in names:
            raise ValueError(f"There is no level {level!r}. {choices(level, map(str, names))}")
        return names.index(level)

    def canonical(self, x: Array) -> Array:
        """`x`, with each point that the user gave as a run moved to where the model holds it."""
        x = x.copy()
        for level in self.levels:
            held = level.x[level.rows]
            if (held != level.given_x).any():
                row = find(x[:, self.inputs.active], level.given_x[:, self.inputs.active])
                x[row >= 0] = held[row[row >= 0]]
        return x

    def only(self, outputs: Sequence[int]) -> "Runs":
        """The same runs with some of the outputs."""
        keep = list(outputs)
        levels = [replace(t, y=t.y[:, keep], given_y=t.given_y[:, keep]) for t in self.levels]
        return replace(self, levels=tuple(levels), outputs=tuple(self.outputs[j] for j in keep))

    def read_outputs(self, y: Any, rows: int, place: str = "y") -> Array:
        """Outputs as (rows, p), from an array in the fit's column order or a frame by name."""
        p = len(self.outputs)
        if self.outputs_named and p > 1:
            y = select(y, self.outputs, place, extra_ok=True)
        given = as_floats(y, place)
        values = given[None] if rows == 1 and given.ndim == 1 else as_columns(given)
        if values.shape != (rows, p):
            raise DataError(
                f"{place} has shape {given.shape}, but there are {rows} points and {p} output(s). "
                "Give one row per point and one column per output."
            )
        return values

    def extended(self, new: Any) -> "Runs":
        """With more runs: a pair or None for each level, or a mapping from levels to pairs."""
        if not isinstance(new, Mapping):
            if not isinstance(new, list | tuple) or len(new) != len(self.levels):
                raise DataError(
                    f"Give the new runs as a list of {len(self.levels)}, with an (x, y) pair or "
                    "None for each level, or as a dict from levels to pairs."
                )
            new = dict(enumerate(new))
        levels = list(self.levels)
        for key, pair in new.items():
            level = levels[t := self.index(key)]
            if pair is None:
                continue
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise DataError(f"{level.label}: the new runs are not an (x, y) pair, or None.")
            if np.size(pair[0]) or np.size(pair[1]):
                x = self.inputs.align(pair[0], f"{level.label}: the new x")
                y = self.read_outputs(pair[1], len(x), f"{level.label}: the new y")
                x, y = np.vstack([level.given_x, x]), np.vstack([level.given_y, y])
                levels[t] = replace(level, given_x=x, given_y=y)
        return read_runs(replace(self, levels=tuple(levels)).as_given())

    def as_given(self) -> Any:
        """The levels in a form that `read_runs` turns into these runs again."""
        pairs = []
        for level in self.levels:
            x: Any = level.given_x
            y: Any = level.given_y if self.vector else level.given_y[:, 0]
            if self.inputs.named:
                x = pd.DataFrame(x, columns=self.inputs.names)
            if self.outputs_named:
                y = pd.DataFrame(level.given_y, columns=self.outputs)
                y = y if self.vector else y.iloc[:, 0]
            pairs.append((x, y))
        names = [level.name for level in self.levels]
        return dict(zip(names, pairs, strict=True)) if isinstance(names[0], str) else pairs


def read_runs(levels: Any) -> Runs:
    """Check a sequence of (x, y) pairs, or a mapping from names to pairs."""
    pairs = _pairs(levels)
    xs, input_names = _side({name: x for name, (x, _) in pairs.items()}, "x")
    ys, output_names = _side({name: y for name, (_, y) in pairs.items()}, "y")
    vector = any(y.ndim == 2 for y in ys)
    xs, ys = list(map(as_columns, xs)), list(map(as_columns, ys))
    for name, x, y in zip(pairs, xs, ys, strict=True):
        _check_size(f"Level {name!r}", x, y)

    inputs = _inputs(xs, input_names)
    built: list[Level] = []
    for name, x, y in zip(pairs, xs, ys, strict=True):
        built.append(_level(name, x, y, inputs.active, built[-1] if built else None))
    for lower, upper in pairwise(built):
        if len(upper.x) > len(lower.x):
            warn(
                f"{upper.label} has more runs ({len(upper.x)}) than the level below it "
                f"({len(lower.x)}), so the levels may be in the wrong order. "
                "List the cheapest first and the most accurate last."
            )
    default = tuple(f"y{j}" for j in range(ys[0].shape[1])) if vector else ("y",)
    return Runs(tuple(built), inputs, output_names or default, output_names is not None, vector)


def _pairs(levels: Any) -> dict[str | int, Any]:
    usage = "Pass [(x_cheap, y_cheap), (x_expensive, y_expensive)], or a dict of such pairs."
    pairs: dict[str | int, Any]
    if isinstance(levels, Mapping):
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
    carried = [names for names in map(column_names, given.values()) if names]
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
    return arrays, names


def _check_size(label: str, x: Array, y: Array) -> None:
    n, d = x.shape
    if n != len(y):
        raise DataError(
            f"{label} has {n} rows of x but {len(y)} of y. Give one row per run in both."
        )
    if n < 2:
        raise DataError(f"{label} has {n} run{'s' * (n != 1)}, but needs at least 2. Add runs.")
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
    varies = [np.ptp(x, axis=0) > 8 * EPS * np.abs(x).max(axis=0) for x in xs]
    active = np.flatnonzero(np.any(varies, axis=0))
    if not len(active):
        raise DataError("No input varies within any level. Add runs at other inputs.")
    bounds = np.column_stack([everything.min(axis=0), everything.max(axis=0)])
    default = tuple(f"x{i}" for i in range(len(bounds)))
    return Inputs(names or default, names is not None, bounds, active)


def _level(name: str | int, x: Array, y: Array, active: Index, below: Level | None) -> Level:
    held = x + 0.0
    if below is not None:
        held[:, active] = snap(held[:, active], below.x[:, active])
    key = np.column_stack([held[:, active], y + 0.0])
    _, first, rows = np.unique(key, axis=0, return_index=True, return_inverse=True)
    repeats = len(np.unique(held[:, active], axis=0)) < len(first)
    return Level(name, held[first], y[first], x, y, rows.ravel(), repeats)
