"""The outputs that have nothing to predict, such as a curve's fixed end."""

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Mask
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.arrays import span

# A curve's fixed end still moves by the solver's tolerance, or by the last digit that was printed.
_TOLERANCE = 1e-5  # of the widest span along the curve


def constant_outputs(fitted: FitState, t: int = -1) -> Mask:
    """Whether each output is the same in all runs of level t, up to numerical error."""
    runs, y = fitted.runs, fitted.runs.levels[t].y
    is_constant = span(y) <= ARITHMETIC_ERROR * np.nanmax(np.abs(y), axis=0)
    if runs.curve:
        # On the model's scale, so that the tail of a curve over many decades still counts.
        widths = fitted.gathered([span(each.runs.levels[t].y) for each in fitted.emulators], axis=0)
        is_point = ~np.isin(runs.outputs, runs.landmarks)
        is_constant |= is_point & (widths <= _TOLERANCE * widths[is_point].max(initial=0))
    if fitted.emulators[0].levels[t].model.coupling.has_proper_prior:
        is_constant &= constant_outputs(fitted, t - 1)  # so few runs may agree by chance
    return is_constant
