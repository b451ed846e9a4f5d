"""Central differences in the standardised inputs."""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.inputs import Inputs


class Stencil:
    """The points `x` that lie one step up and down each of k inputs from m points, (2km, d)."""

    def __init__(self, inputs: Inputs, centres: Array, along: Sequence[int], step: float) -> None:
        spreads = inputs.spread[inputs.active.searchsorted(along)]
        moves = step * spreads[:, None, None] * np.eye(centres.shape[1])[list(along), None]
        moved = inputs.with_logs(centres) + np.array([moves, -moves])
        back = inputs.without_logs(moved.reshape(-1, centres.shape[1])).reshape(moved.shape)
        self.x = np.where(moves, back, centres).reshape(-1, centres.shape[1])
        self._shape, self._step = moved.shape[:-1], step

    def slopes(self, values: Array) -> Array:
        """(k, c, m), from the values (c, 2km) of a function at `x`."""
        up, down = np.moveaxis(values.reshape(len(values), *self._shape), 0, 2)
        return (up - down) / (2 * self._step)
