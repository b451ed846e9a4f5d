"""From the levels that a user gives to checked, merged and sorted `Runs`."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.runs import categories
from bayes_arcokrig.runs.arrays import as_array, as_cells, as_columns, as_floats
from bayes_arcokrig.runs.assembly import ColumnNames, assemble, prepared
from bayes_arcokrig.runs.categories import Labels
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.labels import (
    as_pandas,
    check_row_labels,
    column_names,
    has_numbered_columns,
    row_labels,
    select,
)
from bayes_arcokrig.runs.level import GivenRuns
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise import read_sd
from bayes_arcokrig.runs.pairs import (
    Cells,
    MeshPair,
    Samples,
    are_pairs,
    on_positions,
    read_pairs,
    read_positions,
)
from bayes_arcokrig.runs.positions import (
    by_position,
    padded_as_pairs,
    read_curve,
    read_own_positions,
)

ON_FAILURE = ("refuse", "skip")
LACKS_AN_INPUT = "If a cheap code lacks an input, a constant column will do."
_OWN_GRIDS = "If the outputs are a curve on different grids, give each level's positions as along."
_FIT_AGAIN = "To keep runs that failed, fit all the runs together with failed='skip'."
# Under this key, the `attrs` of a frame of inputs name the file that it was read from.
ORIGIN, _AND_MORE = "bayes_arcokrig.source", " (and runs that were added)"
_FAR_APART = 3  # in spans; two levels whose inputs lie further apart are likely in different units


def read_runs(
    levels: Any,
    *,
    failed: str = "refuse",
    categorical: Any = None,
    along: Any = None,
    is_bounded: bool = False,
) -> Runs:
    """Check a sequence of (x, y) or (x, y, sd), or a mapping from names to those. Outputs that
    are bounded must not be interpolated past the values given."""
    skips, given = skips_failed(failed), _by_name(levels)
    *lower, top = given
    if (awaited := top if lower and _is_empty(given[top]) else None) is not None:
        del given[awaited]
    for name in filter(lambda name: _is_empty(given[name]), given):
        raise DataError(f"Level {name!r} has 0 run(s), but needs at least 2. Add runs.")
    x_tables, input_names = _side({name: level[0] for name, level in given.items()}, "x")
    cells, samples = _cells(given[list(given)[-1]][1], along), dict[str | int, Samples]()
    if not any(are_pairs(level[1]) for level in given.values()):
        curve, sides = _outputs({name: level[1] for name, level in given.items()}, along)
        for (name, level), grid, side in (
            zip(given.items(), curve.grids, sides, strict=True) if curve else ()
        ):
            if (pairs := padded_as_pairs(side[0], grid)) is not side[0] and curve:
                given[name] = level[0], pairs, level[2]
                along = [pd.Series(each, name=curve.name) for each in curve.grids]
    if any(are_pairs(level[1]) for level in given.values()):
        samples, along = read_own_positions({k: v[1:] for k, v in given.items()}, along, skips)
        for name, own in samples.items():
            grid = read_positions(along[name], "along")
            given[name] = (
                given[name][0],
                *on_positions(own, grid, f"Level {name!r}", 1 if is_bounded else 3),
            )
        curve, sides = _outputs({name: level[1] for name, level in given.items()}, along)
    inputs = input_names or tuple(f"x{i}" for i in range(_width(x_tables[0], "x")))
    xs, labels, blanks = _read_inputs(dict(zip(given, x_tables, strict=True)), inputs, categorical)
    hint = "" if skips else f"To leave out the runs that failed, use {option('failed', 'skip')}."
    ys = [
        as_floats(table, f"Level {name!r}: y", gaps=skips, hint=hint)
        for name, (table, _) in zip(given, sides, strict=True)
    ]
    vector, sources = any(y.ndim == 2 for y in ys), list[GivenRuns]()
    for (name, level), x, y, side in zip(
        given.items(), xs, map(as_columns, ys), sides, strict=True
    ):
        label, outputs = f"Level {name!r}", side[1] or (_numbered(y.shape[1]) if vector else ("y",))
        if len(x) != len(y):
            raise DataError(
                f"{label} has {len(x)} rows of x but {len(y)} of y. Give one row per run in both."
            )
        check_row_labels(row_labels(level[0]), row_labels(level[1]), label)
        origin = level[0].attrs.get(ORIGIN) if isinstance(level[0], pd.DataFrame) else None
        given_y, sd = level[1:]
        if curve and not curve.is_field:
            grid = curve.grids[len(sources)]
            given_y, sd = (by_position(v, grid, outputs, label, False) for v in (given_y, sd))
        sd = read_sd(sd, given_y, y, outputs, label)
        sources.append(GivenRuns(name, x, y, sd, origin, samples=samples.get(name)))
    if curve:
        degrees = tuple(3 if name in samples and not is_bounded else 1 for name in given)
        curve = replace(curve, degrees=degrees, cells=cells)
        curve = curve if is_bounded else curve.with_best_degrees(sources)
        sources = [curve.placed(t, source) for t, source in enumerate(sources)]
    named = input_names is not None, sides[-1][1] is not None
    runs = _finish(
        sources, ColumnNames(inputs, outputs, *named, vector, labels, curve, blanks), skips
    )
    return replace(runs, awaited=awaited)


def _cells(y: Any, along: Any) -> Cells:
    """Those of the top level's finest mesh, if results are on that and a file gave them."""
    runs = [run for run in y if are_pairs([run])] if along is None and are_pairs(y) else []
    finest = max(runs, key=lambda run: len(run[1]), default=None)
    return finest.cells if isinstance(finest, MeshPair) and not np.isnan(finest[1]).any() else {}


