"""Where runs are likely to fail.

Each level that has failures gets a kriging model of +1 for a run that finished and −1 for one that
did not. Its nugget takes up failures that come at random, so that those rule out no region.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import log_ndtr

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.groups import groups_of
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.fitting.selector import Selector
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.level import GivenRuns, distinct_runs
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import ROUNDING, find, is_among
from bayes_arcokrig.runs.scale import Scale

# A region's edge is a jump, which a rough kernel follows best.
_MODEL = Options(kernel="matern32", nugget=True)
_MAX_RUNS = 400  # of a level, from which the classifier learns
_EFFORT = 2  # of the search for the ranges
# A gain counts times this power of the chance that the run finishes. The first power would do for
# a gain that was real, but the model knows least, and so promises most, just where runs fail.
_WARINESS = 10


class FailureRisk:
    """What the failed runs say, for some of the outputs."""

    def __init__(self, runs: Runs, outputs: Sequence[int], rng: np.random.Generator) -> None:
        self._inputs, self._active, self._models = runs.inputs, runs.inputs.active, []
        self.attempts: list[tuple[Array, Mask]] = []  # a level's inputs, and which of them failed
        self._failed = np.empty((0, len(self._active)))
        for source in (level.source for level in runs.levels):
            x, failed = source.x[:, self._active], np.asarray(source.failed[:, outputs].any(axis=1))
            # A run that finished when it was repeated is no failure, and one that failed at a
            # cheaper level is counted there.
            counts = ~failed | ((find(x, x[~failed]) < 0) & ~self.has_failed(source.x))
            if (failed & counts).any():
                self._failed = np.vstack([self._failed, x[failed & counts]])
                self.attempts.append((source.x[counts], failed[counts]))
                self._models.append(_classifier(runs, *self.attempts[-1], rng))
        self._finished = source.x[~failed]  # at the top level

    def has_failed(self, x: Array) -> Mask:
        """Whether each point, or a rounded copy of it, has failed at some level."""
        return is_among(x[:, self._active], self._failed)

    def log_chance(self, x: Array) -> Array:
        """The log probability that a run of every level finishes, (m,)."""
        return sum((_log_chance(model, x) for model in self._models), np.zeros(len(x)))

    def penalty(self, x: Array) -> Array:
        """What the risk takes off the log gain of a run, (m,)."""
        return -_WARINESS * self.log_chance(x)

    def chance(self, x: Array) -> Array:
        """As `log_chance`, but for a design that is to be relied on. It is 1 where a run has
        finished, and 0 where the nearest run failed, which the nugget may put down to bad luck."""
        total, z = np.ones(len(x)), self._inputs.standardise(x)
        for (tried, failed), model in zip(self.attempts, self._models, strict=True):
            tried = np.vstack([tried[~failed], self._finished, tried[failed]])
            distance, nearest = KDTree(self._inputs.standardise(tried)).query(z)
            total *= np.where(distance > ROUNDING, np.exp(_log_chance(model, x)), 1)
            total *= (nearest < len(tried) - failed.sum()) & ~self.has_failed(x)
        return total

    def least_chance(self, confidence: float) -> float:
        """The `chance` that an optimum needs: it must be likelier to finish than to fail. Failures
        that strike everywhere alike count against no place."""
        usual = np.exp(np.median(self.log_chance(self._finished)))
        return max(confidence * float(usual), 0.5)


def _log_chance(model: FitState, x: Array) -> Array:
    lower, middle, upper = model.predict(x).quantile([0.16, 0.5, 0.84])
    return np.asarray(log_ndtr(2 * middle / np.maximum(upper - lower, 1e-6)))


def _classifier(runs: Runs, x: Array, failed: Mask, rng: np.random.Generator) -> FitState:
    rows = np.lexsort([*x.T, failed])
    if len(rows) > _MAX_RUNS:  # failures are the fewer as a rule, and get up to half the places
        rows = rng.permutation(rows)
        bad, good = rows[failed[rows]], rows[~failed[rows]]
        bad = bad[: max(_MAX_RUNS // 2, _MAX_RUNS - len(good))]
        rows = np.r_[bad, good[: _MAX_RUNS - len(bad)]]
    source = GivenRuns(0, x[rows], np.where(failed[rows], -1.0, 1.0)[:, None])
    level = distinct_runs(source, source.finished, runs.inputs.active)
    own = Runs((level,), runs.inputs, ("finished",), outputs_named=False, vector=False)
    form = ModelForm({"finished": Scale()}, runs.inputs.logged)
    return Problem(own, _MODEL, Selector(), form, groups_of(own, _MODEL, form)).optimize(0, _EFFORT)
