"""What is decided about new runs before any model sees them: their weights, and which are the same.

A saved fit holds the results, so these rules are free to change.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.runs.inputs import varies
from bayes_arcokrig.runs.level import GivenRuns
from bayes_arcokrig.runs.matching import snap, unrounded
from bayes_arcokrig.runs.noise_weights import noise_weights


def with_weights(source: GivenRuns) -> GivenRuns:
    if source.sd is None:
        return source
    weights = np.ones_like(source.y)
    for j, rows in enumerate(~source.failed.T):
        if rows.any():
            weights[rows, j] = noise_weights(source.y[rows, j], source.sd[rows, j])
    return replace(source, weights=weights)


def active_inputs(sources: Sequence[GivenRuns]) -> Index:
    """The inputs that vary within some level."""
    return np.flatnonzero(np.any([varies(each.x[each.informative]) for each in sources], axis=0))


def with_repeats_matched(source: GivenRuns, active: Index) -> GivenRuns:
    x, y, rows = source.x.copy(), source.informative_y.copy(), source.finished
    x[np.ix_(rows, active)], y[rows] = unrounded(x[np.ix_(rows, active)], y[rows])
    return replace(source, matched_x=x, matched_y=y)


def with_partners_matched(sources: Sequence[GivenRuns]) -> list[GivenRuns]:
    """Each run that is a rounded copy of one in the level below moves to that one's input."""
    active, result = active_inputs(sources), list(sources)
    for t, source in enumerate(sources[1:], 1):
        below, varied_below = result[t - 1], active_inputs(sources[:t])
        x, lower = source.held_x.copy(), below.held_x[below.finished]
        # Levels that lack an input can still match the runs above them in the other inputs.
        for columns in [active, *[varied_below] * (0 < len(varied_below) < len(active))]:
            cells = np.ix_(source.finished, columns)
            x[cells] = snap(x[cells], lower[:, columns])
        result[t] = replace(source, matched_x=x)
    return result
