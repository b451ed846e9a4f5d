"""Outputs on a log scale, and the way back to the user's units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_arcokrig._advice import option
from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs

# Noise that is this share of y is still Gaussian on a log scale, and at the second it is not.
_SLIGHT, _LARGE = 0.1, 0.25


def may_take_logs(runs: Runs) -> bool:
    """Whether the default model weighs a log scale."""
    return not any((t.given_y <= 0).any() or _relative_noise(t) > _SLIGHT for t in runs.levels)


def to_log(runs: Runs) -> Runs:
    """The stated noise of log y is that of y, over y."""
    for level in runs.levels:
        for row, j in np.argwhere(level.given_y <= 0).tolist():
            raise DataError(
                f"{level.label}: {runs.outputs[j]!r} is {level.given_y[row, j]:g} in "
                f"{level.name_rows([row])}, and {option('transform', 'log')} needs positive "
                f"outputs. Use {option('transform', 'none')}, or add a constant to that output."
            )
    levels = (
        replace(
            t, y=np.log(t.y), given_y=np.log(t.given_y), sd=None if t.sd is None else t.sd / t.y
        )
        for t in runs.levels
    )
    return replace(runs, levels=tuple(levels))


def too_noisy_for_logs(runs: Runs) -> Iterator[str]:
    for level in runs.levels:
        if (share := _relative_noise(level)) > _LARGE:
            yield (
                f"{level.label}: the stated noise is up to {share:.0%} of the output, and on a log "
                "scale it is taken to be sd / y, which holds only while that is small. "
                f"Compare with {option('transform', 'none')}."
            )


def _relative_noise(level: Level) -> float:
    return 0.0 if level.sd is None else float(np.nanmax(level.sd / np.abs(level.y)))


def from_log(values: Array, runs: Runs) -> Array:
    """`exp`, but the logarithm of one of the user's `runs` gives back that very number."""
    y, result = runs.outputs_in_order, exp(values)
    for step in (1, 0):  # the runs on either side
        near = y.take(y.searchsorted(result) - step, mode="clip")
        result = np.where(np.log(near) == values, near, result)
    return result


def exp(values: Array) -> Array:
    """Kept to the sizes that an output may have."""
    return np.exp(values.clip(-np.log(LARGEST), np.log(LARGEST)))
