"""One level's runs, as they were given and as the model holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._advice import name_rows
from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.runs.matching import find, originals, snap


@dataclass(frozen=True, eq=False)
class Source:
    """All the rows that the user gave for a level, in their order and units."""

    name: str | int
    x: Array  # (rows, d)
    y: Array  # NaN where a run failed, (rows, p)
    sd: Array | None = None  # the stated noise, which is zero where a run failed, (rows, p)
    origin: str | None = None  # the file that it was read from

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

    def only(self, outputs: Sequence[int]) -> "Source":
        sd = None if self.sd is None else self.sd[:, outputs]
        return replace(self, y=self.y[:, outputs], sd=sd)


@dataclass(frozen=True, eq=False)
class Level:
    """The finished runs. `x` and `y` are sorted, so that no result depends on the rows' order."""

    source: Source
    x: Array  # (n, d); a rounded copy of an input of the level below is replaced by that input
    y: Array  # (n, p); NaN where only other outputs finished
    sd: Array | None  # (n, p); None if no run has any stated noise
    given_x: Array  # in the user's order, repeats and all
    given_y: Array
    rows: Index  # for each given row, its row in x and y
    numbers: Index  # and its row in the source
    has_repeats: bool  # some input was run twice with different results, and no noise was stated
    lacks: tuple[int, ...] = ()  # inputs that the level holds fixed, and is taken not to depend on

    @classmethod
    def of(
        cls, source: Source, active: Index, below: "Level | None", merge_rounded: bool
    ) -> "Level":
        numbers = source.finished
        return _merged(source, numbers, source.x[numbers], active, below, merge_rounded)

    @property
    def name(self) -> str | int:
        return self.source.name

    @property
    def label(self) -> str:
        return self.source.label

    @property
    def differs_by_output(self) -> bool:
        """Whether each output needs a matrix of its own, for its own runs or noise."""
        return self.y.shape[1] > 1 and (self.sd is not None or bool(np.isnan(self.given_y).any()))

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

    def name_rows(self, given: Sequence[int]) -> str:
        """Some given rows, as the user counts them."""
        return name_rows(self.numbers[list(given)].tolist())

    def only(self, outputs: Sequence[int], active: Index, merge_rounded: bool) -> "Level":
        """The level with some of the outputs. It must be in the user's units."""
        source = self.source.only(outputs)
        if not self.differs_by_output:
            y, given_y = self.y[:, outputs], self.given_y[:, outputs]
            return replace(self, source=source, y=y, given_y=given_y)
        kept = np.isin(self.numbers, source.finished)
        held = self.x[self.rows[kept]]
        level = _merged(source, self.numbers[kept], held, active, None, merge_rounded)
        return replace(level, lacks=self.lacks)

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


def _merged(
    source: Source, numbers: Index, x: Array, active: Index, below: Level | None, rounded: bool
) -> Level:
    """Some rows of the source, at the inputs x, with exact runs that agree made one."""
    y, failed = source.y[numbers], source.failed[numbers]
    sd = np.zeros_like(y) if source.sd is None else source.sd[numbers]
    filled = np.where(failed, np.nanmean(y, axis=0), y) + 0.0
    original = originals(x[:, active], filled) if rounded else np.arange(len(x))
    held = x[original] + 0.0
    if below is not None:
        held[:, active] = snap(held[:, active], below.x[:, active])

    exact = np.asarray(~(sd.any(axis=1) | failed.any(axis=1)))
    inputs = held[:, active]
    repeats = _distinct(inputs[exact]) < _distinct(np.hstack([inputs, filled[original]])[exact])
    # Noisy runs that happen to agree are still two runs.
    apart = ~exact | repeats
    original = np.where(apart | ~exact[original], np.arange(len(y)), original)
    key = np.column_stack([inputs, sd, filled[original], apart * (1 + np.arange(len(y)))])
    _, first, rows = np.unique(key, axis=0, return_index=True, return_inverse=True)
    return Level(
        source=source,
        x=held[first],
        y=y[original[first]],
        sd=sd[first] if sd.any() else None,
        given_x=source.x[numbers],
        given_y=y,
        rows=rows.ravel(),
        numbers=numbers,
        has_repeats=repeats,
    )


def _distinct(rows: Array) -> int:
    return len(np.unique(rows, axis=0))
