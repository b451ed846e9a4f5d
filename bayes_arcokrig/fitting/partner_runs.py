"""When a level builds on partner runs that have a stated noise, and not on the fit below it.

A fit averages a stated noise away only where runs are dense. Where they are not, a partner run says
as much about the level below as the fit does. It also holds what the fit could not resolve, and
lets the extensions that read the level below be tried.
"""

import numpy as np

from bayes_arcokrig._types import Index
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.posterior.options import LevelOptions
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.levels import Runs

# The partners' noise is at most this share of their sd, and so shrinks the scale by at most 4%.
_SLIGHT = 0.2
# A fit is the better guide if it leaves the partners under this share of their stated variance.
_LEFT = 0.5


def has_steady_partners(runs: Runs, t: int) -> bool:
    """Whether each run of a level has one partner of its own, whose stated noise is slight."""
    below = runs.levels[t - 1]
    if below.sd is None:
        return False
    rows, repeats = _rows(runs, t), np.bincount(below.find(below.x, runs.inputs.active))
    if (rows < 0).any() or len(set(rows)) < len(rows) or repeats[rows].max() > 1:
        return False
    return bool(np.mean(below.sd[rows] ** 2) <= _SLIGHT**2 * below.y[rows].var())


def model_on_partners(runs: Runs, t: int, options: LevelOptions) -> LevelModel:
    below, rows = runs.levels[t - 1], _rows(runs, t)
    assert below.sd is not None
    assert rows.min() >= 0
    w, variance = below.y[rows], below.sd[rows, 0] ** 2
    return level_model(runs.levels[t], runs.inputs, options, w, variance, on_partners=True)


def fit_beats_partners(lower: Emulator) -> bool:
    """Whether it knows its top level, at the runs of the next, much better than the runs do."""
    below, rows = lower.top.model.level, _rows(lower.runs, len(lower.stages))
    assert below.sd is not None
    stated = np.mean(below.sd[rows] ** 2)
    [mean], [variance] = lower.marginals(below.x[rows])
    unresolved = max(np.mean((below.y[rows, 0] - mean) ** 2) - stated, 0)
    return bool(variance.mean() + unresolved < _LEFT * stated)


def _rows(runs: Runs, t: int) -> Index:
    below = runs.levels[t - 1]
    return below.find(below.as_seen(runs.levels[t].x), runs.inputs.active)
