"""The runs of every level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, Index
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.runs.anchors import CompactWeights
from bayes_arcokrig.runs.angles import Circle
from bayes_arcokrig.runs.arrays import as_columns, as_floats, span
from bayes_arcokrig.runs.curves import Axis, Curve
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.labels import as_rows, column_names, position, select
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.matching import RowLookup
from bayes_arcokrig.runs.output_map import OutputMap
from bayes_arcokrig.runs.pairs import are_pairs, on_positions, read_pairs, varying_ends, within
from bayes_arcokrig.runs.positions import by_position
from bayes_arcokrig.runs.scale import Scale

MAX_RUNS = 200_000  # in a level
MAX_VALUES = 20_000_000  # of its x and y in all
MANY_OUTPUTS = 12  # more than this are too many to show one by one
MAX_INPUTS = 50
# The surroundings of a rounded run move with it out to this many times its move, which changes
# slopes there by under 1%.
_GENTLY = 300


def output_position(output: Any, names: Sequence[str]) -> int:
    """The position of an output given by Python index or by name."""
    if (j := position(output, names)) is None:
        raise ValueError(f"There is no output {output!r}. {choices(output, names)}")
    return j


@dataclass(frozen=True, eq=False)
class Runs(Caching):
    """All levels, cheapest first."""

    levels: tuple[Level, ...]
    inputs: Inputs
    outputs: tuple[str, ...]
    outputs_named: bool
    vector: bool  # y was two-dimensional, so results keep an axis of outputs
    skips_failed: bool = False
    scales: tuple[Scale, ...] = ()  # the top level's, for each output; none in the user's units
    curve: Curve | None = None
    # By output, the names of cheaper levels with a scale of their own, and so perhaps another unit.
    unlike: Mapping[str, Sequence[str | int]] = field(default_factory=dict)
    angles: Mapping[str, Circle] = field(default_factory=dict)  # outputs that are held unwrapped
    awaited: str | int | None = None  # the name of a top level that has no run yet, above `levels`
    # If these are the columns that a curve or field is modelled by: the user's own runs, the map
    # from those, and the names of the columns that are no points of the curve.
    origin: "Runs | None" = None
    output_map: OutputMap | None = None
    landmarks: tuple[str, ...] = ()

    @property
    def whole(self) -> "Runs":
        """The runs with the user's own outputs."""
        return self.origin or self

    @property
    def top_y(self) -> Array:
        """The top level's `given_y`, with NaN beyond any curve's own ends."""
        top = self.levels[-1]
        if not (any(self.varying_ends) and top.source.samples):
            return top.given_y
        return np.where(
            within(top.source.samples, self.axis.positions)[top.numbers], top.given_y, np.nan
        )

    @property
    def curve_and_landmarks(self) -> tuple[tuple[str, ...], ...]:
        """The names of the curve's points, and each landmark's by itself."""
        points = tuple(name for name in self.outputs if name not in self.landmarks)
        return (points,) * bool(points) + tuple((v,) for v in self.outputs if v in self.landmarks)

    @cached_property
    def varying_ends(self) -> tuple[bool, bool]:
        """Whether the runs' curves start, and whether they stop, at different places."""
        own = self.curve.interpolated if self.curve else ()
        return varying_ends(
            [v.source.samples or () for t, v in enumerate(self.levels) if t not in own]
        )

    @property
    def is_curve(self) -> bool:
        """Whether plots draw the outputs as one. Many that have no names mostly are one."""
        return bool(self.curve) or (len(self.outputs) > MANY_OUTPUTS and not self.outputs_named)

    @property
    def axis(self) -> Axis:
        """Outputs with no positions lie evenly, in their order."""
        in_order = Axis("output", np.arange(len(self.outputs), dtype=float))
        return self.curve.axis if self.curve else in_order

    def index(self, level: int | str) -> int:
        """The position of a level given by Python index or by name."""
        count, is_number = len(self.levels), isinstance(level, int | Integral)
        if is_number and -count <= int(level) < count:
            return int(level) % count
        names = [each.name for each in self.levels]
        if is_number:
            if str(level) in names:
                return names.index(str(level))
            raise ValueError(
                f"There is no level {level}: the model has {count}. Use 0 for the cheapest, "
                "or -1 for the most accurate."
            )
        if level not in names:
            raise ValueError(f"There is no level {level!r}. {choices(level, map(str, names))}")
        return names.index(level)

    def mention(self, j: int) -> str:
        """An output as a message names it: by its position, if it has one and is only numbered."""
        return (
            self.axis.label(j) if self.curve and not self.outputs_named else repr(self.outputs[j])
        )

    def output_index(self, output: Any) -> int:
        return output_position(output, self.outputs)

    def places_of(self, part: "Runs") -> Index:
        """The positions of the outputs of some of these runs."""
        return np.array([self._places[name] for name in part.outputs])

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.outputs)}

    def gathered(self, parts: Sequence["Runs"], values: Sequence[Array], axis: int) -> Array:
        """Values for each of the parts that the outputs are split into, in the outputs' order."""
        if len(parts) == 1:
            return values[0]
        order = np.concatenate([*map(self.places_of, parts)]).argsort()
        return np.concatenate(values, axis).take(order, axis)

    def canonical(self, x: Array) -> Array:
        """`x`, with each point that the user gave as a run moved to where the model holds it."""
        x = self.inputs.filled(x).copy()
        for lookup, held in self._moved.values():
            row = lookup(x[:, self.inputs.active])
            x[row >= 0] = held[row[row >= 0]]
        return x

    @cached_property
    def _moved(self) -> dict[int, tuple[RowLookup, Array]]:
        """For each level that holds some run elsewhere: its given runs, and where it holds them."""
        return {
            t: (RowLookup(level.given_x[:, self.inputs.active]), held)
            for t, level in enumerate(self.levels)
            if ((held := level.x[level.rows]) != level.given_x)[:, self.inputs.active].any()
        }

    @cached_property
    def boxes(self) -> Array:
        """The ends of each input over a level's runs and those below, (level, 2, d)."""
        low, high = np.array([level.ends for level in self.levels]).swapaxes(0, 1)
        return np.stack([np.minimum.accumulate(low), np.maximum.accumulate(high)], axis=1)

    def values_of(self, j: int) -> Array:
        """An output's finished values in the user's units, at all levels that are like the top."""
        unlike = self.unlike.get(self.outputs[j], ())
        return np.concatenate([v.values_of(j) for v in self.levels if v.name not in unlike])

    def moves_to_runs(self, j: int, y: Array | float) -> Array | float:
        """The whole turns that take values of an angle to where its unwrapped runs are."""
        if not (circle := self.angles.get(self.outputs[j])) or np.isnan(y).all():
            return 0.0
        low, high = np.quantile(self.levels[-1].values_of(j), [0, 1])
        if high - low < circle.period:
            return circle.moves_toward((low + high) / 2, y)
        warn(
            f"The angle {self.outputs[j]!r} goes round more than once, from {low:.4g} to "
            f"{high:.4g} when unwrapped. Check that the values you gave are on the right turn."
        )
        return 0.0

    def for_level(self, t: int) -> "Runs":
        """The runs with level t's scales, which lack any limit that its own runs pass."""
        scales = self.levels[t].scales
        return self if scales == self.scales else replace(self, scales=scales)

    def in_user_units(self, z: Array) -> Array:
        """Values (..., p, m) on the outputs' scales. That of a run gives back that very number."""
        if not np.isnan(fixed := self._fixed_values).all():
            z = np.where(np.abs(z - fixed) <= ARITHMETIC_ERROR * np.abs(fixed), fixed, z)
        if all(scale.is_identity for scale in self.scales):
            return z
        result = np.empty_like(z)
        for j, (scale, (known, y)) in enumerate(zip(self.scales, self._both_ways, strict=True)):
            own = z[..., j, :]
            near = known.searchsorted(own).clip(max=len(y) - 1)
            result[..., j, :] = np.where(known[near] == own, y[near], scale.inverse(own))
        return result

    @cached_property
    def _fixed_values(self) -> Array:
        """The value of each output that never varies, such as a curve's start, and else NaN, (p,
        1)."""
        y = self.levels[-1].y
        return np.where(span(y) == 0, np.fmax.reduce(y), np.nan)[:, None]

    def slopes_of_scales(self, z: Array) -> Array:
        """dy/dz at values (p, m) on the outputs' scales, as if there were no limits."""
        return np.array([scale.slope(own) for scale, own in zip(self.scales, z, strict=True)])

    @cached_property
    def _both_ways(self) -> list[tuple[Array, Array]]:
        """Each output's values in order, on its scale and in the user's units."""
        pairs = []
        for j, scale in enumerate(self.scales):
            y = np.sort(np.concatenate([level.values_of(j) for level in self.levels]))
            pairs.append((scale.forward(y := y[scale.room(y) > 0]), y))
        return pairs

    def as_held(self, x: Array, t: int) -> Array:
        """`canonical`, but the points around each of level t's runs move with that run, so that
        a prediction has no step there."""
        held = self.canonical(x)
        if t not in self._moved:
            return held
        moves, weight, _ = self._drift(x, t)
        for each in self.levels:
            weight[each.find(held, self.inputs.active) >= 0] = 0
        return held + weight[:, None] * moves

    def as_given_slopes(self, x: Array, t: int, slopes: Array) -> Array:
        """Derivatives (m, p, d) in x, from those in `as_held`."""
        slopes = np.where(np.isnan(self.inputs.filled(x, np.nan))[:, None], 0, slopes)
        if t not in self._moved:
            return slopes
        (moves, _, changes), result = self._drift(x, t), slopes.copy()
        result[..., self.inputs.active] += (
            np.vecdot(slopes, moves[:, None])[..., None] * changes[:, None]
        )
        return result

    def _drift(self, x: Array, t: int) -> tuple[Array, Array, Array]:
        """The move of level t's nearest run, each point's share in it, and that share's slopes."""
        level, inputs = self.levels[t], self.inputs
        moves, z = self._moved[t][1] - level.given_x, inputs.standardise(x)
        given, first = np.unique(inputs.standardise(level.given_x), axis=0, return_index=True)
        longest = _GENTLY * np.abs(moves[:, inputs.active] * inputs.rates(level.given_x)).max()
        anchors = CompactWeights(given, min(longest, inputs.reach))
        nearest, weight = anchors.nearest(z)
        return moves[first[nearest]], weight, anchors.slopes(z, nearest) * inputs.rates(x)

    def only(self, outputs: Sequence[int]) -> "Runs":
        """The same runs with some of the outputs. They must be in the user's units."""
        keep = list(outputs)
        levels = [t.only(keep, self.inputs.active) for t in self.levels]
        names, curve = tuple(self.outputs[j] for j in keep), None
        if self.is_curve and len(keep) > 1:
            grid = self.curve.grids[-1] if self.curve else self.axis.positions
            curve = Curve.on_one_grid(self.axis.name, grid[keep], len(levels))
        return replace(
            self, levels=tuple(levels), outputs=names, curve=curve, origin=None, output_map=None
        )

    def by_position(self, table: Any, place: str, must_match: bool = True) -> Any:
        """A table with the outputs' names on its columns, if those show positions along the
        curve."""
        if not self.curve or self.curve.is_field:
            return table
        return by_position(table, self.axis.positions, self.outputs, place, must_match)

    def read_outputs(
        self, y: Any, rows: int, place: str = "y", drop_failed: bool = False, hint: str = ""
    ) -> Array:
        """Outputs as (rows, p), from an array in the fit's column order or a frame by name. If
        failed runs are skipped, they are NaN. So they are with `drop_failed`, and their rows may
        then be extra. Curves at positions of their own are NaN beyond their ends."""
        p = len(self.outputs)
        if self.curve and are_pairs(y):
            samples, grid = read_pairs(y, None, place, skips=True), self.curve.grids[-1]
            y = np.where(within(samples, grid), on_positions(samples, grid, place)[0], np.nan)
            if len(y) == rows:
                return y
        placed = self.by_position(y, place)
        is_named = self.outputs_named or placed is not y
        y = as_rows(placed, self.outputs if is_named else (), place)
        # A single output may go by any name, as it may from level to level.
        if len(found := column_names(y) or ()) == p == 1:
            y = select(y, found, place)
        elif is_named:
            y = select(y, self.outputs, place, extra_ok=True)
        given = as_floats(y, place, gaps=self.skips_failed or drop_failed, hint=hint)
        values = given[None] if rows == 1 and given.shape == (p,) else as_columns(given)
        if drop_failed and len(values) > rows:
            values = values[~np.isnan(values).all(axis=1)]
        if values.shape != (rows, p):
            raise DataError(
                f"{place} has shape {given.shape}, but there are {rows} points and {p} output(s). "
                "Give one row per point and one column per output."
            )
        return values