def _is_empty(level: tuple[Any, Any, Any]) -> bool:
    return all(
        isinstance(side, Sized) and np.iterable(side) and not len(side) for side in level[:2]
    )


def _outputs(
    given: dict[str | int, Any], along: Any
) -> tuple[Curve | None, list[tuple[Any, tuple[str, ...] | None]]]:
    """Any curve that they lie on, and each level's y with the names of its columns."""
    places = {name: f"Level {name!r}: y" for name in given}
    tables = {name: as_pandas(y, places[name]) for name, y in given.items()}
    shown = {name: y if has_numbered_columns(y) else tables[name] for name, y in given.items()}
    curve = read_curve(along, shown, [_width(tables[name], places[name]) for name in given])
    groups = [{name: y} for name, y in given.items()] if curve and curve.interpolated else [given]
    sides = [_side(group, "y") for group in groups]
    return curve, [(table, names) for own, names in sides for table in own]


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"y{j}" for j in range(count))


def skips_failed(failed: Any) -> bool:
    if not isinstance(failed, str) or failed not in ON_FAILURE:
        raise DataError(f"Unknown value {failed!r} for failed. {choices(failed, ON_FAILURE)}")
    return failed == "skip"


def _read_inputs(
    tables: Mapping[str | int, Any], names: Sequence[str], categorical: Any
) -> tuple[list[Array], Labels, categories.Blanks]:
    labels: Labels = categories.label_columns([*tables.values()], names, categorical)
    hint, xs = f"If the column holds labels, list it in {option('categorical')}.", []
    cells = [as_cells(table, "x") for table in tables.values() if labels]
    blanks = categories.blanks_in(np.vstack(cells), labels) if labels else {}
    for name, table in tables.items():
        place = f"Level {name!r}: x"
        if labels:
            labels = categories.with_new_labels(labels, table, place)
            xs.append(categories.encode(table, labels, names, place, blanks))
        else:
            xs.append(as_columns(as_floats(table, place, hint=hint)))
    return xs, labels, blanks


def _finish(sources: Sequence[GivenRuns], headings: ColumnNames, skips: bool) -> Runs:
    runs = assemble(*prepared(sources, headings), skips_failed=skips)
    for message in oddities(runs):
        warn(message)
    return runs


def _short_grids(runs: Runs) -> Iterator[str]:
    if curve := runs.curve:
        for t in curve.shortfalls():
            own, top = (f"{v.min():g} to {v.max():g}" for v in (curve.grids[t], curve.grids[-1]))
            yield (
                f"{runs.levels[t].label} has its curve from {own}, and the top level from {top}. "
                "Beyond its ends it is taken to keep its last value. Check that the positions' "
                "units agree."
            )


