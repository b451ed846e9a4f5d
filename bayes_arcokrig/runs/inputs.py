"""The inputs: their names, their box, and how new points line up with them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import EPS, Array, Index, Mask
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import as_columns, as_floats
from bayes_arcokrig.runs.labels import as_rows, column_names, select
from bayes_arcokrig.runs.matching import ROUNDING


@dataclass(frozen=True, eq=False)
class Inputs(Caching):
    """The inputs' names, and the box that the runs of all levels span."""

    names: tuple[str, ...]
    named: bool  # whether the names are the user's
    bounds: Array  # (d, 2)
    active: Index  # the inputs that vary within some level; the model ignores the others

    @cached_property
    def centre(self) -> Array:
        return self.bounds[self.active].mean(axis=1)

    @cached_property
    def spread(self) -> Array:
        return np.ptp(self.bounds[self.active], axis=1)

    @cached_property
    def ignored(self) -> Index:
        return np.setdiff1d(np.arange(len(self.names)), self.active)

    def standardise(self, x: Array) -> Array:
        """The active inputs, with the box mapped to [−½, ½]."""
        # A point 1e30 boxes away is as far as any other, and its powers stay finite.
        return ((x[:, self.active] - self.centre) / self.spread).clip(-1e30, 1e30)

    def align(self, x: Any, place: str = "x") -> Array:
        """New points as (m, d), from an array in the fit's column order or a frame by name."""
        by_name = self.named or isinstance(x, Mapping | pd.Series)
        d, x = len(self.names), as_rows(x, self.names, place)
        found = column_names(x)
        if found and (by_name or set(self.names) <= set(found)):
            # Our own tables rename an input that is called, say, "level" or "mean".
            names = [f"{n} (input)" if f"{n} (input)" in found else n for n in self.names]
            x = select(x, names, place, extra_ok=True)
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
        for i in self.ignored:
            low, high = self.bounds[i] + ROUNDING * np.abs(self.bounds[i]) * [-1, 1]
            if ((points[:, i] < low) | (points[:, i] > high)).any():
                warn(
                    f"The input {self.names[i]!r} never varied in the runs, so its effect is "
                    "unknown and its new values are ignored. Add runs that vary it."
                )
        return points


def varies(x: Array) -> Mask:
    """Which columns of some runs differ by more than the rounding of arithmetic."""
    return np.ptp(x, axis=0) > 8 * EPS * np.abs(x).max(axis=0)
