"""What makes a mean pass smoothly through the runs.

A nugget that stands for roughness gives each run a residual that no other input shares. So the
kriging mean equals the run at its input, and differs right beside it. Each such jump is spread over
the run's surroundings. Each draw of θ has a jump of its own, which is zero if it has no nugget. The
draw's spread is left alone, because the code may be rough on a finer scale than the runs show.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, is_traced
from bayes_arcokrig._support.picks import compact_groups
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.runs.anchors import CompactWeights
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.matching import find

# Jumps are measured when first needed, in fixed groups of nearby runs, so that no result depends on
# the order of the calls.
_RUNS_PER_GROUP = 16

MeanFunction = Callable[[Array], Array]  # from points (m, d) to each draw's mean there, (K, p, m)


class JumpSmoother:
    """The smooth replacement for a mean's jumps at some inputs, which are its anchors."""

    def __init__(self, inputs: Inputs, x: Array, values: Array | None = None) -> None:
        """`values`, (k, p), are the mean at x, where that is known."""
        distinct = np.unique(x[:, inputs.active], axis=0, return_index=True)[1]
        self._inputs, self._x = inputs, x[distinct]
        self._values = None if values is None else values[distinct].T
        self._anchors = CompactWeights(z := inputs.standardise(self._x), inputs.reach)
        self._groups = compact_groups(z, np.arange(len(z)), _RUNS_PER_GROUP)
        self._jumps: dict[int, Array] = {}  # by anchor, each (K, p)

    def shift(self, mean: MeanFunction, x: Array) -> Array | float:
        """What takes the jumps out of `mean` at x, when added. It broadcasts to (K, p, m)."""
        if is_traced(x):  # such a point is on no anchor, so the mean has made no jump
            jumps = np.dstack([self._measured(mean, rows) for rows in self._groups])
            jumps = jumps[..., np.concatenate(self._groups).argsort()]
            return jumps @ self._anchors.of_all(self._inputs.standardise(x)).T
        anchor, weight = self._anchors.nearest(self._inputs.standardise(x))
        return self._jumps_at(mean, x, anchor, weight) * weight if np.count_nonzero(weight) else 0.0

    def slopes(self, mean: MeanFunction, x: Array) -> Array:
        """The derivatives of `shift` in the active inputs, averaged over the draws: (d, p, m)."""
        anchor, weight = self._anchors.nearest(z := self._inputs.standardise(x))
        changes = self._anchors.slopes(z, anchor) * self._inputs.rates(x)
        return self._jumps_at(mean, x, anchor, weight).mean(axis=0) * changes.T[:, None]

    def _jumps_at(self, mean: MeanFunction, x: Array, anchor: Index, weight: Array) -> Array:
        """The jump of each point's anchor. On an anchor, the mean has made its jump already."""
        is_near = (weight > 0) & (x != self._x[anchor])[:, self._inputs.active].any(axis=1)
        if not (needed := anchor[is_near].tolist()):
            return np.zeros((1, 1, len(x)))
        if missing := set(needed) - self._jumps.keys():
            for rows in self._groups:
                if not missing.isdisjoint(rows.tolist()):
                    measured = np.moveaxis(self._measured(mean, rows), -1, 0)
                    self._jumps.update(zip(rows.tolist(), measured, strict=True))
        jumps = np.zeros((len(x), *self._jumps[needed[0]].shape))
        jumps[is_near] = [self._jumps[each] for each in needed]
        return np.moveaxis(jumps, 0, -1)

    def _measured(self, mean: MeanFunction, rows: Index) -> Array:
        """The mean at some anchors, less the mean at the next floating-point numbers."""
        x = self._x[rows]
        beside = np.where(self._inputs.is_label, x, np.nextafter(x, np.inf))
        if self._values is None:
            return np.subtract(*np.dsplit(mean(np.vstack([x, beside])), 2))
        return self._values[:, rows] - mean(beside)


def smoothers_of(models: Sequence[LevelModel]) -> list[JumpSmoother]:
    """The smoothers of the last of some levels, in the order in which they apply.

    Its mean jumps at its own runs. Where the level below is uncertain, it jumps with that level's
    covariance too, at the runs below. Those are smoothed first.
    """
    model, inputs, level = models[-1], models[-1].inputs, models[-1].level
    own = [] if model.options.noisy else [JumpSmoother(inputs, *level.with_spare)]
    if model.stated_noise_only or (model.trusts_sd and model.design.extra is not None):
        own = [JumpSmoother(inputs, level.x)]
    if not len(model.coupling.correlated_at):
        return own
    lower = np.vstack([each.level.x for each in models[:-1]])
    lower = lower[find(lower[:, inputs.active], level.with_spare[0][:, inputs.active]) < 0]
    first = [JumpSmoother(inputs, lower)] if len(lower) else []
    return first + (own or [JumpSmoother(inputs, level.x)])
