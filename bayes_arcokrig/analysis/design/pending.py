"""Runs that were started, and have no result yet."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.design.shortlist import as_held
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.labels import as_pandas
from bayes_arcokrig.runs.levels import Runs


def read_pending(runs: Runs, given: Any) -> tuple[Array, Index]:
    """Their inputs, and the highest level that is run at each. They are given as rows of `suggest`,
    and those with no `level` are run at every level."""
    inputs, count = runs.inputs, len(runs.levels)
    if given is None or (hasattr(given, "__len__") and not len(given)):
        return np.empty((0, len(inputs.names))), np.empty(0, np.intp)
    frame = as_pandas(given, "pending")
    frame = frame.to_frame().T if isinstance(frame, pd.Series) and "level" in frame else frame
    x = as_held(runs, inputs.read(frame, option("pending")))
    columns = frame.columns if isinstance(frame, pd.DataFrame) else ()
    if "level" not in columns or ("level" in inputs.names and "level (input)" not in columns):
        return x, np.full(len(x), count - 1)
    levels = pd.to_numeric(frame["level"], errors="coerce").to_numpy(float)
    for row in np.flatnonzero(~np.isin(levels, np.arange(count))).tolist():
        raise DataError(
            f"{option('pending')} has the level {frame['level'].tolist()[row]!r}. Give "
            f"each row a number from 0 to {count - 1}, as suggest does, or drop the column."
        )
    return x, levels.astype(np.intp)
