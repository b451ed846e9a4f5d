"""One level's runs, as they were given and as the model holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import name_rows
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.runs.matching import find
from bayes_arcokrig.runs.output_map import MOST_UNREDUCED
from bayes_arcokrig.runs.pairs import Samples
from bayes_arcokrig.runs.scale import Scale

_BY_OUTPUT = "y", "sd", "matched_y", "matched_x_by_output", "weights", "moves"


@dataclass(frozen=True, eq=False)
class GivenRuns:
    """All the rows that the user gave for a level, in their order and units.

    The fields from `matched_x` to `moves` are what was made of them before any model. A saved
    fit holds those too.
    """

    name: str | int
    x: Array  # (rows, d)
    y: Array  # NaN where a run failed, (rows, p)
    sd: Array | None = None  # the stated noise, which is zero where a run failed, (rows, p)
    origin: str | None = None  # the file that it was read from
    # Copies of x and y in which rounded repeats and partners have the digits of their originals.
    matched_x: Array | None = None
    matched_y: Array | None = None
    matched_x_by_output: Array | None = None  # (rows, d, p), if an output alone has other inputs
    weights: Array | None = None  # under one where a stated noise is large, and zero if void
    moves: Array | None = None  # the whole turns that unwrap any angles, in y's units
    samples: Samples | None = None  # the curves or fields as given, where y is interpolated

    @property
    def label(self) -> str:
        return f"Level {self.name!r}"

    @property
    def failed(self) -> Mask:
        return np.isnan(self.y)

    @property
    def finished(self) -> Index:
        """The rows that have some output."""
        return np.flatnonzero(~self.failed.all(axis=1))

    @property
    def held_x(self) -> Array:
        """Where the model holds each row."""
        return self.x if self.matched_x is None else self.matched_x

    @cached_property
    def void(self) -> Mask | None:
        """The results that are too noisy to say anything, (rows, p), if there are any."""
        return None if self.weights is None or self.weights.all() else self.weights == 0

    @cached_property
    def informative_y(self) -> Array:
        """y with any angles unwrapped, and with NaN for void results too."""
        y = self.y if self.moves is None else self.y + self.moves
        return y if self.void is None else np.where(self.void, np.nan, y)

    @property
    def informative(self) -> Index:
        """The rows that have some output which is not void."""
        return np.flatnonzero(~np.isnan(self.informative_y).all(axis=1))

    def only(self, outputs: Sequence[int]) -> "GivenRuns":
        own = {name: getattr(self, name) for name in _BY_OUTPUT}
        own = {name: values[..., outputs] for name, values in own.items() if values is not None}
        if len(outputs) == 1 and self.matched_x_by_output is not None:
            own["matched_x"] = own["matched_x_by_output"][..., 0]
        return replace(self, **own, samples=None)


@dataclass(frozen=True, eq=False)
class Level:
    """The finished runs. `x` and `y` are sorted, so that no result depends on the rows' order."""

    source: GivenRuns
    x: Array  # (n, d); a rounded copy of an input of the level below is replaced by that input
    y: Array  # (n, p); NaN where only other outputs finished, or where the result is void
    sd: Array | None  # (n, p); None if no run has any stated noise
    given_x: Array  # in the user's order, repeats and all
    given_y: Array
    rows: Index  # for each given row, its row in x and y
    numbers: Index  # and its row in the source
    has_repeats: bool  # some input was run twice with different results, and no noise was stated
    lacks: tuple[int, ...] = ()  # inputs that the level holds fixed, and is taken not to depend on
    spare: "Level | None" = None  # exact runs that the model leaves out, but still passes through
    leading: tuple[int, ...] = ()  # rows of the source that a solver must not lose among a crowd
    scales: tuple[Scale, ...] = ()  # on which it holds each output; none in the user's units

    @property
    def name(self) -> str | int:
        return self.source.name

    @property
    def label(self) -> str:
        return self.source.label

    @cached_property
    def ends(self) -> Array:
        """The lowest and the highest value of each input, (2, d)."""
        return np.array([self.x.min(axis=0), self.x.max(axis=0)])

    def values_of(self, j: int) -> Array:
        """An output's finished values, in the user's units."""
        y = self.source.informative_y[:, j]
        return y[~np.isnan(y)]

    @property
    def differs_by_output(self) -> bool:
        """Whether each output needs a matrix of its own, for its own runs or noise."""
        return (self.y.shape[1] > 1 and self.sd is not None) or bool(np.isnan(self.given_y).any())

    def as_seen(self, x: Array) -> Array:
        """Points with the inputs that the level lacks at its own fixed values."""
        if not self.lacks:
            return x
        seen = x.copy()
        seen[:, self.lacks] = self.x[0, self.lacks]
        return seen

    def find(self, x: Array, active: Index) -> Index:
        """For each point, a run at the same input, or −1."""
        return find(self.as_seen(x)[:, active], self.x[:, active])

    def rows_at(self, x: Array, active: Index) -> list[Index]:
        """For each point, all the runs at the same input."""
        run, none = self.find(self.x, active), np.empty(0, dtype=np.intp)
        repeats = pd.Series(run).groupby(run).indices
        return [repeats.get(k, none) for k in self.find(x, active).tolist()]

    def exact_rows(self, noisy: bool) -> Index:
        """The runs that have no noise, when the level is `noisy` or not."""
        if self.sd is not None:
            return np.flatnonzero(~self.sd.any(axis=1))
        return np.arange(0 if noisy else len(self.x))

    def name_rows(self, given: Sequence[int]) -> str:
        """Some given rows, as the user counts them."""
        return name_rows(self.numbers[list(given)].tolist())

    @property
    def weights(self) -> Array:
        """Each run's, for the first output, (n,)."""
        result = np.ones(len(self.x))
        if self.source.weights is not None:
            result[self.rows] = self.source.weights[self.numbers, 0]
        return result

    def only(self, outputs: Sequence[int], active: Index) -> "Level":
        """The level with some of the outputs. It must be in the user's units."""
        source = self.source.only(outputs)
        if not self.differs_by_output:
            y, given_y = self.y[:, outputs], self.given_y[:, outputs]
            return replace(self, source=source, y=y, given_y=given_y)
        level = distinct_runs(source, np.intersect1d(self.numbers, source.informative), active)
        return replace(level, lacks=self.lacks)

    def moved(self, outputs: Sequence[int], moves: Array, active: Index) -> "Level":
        """The level with `moves` added to some columns of y. It must be in the user's units."""
        source, added = self.source, np.zeros_like(self.source.y)
        added[self.numbers[:, None], outputs] = moves[self.rows]
        total = added if source.moves is None else source.moves + added
        matched = None if source.matched_y is None else source.matched_y + added
        return distinct_runs(replace(source, moves=total, matched_y=matched), self.numbers, active)

    def without(self, rows: Index) -> "Level":
        """The level without some rows of `x` and `y`."""
        kept = np.delete(np.arange(len(self.x)), rows)
        given = np.isin(self.rows, kept)
        return replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            sd=None if self.sd is None else self.sd[kept],
            given_x=self.given_x[given],
            given_y=self.given_y[given],
            rows=kept.searchsorted(self.rows[given]),
            numbers=self.numbers[given],
        )

    def numbers_of(self, rows: Index) -> Index:
        """The rows of the source that some rows of `x` stand for."""
        return self.numbers[np.isin(self.rows, rows)]

    def rows_of(self, numbers: Sequence[int] | Index) -> Index:
        """The other way round, for those that the level has."""
        return np.unique(self.rows[np.isin(self.numbers, numbers)])

    def setting_aside(self, numbers: Index) -> "Level":
        """The level with the runs at these rows of its source made `spare`."""
        if not len(rows := self.rows_of(numbers)):
            return self
        others = np.delete(np.arange(len(self.x)), rows)
        return replace(self.without(rows), spare=self.without(others))

    @property
    def with_spare(self) -> tuple[Array, Array]:
        """x and y, followed by those of any spare runs."""
        if self.spare is None:
            return self.x, self.y
        return np.vstack([self.x, self.spare.x]), np.vstack([self.y, self.spare.y])


