"""What makes a mean pass smoothly through the runs.

A nugget that stands for roughness gives each run a residual that no other input shares. So the
kriging mean equals the run at its input, and differs an instant away. A join spreads each such
jump over the run's surroundings. It moves the whole distribution and leaves its spread alone,
because the code may be rough on a far smaller scale than the runs can show.
"""

from collections.abc import Callable

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.runs.anchors import Anchors
from bayes_arcokrig.runs.inputs import Inputs

# Jumps are measured when first needed, in fixed groups so that no result depends on the order of
# the calls. A larger group wastes work on one point; a smaller one pays more overhead on many.
_GROUP = 32

Mean = Callable[[Array], Array]  # from points (m, d) to (p, m)


class Join:
    """The smooth replacement for a mean's jumps at some inputs."""

    def __init__(self, inputs: Inputs, x: Array) -> None:
        self._inputs = inputs
        self._x = x[np.unique(x[:, inputs.active], axis=0, return_index=True)[1]]
        self._anchors = Anchors(inputs.standardise(self._x))
        self._jumps: dict[int, Array] = {}

    def shift(self, mean: Mean, x: Array, outputs: int) -> Array:
        """What must be added to `mean` at x to take its jumps out, (p, m)."""
        active, shift = self._inputs.active, np.zeros((outputs, len(x)))
        anchor, weight = self._anchors.nearest(self._inputs.standardise(x))
        # On an anchor, the mean has made its jump already.
        near = np.flatnonzero((weight > 0) & (x != self._x[anchor])[:, active].any(axis=1))
        groups, places = np.divmod(anchor[near], _GROUP)
        for group in np.unique(groups).tolist():
            here = groups == group
            shift[:, near[here]] = self._jump(mean, group)[:, places[here]] * weight[near[here]]
        return shift

    def _jump(self, mean: Mean, group: int) -> Array:
        if group not in self._jumps:
            on = self._x[group * _GROUP : (group + 1) * _GROUP]
            self._jumps[group] = mean(on) - mean(np.nextafter(on, np.inf))
        return self._jumps[group]
