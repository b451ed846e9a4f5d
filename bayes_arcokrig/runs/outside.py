"""Points that lie beyond the runs."""

import numpy as np

from bayes_arcokrig._support.advice import MOST_LISTED, name_rows
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import warn
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import ROUNDING

MARGIN = 0.1  # of the runs' span; a point that is nearer to them than this is hardly outside
_SHARES, _WIDEST_MARGIN = 5, 0.4  # few runs may leave a margin of five runs' shares, up to that


def overshoots(runs: Runs, t: int, x: Array) -> Array:
    """How far points (m, d) pass the runs of levels 0 to t, along each active input, as a share
    of the span of all runs. It is zero within them."""
    inputs, z = runs.inputs, runs.inputs.standardise(runs.levels[t].as_seen(x))
    low, high = inputs.standard_corners(runs.boxes[t])
    excess = np.maximum(low - z, z - high)
    return np.where((excess > ROUNDING) & ~inputs.is_label[inputs.active], excess, 0.0)


def warn_if_outside(runs: Runs, t: int, x: Array, source: str | None = None) -> None:
    """Warn of points that lie well outside the runs, or of all outside if they come from a
    `source`."""
    if ((runs.boxes[t, 0] <= x) & (x <= runs.boxes[t, 1])).all():
        return
    count = max(len(level.x) for level in runs.levels[: t + 1])
    margin = 0 if source else np.clip(_SHARES / count, MARGIN, _WIDEST_MARGIN)
    excess = overshoots(runs, t, x)
    if not len(rows := np.flatnonzero((excess > margin).any(axis=1))):
        return
    row, k = np.unravel_index(excess.argmax(), excess.shape)
    i = runs.inputs.active[k]
    low, high = runs.boxes[t, :, i]
    listed = name_rows(rows.tolist())
    if source:
        more = ", ..." if len(rows) > MOST_LISTED else ""
        listed = f"number {', '.join(map(str, rows[:MOST_LISTED] + 1))}{more}, counting from 1"
    warn(
        f"{source or 'x'}: {len(rows)} of {len(x)} points lie {'' if source else 'well '}outside "
        f"the range of the runs ({listed}). The farthest has "
        f"{runs.inputs.names[i]} = {x[row, i]:.7g}, and the runs span {low:.7g} to {high:.7g}. "
        "Trust these extrapolations less, or add runs there."
    )