def oddities(runs: Runs) -> Iterator[str]:
    """What suggests that the levels were put together wrongly."""
    inputs = runs.inputs
    yield from categories.likely_slips(inputs.labels, inputs.names)
    yield from _short_grids(runs)
    for lower, upper in pairwise(runs.levels):
        if len(upper.x) > len(lower.x) + lower.source.failed.all(axis=1).sum():
            yield (
                f"{upper.label} has more runs ({len(upper.x)}) than the level below it "
                f"({len(lower.x)}), so the levels may be in the wrong order. "
                "List the cheapest first and the most accurate last."
            )
        for i in np.flatnonzero(~inputs.is_label):
            name, a, b = inputs.names[i], lower.x[:, i], upper.x[:, i]
            gap = max(a.min() - b.max(), b.min() - a.max())
            if gap > _FAR_APART * min(np.ptp(a), np.ptp(b)) > 0:
                yield (
                    f"{upper.label} has {name!r} from {b.min():g} to {b.max():g}, but the level "
                    f"below has it from {a.min():g} to {a.max():g}. Check that the units agree."
                )


def extended(runs: Runs, new: Any) -> Runs:
    """The runs with more added: (x, y), (x, y, sd) or None for each level, or a mapping from
    levels."""
    if (awaited := runs.awaited) is not None:
        runs = _with_awaited(runs)
    if not isinstance(new, Mapping):
        if not isinstance(new, list | tuple) or len(new) != len(runs.levels):
            raise DataError(
                f"Give the new runs as a list of {len(runs.levels)}, with an (x, y) pair or "
                "None for each level, or as a dict from levels to pairs."
            )
        new = dict(enumerate(new))
    # The new runs may change how an angle's old ones unwrap.
    sources, labels = [replace(v.source, moves=None) for v in runs.levels], runs.inputs.labels
    hint = "" if runs.skips_failed else _FIT_AGAIN
    for key, level in new.items():
        old = sources[t := runs.index(key)]
        if level is None:
            continue
        given_x, given_y, given_sd = _triple(level, f"{old.label}: the new runs are", "Or None.")
        if _is_empty((given_x, given_y, given_sd)):
            continue
        place = f"{old.label}: the new x"
        x = runs.inputs.arrange(given_x, place)
        if labels:
            labels = categories.with_new_labels(labels, x, place)
            x = categories.encode(x, labels, runs.inputs.names, place, runs.inputs.blanks)
        added = _new_runs(runs, t, x, given_y, given_sd, hint)
        if moved := [i for i in runs.levels[t].lacks if (x[:, i] != old.x[0, i]).any()]:
            warn(f"The new runs vary an input that was constant. {keep_constant(runs, t, moved)}")
        sources[t] = _joined(old, added, runs.curve)
    named, curve = (runs.inputs.named, runs.outputs_named), runs.curve
    if len(sources[-1].x):
        awaited = None
    else:
        del sources[-1]
        curve = curve and replace(curve, grids=curve.grids[:-1], degrees=curve.degrees[:-1])
    headings = ColumnNames(
        runs.inputs.names, runs.outputs, *named, runs.vector, labels, curve, runs.inputs.blanks
    )
    return replace(_finish(sources, headings, runs.skips_failed), awaited=awaited)


def _with_awaited(runs: Runs) -> Runs:
    """The runs with an empty top level, only so that new ones can be read for it."""
    assert runs.awaited is not None
    last, curve = runs.levels[-1], runs.curve
    source = GivenRuns(runs.awaited, last.source.x[:0], last.source.y[:0])
    curve = curve and replace(
        curve, grids=(*curve.grids, curve.grids[-1]), degrees=(*curve.degrees, curve.degrees[-1])
    )
    return replace(runs, levels=(*runs.levels, replace(last, source=source, lacks=())), curve=curve)


