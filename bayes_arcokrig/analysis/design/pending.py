"""Runs that were started, and have no result yet."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.design.shortlist import as_held
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.labels import as_pandas
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find, snap


@dataclass(frozen=True)
class PendingRuns:
    x: Array
    levels: Index  # the highest that is run at each
    active: Index  # the inputs that tell points apart

    @classmethod
    def read(cls, runs: Runs, given: Any) -> "PendingRuns":
        """Rows of `suggest`. Those with no `level` are run at every level."""
        inputs, count = runs.inputs, len(runs.levels)
        if given is None or (hasattr(given, "__len__") and not len(given)):
            return cls(np.empty((0, len(inputs.names))), np.empty(0, np.intp), inputs.active)
        frame = as_pandas(given, "pending")
        frame = frame.to_frame().T if isinstance(frame, pd.Series) and "level" in frame else frame
        has_levels = isinstance(frame, pd.DataFrame) and "level" in frame
        has_levels &= "level" not in inputs.names or "level (input)" in getattr(
            frame, "columns", ()
        )
        x = as_held(runs, inputs.read(frame, option("pending")))
        levels = np.full(len(x), count - 1)
        if has_levels:
            levels = pd.to_numeric(frame["level"], errors="coerce").to_numpy(float)
            for row in np.flatnonzero(~np.isin(levels, np.arange(count))).tolist():
                raise DataError(
                    f"{option('pending')} has the level {frame['level'].tolist()[row]!r}. Give "
                    f"each row a number from 0 to {count - 1}, as suggest does, or drop the column."
                )
        return cls(x, levels.astype(np.intp), inputs.active)

    def holds(self, x: Array) -> Mask:
        """Whether each point, or a rounded copy of it, is pending."""
        if not len(self.x) or not len(x):
            return np.zeros(len(x), dtype=bool)
        own = self.x[:, self.active]
        return find(snap(x[:, self.active], own), own) >= 0
