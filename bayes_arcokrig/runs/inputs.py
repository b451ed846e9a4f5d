"""The inputs: their names, their box, and how new points line up with them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import SUM_ERROR, Array, Index, Mask
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import LARGEST, as_array, as_cells, as_columns, as_floats
from bayes_arcokrig.runs.categories import Blanks, Label, Labels, decode, encode, spelling
from bayes_arcokrig.runs.labels import as_rows, column_names, select
from bayes_arcokrig.runs.matching import ROUNDING

# Below this share of its lowest run, an input's logarithm goes on as a straight line, so that it
# has a value at zero and below.
_LOG_ENDS = 1e-3


@dataclass(frozen=True, eq=False)
class Inputs(Caching):
    """The inputs' names, and the box that the finished runs of all levels span.

    Points are held as numbers (m, d), with a code in the place of each label.
    """

    names: tuple[str, ...]
    named: bool  # whether the names are the user's
    bounds: Array  # (d, 2)
    active: Index  # the inputs that vary within some level; the model ignores the others
    labels: Labels = field(default_factory=dict)
    logged: tuple[int, ...] = ()  # the inputs that are modelled by their logarithms
    blanks: Blanks = field(default_factory=dict)

    @cached_property
    def is_label(self) -> Mask:
        return np.isin(np.arange(len(self.names)), list(self.labels))

    @cached_property
    def numeric(self) -> Index:
        """The active inputs that are not labels."""
        return self.active[~self.is_label[self.active]]

    def count(self, i: int) -> int:
        """How many labels of input i have a finished run. Theirs are the first codes."""
        return int(self.bounds[i, 1]) + 1

    @property
    def pairs(self) -> list[tuple[str, Label]]:
        """Each label that the model knows, after its input's name, in the order of the codes."""
        active = [i for i in self.active.tolist() if i in self.labels]
        return [(self.names[i], label) for i in active for label in self.labels[i][: self.count(i)]]

    @property
    def reach(self) -> float:
        """A standardised distance within which no point has another label."""
        return 1.0 if self.labels else np.inf

    @cached_property
    def centre(self) -> Array:
        """The middle of the active inputs' box, after any logarithms."""
        return np.where(self.is_label, 0.0, self.with_logs(self.bounds.T).mean(axis=0))[self.active]

    @cached_property
    def spread(self) -> Array:
        spans = np.ptp(self.with_logs(self.bounds.T), axis=0)
        return np.where(self.is_label, 1.0, spans)[self.active]

    @cached_property
    def ignored(self) -> Index:
        return np.setdiff1d(np.arange(len(self.names)), self.active)

    def standardise(self, x: Array) -> Array:
        """The active inputs, with the box mapped to [−½, ½]. Codes stay as they are."""
        return self.standard_corners(self.filled(x))

    def standard_corners(self, x: Array) -> Array:
        """The same for the corners of a box, whose labels say nothing of the other inputs."""
        # A point 1e30 boxes away is as far as any other, and its powers stay finite.
        z = (self.with_logs(x).take(self.active, axis=1) - self.centre) / self.spread
        return np.maximum(np.minimum(z, 1e30, out=z), -1e30, out=z)

    def filled(self, x: Array, value: float | None = None) -> Array:
        """Points, with each input that their labels lack at the value that it is held at."""
        for i, blank in self.blanks.items():
            is_own = np.arange(len(self.names)) == i
            for code, label in enumerate(self.labels[blank.owner]):
                if spelling(label) in blank.labels:
                    held = np.where(is_own, blank.value if value is None else value, x)
                    x = np.where(x[:, [blank.owner]] == code, held, x)
        return x

    def from_standard(self, i: int, z: Array) -> Array:
        """The values of an active input that `standardise` maps to z."""
        k, points = self.active.searchsorted(i), np.zeros((len(z), len(self.names)))
        points[:, i] = self.centre[k] + self.spread[k] * z
        return self.without_logs(points)[:, i]

    def from_unit(self, unit: Array) -> Array:
        """Points of the active inputs' unit cube, moved into the box as the model sees it."""
        (low, high), shares = self.with_logs(self.bounds.T), np.zeros((len(unit), len(self.names)))
        shares[:, self.active] = unit
        x = low + shares * (high - low + self.is_label)
        return np.where(self.is_label, np.floor(x), self.without_logs(x))

    def rates(self, x: Array) -> Array:
        """The derivative of each `standardise`d input in the user's, (m, active)."""
        per_unit = np.ones_like(x)
        per_unit[:, self.logged] = 1 / np.maximum(x[:, self.logged], self._least)
        return per_unit[:, self.active] / self.spread

    def with_logs(self, x: Array) -> Array:
        """Points (m, d), with each `logged` input replaced by its logarithm."""
        if not self.logged:
            return x
        result, own, least = x.copy(), x[:, self.logged], self._least
        result[:, self.logged] = np.log(np.maximum(own, least)) + np.minimum(own / least - 1, 0)
        return result

    def without_logs(self, u: Array) -> Array:
        result, above = u.copy(), u[:, self.logged] - np.log(self._least)
        grown = np.exp(above.clip(0, np.log(LARGEST)))
        result[:, self.logged] = self._least * (grown + np.minimum(above, 0))
        return result

    @cached_property
    def _least(self) -> Array:
        return _LOG_ENDS * self.bounds[self.logged, 0]

    def arrange(self, x: Any, place: str) -> Any:
        """New points as m rows of d cells, from an array in the fit's order or a frame by name."""
        by_name = self.named or isinstance(x, Mapping | pd.Series)
        d, x = len(self.names), as_rows(x, self.names, place)
        found = column_names(x)
        if found and (by_name or set(self.names) <= set(found)):
            # Our own tables rename an input that is called, say, "level" or "mean".
            names = [f"{n} (input)" if f"{n} (input)" in found else n for n in self.names]
            x = select(x, names, place, extra_ok=True)
        cells = as_cells(x, place) if self.labels else as_columns(as_floats(x, place))
        if cells.shape[1] == d:
            return cells
        if (shape := as_array(x, place).shape) != (d,):
            raise DataError(
                f"{place} has shape {shape}, but the model has {d} inputs, "
                f"{list(self.names)}. Give one row per point and one column per input."
            )
        return cells.T

    def read(self, x: Any, place: str = "x") -> Array:
        """Points to predict at, (m, d)."""
        points = self.arrange(x, place)
        if self.labels:
            points = encode(points, self.labels, self.names, place, self.blanks)
        self.check(points, place)
        return points

    def check(self, points: Array, place: str) -> None:
        """Refuse, or warn of, values about which the runs say nothing."""
        for i, labels in self.labels.items():
            for code in points[points[:, i] >= self.count(i), i]:
                raise DataError(
                    f"{place} has the label {labels[int(code)]!r} for {self.names[i]!r}, and every "
                    "run with that label failed. Add one that finished, or leave the label out."
                )
        for i in self.ignored:
            low, high = self.bounds[i] + ROUNDING * np.abs(self.bounds[i]) * [-1, 1]
            if ((points[:, i] < low) | (points[:, i] > high)).any():
                warn(
                    f"The input {self.names[i]!r} never varied in the runs, so its effect is "
                    "unknown and its new values are ignored. Add runs that vary it."
                )

    def columns(self, x: Array) -> list[Array]:
        """Each input's values as the user knows them."""
        return [decode(v, self.labels[i]) if i in self.labels else v for i, v in enumerate(x.T)]

    def frame(self, x: Array, index: Any = None) -> pd.DataFrame:
        """Some points as the user would give them, with blanks."""
        columns = self.columns(self.filled(x, np.nan))
        return pd.DataFrame(dict(zip(self.names, columns, strict=True)), index)

    def as_given(self, x: Array) -> Array:
        """A copy of some points as the user would give them: objects, if any label is text."""
        return np.column_stack(self.columns(x))


def varies(x: Array) -> Mask:
    """Which columns of some runs differ by more than the rounding of arithmetic."""
    return np.ptp(x, axis=0) > SUM_ERROR * np.abs(x).max(axis=0)
