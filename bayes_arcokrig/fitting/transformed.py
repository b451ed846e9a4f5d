"""Whether the top level's inputs went through a transform that those below did not."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.matching import find
from bayes_arcokrig.runs.outside import MARGIN

_MOST_BEYOND = 0.2  # this share of the top level's runs may lie beyond the range below
# Where they lie as a scaler would leave them, they fill at least this share of that span.
_LEAST_FILLED = 0.05
# A cheap level that is worth having correlates at least so well with the top one.
_LEAST_CORRELATION = 0.5
# Columns in the wrong order would hardly give this much.
_SURE = 0.9


def signs_of_a_transform(fitted: FitState, *, has_names: bool) -> str | None:
    """The first sign that is found, in words. `has_names` is about the top level's columns."""
    runs, inputs = fitted.runs, fitted.runs.inputs
    if len(runs.levels) == 1:
        return None
    below, top = runs.levels[-2:]
    has_partner = below.find(top.x, inputs.active) >= 0
    if has_partner.mean() > 0.5:
        return None
    if (find(np.sort(top.x, axis=1), np.sort(below.x, axis=1)) >= 0).mean() > 0.5:
        return "its rows are theirs, with the columns in another order"
    for i in np.setdiff1d(inputs.numeric, below.lacks).tolist():
        if _looks_rescaled(top.given_x[:, i], below.given_x[:, i]):
            (low, high), (start, end) = top.ends[:, i], below.ends[:, i]
            return (
                f"{inputs.names[i]!r} spans {low:g} to {high:g} in X, and {start:g} to {end:g} in "
                "the cheap runs"
            )
    cheap = as_columns(fitted.predict(top.given_x, -2).mean)
    correlation = max(map(_correlation, cheap.T, top.given_y.T))
    if inputs.named and not has_names and len(inputs.names) > 1 and correlation < _SURE:
        return "it shares no rows with them, and has lost the names of its columns"
    if correlation < _LEAST_CORRELATION:
        return "it shares no rows with them, and they say little of y there"
    return None


def _looks_rescaled(own: Array, below: Array) -> bool:
    low, high, span = below.min(), below.max(), np.ptp(below)
    if not span or not np.ptp(own):
        return False
    beyond = np.maximum(low - own, own - high) > MARGIN * span
    # What a scaler leaves exactly so, it would not leave so in runs that it was not fitted to.
    fills_unit = np.isclose(np.abs(own).max(), 1, rtol=1e-12, atol=0) and np.abs(below).max() < 1
    is_planned = np.allclose(steps := np.diff(np.unique(own)), steps[0])  # as a grid is
    is_standard = np.allclose([own.mean(), own.std()], [0, 1]) and abs(below.mean()) > below.std()
    is_narrow = np.ptp(own) < _LEAST_FILLED * span and np.abs(own).min() <= 1 <= 2 * np.ptp(own)
    return bool(
        beyond.mean() > _MOST_BEYOND or is_narrow or is_standard or (fills_unit and not is_planned)
    )


def _correlation(cheap: Array, y: Array) -> float:
    """The absolute correlation, or one if either is constant."""
    cheap, y = (each[~np.isnan(y)] for each in (cheap, y))
    return abs(np.corrcoef(cheap, y)[0, 1]) if np.ptp(cheap) and np.ptp(y) else 1.0
