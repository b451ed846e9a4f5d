"""Outputs on a log scale, and the way back to the user's units."""

from dataclasses import replace

import numpy as np

from bayes_arcokrig._advice import name_rows, option
from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.runs.levels import Runs

TRANSFORMS = ("auto", "log", "none")


def is_positive(runs: Runs) -> bool:
    return all((level.given_y > 0).all() for level in runs.levels)


def to_log(runs: Runs) -> Runs:
    for level in runs.levels:
        for row, j in np.argwhere(level.given_y <= 0).tolist():
            raise DataError(
                f"{level.label}: {runs.outputs[j]!r} is {level.given_y[row, j]:g} in "
                f"{name_rows([row])}, and {option('transform', 'log')} needs positive outputs. "
                f"Use {option('transform', 'none')}, or add a constant to that output."
            )
    levels = (replace(t, y=np.log(t.y), given_y=np.log(t.given_y)) for t in runs.levels)
    return replace(runs, levels=tuple(levels))


def from_log(values: Array, runs: Runs) -> Array:
    """`exp`, but the logarithm of one of the user's `runs` gives back that very number."""
    y = np.sort(np.concatenate([level.y.ravel() for level in runs.levels]))
    logs = np.log(y)
    nearest = logs.searchsorted(values).clip(max=len(y) - 1)
    return np.where(logs[nearest] == values, y[nearest], exp(values))


def exp(values: Array) -> Array:
    """Kept to the sizes that an output may have."""
    return np.exp(values.clip(-np.log(LARGEST), np.log(LARGEST)))