def _new_runs(runs: Runs, t: int, x: Array, given: Any, sd: Any, hint: str) -> GivenRuns:
    """More runs of level t, which has them on its own grid, or each at positions of its own."""
    label, name, curve, rows = runs.levels[t].label, runs.levels[t].name, runs.curve, len(x)
    if (
        curve
        and not are_pairs(given)
        and runs.levels[t].source.samples
        and t not in curve.interpolated
    ):
        y = as_floats(given, f"{label}: the new y", gaps=True)
        given = (
            [(curve.grids[t], row) for row in np.atleast_2d(y)] if y.size > rows else [None] * rows
        )
    if curve and (are_pairs(given) or (isinstance(given, list) and all(v is None for v in given))):
        if len(samples := read_pairs(given, sd, label, runs.skips_failed)) != rows:
            raise DataError(f"{label} has {rows} new rows of x but {len(samples)} of y.")
        y, sd = on_positions(samples, curve.grids[-1], label, curve.degrees[t])
        return GivenRuns(name, x, y, sd, samples=samples)
    if curve and t in curve.interpolated:
        own = Curve.on_one_grid(curve.name, grid := curve.grids[t], len(runs.levels))
        names = tuple(f"{curve.name} = {each!r}" for each in grid.tolist())
        runs = replace(runs, outputs=names, outputs_named=False, curve=own)
    y = runs.read_outputs(given, rows, f"{label}: the new y", hint=hint)
    given, sd = (runs.by_position(each, label, must_match=False) for each in (given, sd))
    sd = read_sd(sd, given, y, runs.outputs, label)
    return curve.placed(t, GivenRuns(name, x, y, sd)) if curve else GivenRuns(name, x, y, sd)


def keep_constant(runs: Runs, t: int, lacked: Sequence[int]) -> str:
    """What to do about inputs that level t is taken not to depend on."""
    level = runs.levels[t]
    cells = runs.inputs.columns(level.x[:1])
    settings = ", ".join(f"{runs.inputs.names[i]} = {cells[i][0]}" for i in lacked)
    return (
        f"{level.label} has {settings} in all its earlier runs. If its code has no such input, "
        "record new runs with that value too, or the fit may get far worse."
    )


def _joined(old: GivenRuns, new: GivenRuns, curve: Curve | None) -> GivenRuns:
    if not len(old.x):
        return new
    x, y, sd, samples = new.x, new.y, new.sd, None
    if curve and (old.samples or new.samples):
        samples = curve.samples_of(old) + curve.samples_of(new)
    if sd is None and old.sd is not None:
        if old.sd.any() and not np.isnan(y).all():
            raise DataError(
                f"{old.label} has a stated noise for each run, and the new runs have none. "
                "Give them as (x, y, sd), with 0 for an exact run."
            )
        sd = np.zeros_like(y)
    if sd is not None:
        if old.sd is None:
            raise DataError(
                f"{old.label}: the new runs have a stated noise, and the old ones have none. "
                "Fit all the runs together as (x, y, sd), with 0 for an exact run."
            )
        sd = np.vstack([old.sd, sd])
    origin = old.origin and old.origin.removesuffix(_AND_MORE) + _AND_MORE
    return GivenRuns(
        old.name, np.vstack([old.x, x]), np.vstack([old.y, y]), sd, origin, samples=samples
    )


def _by_name(levels: Any) -> dict[str | int, tuple[Any, Any, Any]]:
    """Each level's x, y and sd, which may be None."""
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
    return {name: _triple(pair, f"Level {name!r} is", usage) for name, pair in pairs.items()}


def _triple(level: Any, subject: str, usage: str) -> tuple[Any, Any, Any]:
    if not isinstance(level, tuple | list) or len(level) not in (2, 3):
        raise DataError(f"{subject} not an (x, y) pair, or (x, y, sd). {usage}")
    return level[0], level[1], level[2] if len(level) == 3 else None


def _side(given: dict[str | int, Any], side: str) -> tuple[list[Any], tuple[str, ...] | None]:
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
    tables, hint = [], LACKS_AN_INPUT if side == "x" else _OWN_GRIDS
    for name, values in given.items():
        place = f"Level {name!r}: {side}"
        wanted = column_names(values) if single else names
        tables.append(select(values, wanted or (), place, hint=hint))
        width, first = _width(tables[-1], place), _width(tables[0], place)
        if width != first or not width:
            raise DataError(
                f"{place} has {width} columns, and the cheapest level's has {first}. Every level "
                f"needs the same columns, at least one, with one row per run. {hint}".rstrip()
            )
    return tables, names if has_names else None


def _width(table: Any, place: str) -> int:
    return (*as_array(table, place).shape, 1)[1]