def distinct_runs(source: GivenRuns, numbers: Index, active: Index) -> Level:
    """Some rows of the source, sorted, and with exact runs that agree made one."""
    given = source.informative_y[numbers]
    # Adding zero turns −0.0 into 0.0.
    x = source.held_x[numbers] + 0.0
    y = given if source.matched_y is None else source.matched_y[numbers]
    sd = np.zeros_like(y) if source.sd is None else source.sd[numbers]
    filled = np.where(np.isnan(y), np.nanmean(y, axis=0), y) + 0.0
    exact, inputs = np.asarray(~(sd.any(axis=1) | np.isnan(y).any(axis=1))), x[:, active]
    repeats = _distinct(inputs[exact]) < _distinct(np.hstack([inputs, _keys(filled)])[exact])
    # Noisy runs that happen to agree are still two runs.
    apart = ~exact | repeats
    y, filled = (np.where(apart[:, None] & ~np.isnan(y), given, each) for each in (y, filled))
    key = np.column_stack([inputs, _keys(sd), _keys(filled + 0.0), apart * (1 + np.arange(len(y)))])
    _, first, rows = np.unique(key, axis=0, return_index=True, return_inverse=True)
    return Level(
        source=source,
        x=x[first],
        y=y[first],
        sd=sd[first] if sd.any() else None,
        given_x=source.x[numbers],
        given_y=given,
        rows=rows.ravel(),
        numbers=numbers,
        has_repeats=repeats,
    )


def _keys(rows: Array) -> Array:
    """Few columns that tell the rows apart, as NumPy is slow to sort rows of very many."""
    if rows.shape[1] <= MOST_UNREDUCED:
        return rows
    as_bytes = np.ascontiguousarray(rows).view(f"V{rows[0].nbytes}")
    return np.unique(as_bytes, return_inverse=True)[1].reshape(-1, 1)


def _distinct(rows: Array) -> int:
    return len(np.unique(rows, axis=0))
