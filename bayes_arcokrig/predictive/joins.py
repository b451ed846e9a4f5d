"""What makes a mean pass smoothly through the runs.

A nugget that stands for roughness gives each run a residual that no other input shares. So the
kriging mean equals the run at its input, and differs an instant away. A join spreads each such
jump over the run's surroundings. It moves the whole distribution and leaves its spread alone,
because the code may be rough on a far smaller scale than the runs can show.
"""

from collections.abc import Callable

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.runs.anchors import Anchors
from bayes_arcokrig.runs.inputs import Inputs

# Jumps are measured when first needed, in fixed groups so that no result depends on the order of
# the calls. With so few inputs most runs have points in reach, and large groups save overhead.
_FEW_INPUTS = 3
_LARGE_GROUP, _SMALL_GROUP = 32, 4
# Where the mean at the runs is not known, each call predicts at all the uncertain runs as well.
_LARGER = 4

Mean = Callable[[Array], Array]  # from points (m, d) to (p, m)


class JumpSmoother:
    """The smooth replacement for a mean's jumps at some inputs."""

    def __init__(self, inputs: Inputs, x: Array, values: Array | None = None) -> None:
        """`values`, (k, p), are the mean at x, where that is known."""
        distinct = np.unique(x[:, inputs.active], axis=0, return_index=True)[1]
        self._inputs, self._x = inputs, x[distinct]
        self._values = None if values is None else values[distinct].T
        self._group = _LARGE_GROUP if len(inputs.active) <= _FEW_INPUTS else _SMALL_GROUP
        self._group *= _LARGER if values is None else 1
        self._anchors = Anchors(inputs.standardise(self._x), inputs.reach)
        self._jumps: dict[int, Array] = {}

    def shift(self, mean: Mean, x: Array, outputs: int) -> Array:
        """What must be added to `mean` at x to take its jumps out, (p, m)."""
        anchor, weight = self._anchors.nearest(self._inputs.standardise(x))
        if not weight.any():
            return np.zeros((outputs, len(x)))
        return self._jumps_at(mean, x, anchor, weight, outputs) * weight

    def slopes(self, mean: Mean, x: Array, outputs: int) -> Array:
        """The derivatives of that in the active inputs, (d, p, m)."""
        anchor, weight = self._anchors.nearest(z := self._inputs.standardise(x))
        changes = self._anchors.slopes(z, anchor) * self._inputs.rates(x)
        return self._jumps_at(mean, x, anchor, weight, outputs) * changes.T[:, None]

    def _jumps_at(self, mean: Mean, x: Array, anchor: Index, weight: Array, outputs: int) -> Array:
        """The jump of each point's anchor. On an anchor, the mean has made its jump already."""
        active, jumps = self._inputs.active, np.zeros((outputs, len(x)))
        near = np.flatnonzero((weight > 0) & (x != self._x[anchor])[:, active].any(axis=1))
        groups, places = np.divmod(anchor[near], self._group)
        for group in set(groups.tolist()):
            here = groups == group
            jumps[:, near[here]] = self._jump(mean, group)[:, places[here]]
        return jumps

    def _jump(self, mean: Mean, group: int) -> Array:
        if group not in self._jumps:
            rows = slice(group * self._group, (group + 1) * self._group)
            x = self._x[rows]
            beside = np.where(self._inputs.is_label, x, np.nextafter(x, np.inf))
            if self._values is None:
                self._jumps[group] = np.subtract(*np.hsplit(mean(np.vstack([x, beside])), 2))
            else:
                self._jumps[group] = self._values[:, rows] - mean(beside)
        return self._jumps[group]
