"""Where runs are likely to fail.

Each level that has failures gets a kriging model of +1 for a run that finished and −1 for one that
did not. Its nugget takes up failures that come at random, so that those rule out no region.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import log_ndtr

from bayes_arcokrig._types import Array, Mask
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.form import Form
from bayes_arcokrig.runs.level import Source, merged
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find, snap
from bayes_arcokrig.runs.scale import Scale

# A region's edge is a jump, which a rough kernel follows best.
_MODEL = Options(kernel="matern32", nugget=True)
_MOST_RUNS = 400  # at most so many of a level are learnt from
_EFFORT = 2  # of the search for the ranges


class Risk:
    """What the failed runs say, for some of the outputs."""

    def __init__(self, runs: Runs, outputs: Sequence[int], rng: np.random.Generator) -> None:
        self._active, self._models = runs.inputs.active, []
        self._failed = np.empty((0, len(self._active)))
        for source in (level.source for level in runs.levels):
            x, failed = source.x[:, self._active], np.asarray(source.failed[:, outputs].any(axis=1))
            # A run that finished when it was repeated is no failure, and one that failed at a
            # cheaper level is counted there.
            counts = ~failed | ((find(x, x[~failed]) < 0) & ~self.has_failed(source.x))
            if (failed & counts).any():
                self._failed = np.vstack([self._failed, x[failed & counts]])
                self._models.append(_classifier(runs, source.x[counts], failed[counts], rng))

    def has_failed(self, x: Array) -> Mask:
        """Whether each point, or a rounded copy of it, has failed at some level."""
        if not len(self._failed) or not len(x):
            return np.zeros(len(x), dtype=bool)
        own = x[:, self._active]
        return find(snap(own, self._failed), self._failed) >= 0

    def log_chance(self, x: Array) -> Array:
        """That every level finishes, (m,)."""
        total = np.zeros(len(x))
        for model in self._models:
            lower, middle, upper = model.predict(x).quantile([0.16, 0.5, 0.84])
            total += log_ndtr(2 * middle / np.maximum(upper - lower, 1e-6))
        return total


def _classifier(runs: Runs, x: Array, failed: Mask, rng: np.random.Generator) -> Fitted:
    rows = np.lexsort([*x.T, failed])
    if len(rows) > _MOST_RUNS:  # failures are the fewer as a rule, and get up to half the places
        rows = rng.permutation(rows)
        bad, good = rows[failed[rows]], rows[~failed[rows]]
        bad = bad[: max(_MOST_RUNS // 2, _MOST_RUNS - len(good))]
        rows = np.r_[bad, good[: _MOST_RUNS - len(bad)]]
    source = Source(0, x[rows], np.where(failed[rows], -1.0, 1.0)[:, None])
    level = merged(source, source.finished, source.x, runs.inputs.active, None, rounded=False)
    own = Runs((level,), runs.inputs, ("finished",), outputs_named=False, vector=False)
    form = Form({"finished": Scale()}, runs.inputs.logged)
    return Problem.of(own, _MODEL, form=form).optimize(0, _EFFORT)
