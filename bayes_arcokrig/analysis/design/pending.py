"""Runs that were started, and have no result yet."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.analysis.design.shortlist import as_held
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.labels import as_pandas
from bayes_arcokrig.runs.levels import Runs


def read_pending(runs: Runs, given: Any) -> tuple[Array, Mask]:
    """Their inputs, and the levels that are run at each, (T, m). They are given as rows of
    `suggest`. With no `to_run`, that is every level up to their `level`, or up to the top."""
    inputs, count = runs.inputs, len(runs.levels)
    if given is None or (hasattr(given, "__len__") and not len(given)):
        return np.empty((0, len(inputs.names))), np.empty((count, 0), bool)
    frame = as_pandas(given, "pending")
    frame = frame.to_frame().T if isinstance(frame, pd.Series) and "level" in frame else frame
    x = as_held(runs, inputs.read(frame, option("pending")))
    columns = frame.columns if isinstance(frame, pd.DataFrame) else ()
    if "level" not in columns or ("level" in inputs.names and "level (input)" not in columns):
        return x, np.ones((count, len(x)), bool)
    levels = pd.to_numeric(frame["level"], errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isin(levels, np.arange(count))).tolist():
        raise DataError(
            f"{option('pending')} has the level {frame['level'].tolist()[row]!r}. Give "
            f"each row a number from 0 to {count - 1}, as suggest does, or drop the column."
        )
    positions = np.arange(count)[:, None]
    if "to_run" not in columns:
        return x, positions <= levels
    named = [[f" + {v.name} + " in f" + {row} + " for row in frame["to_run"]] for v in runs.levels]
    return x, (positions == levels) | ((positions < levels) & named)
