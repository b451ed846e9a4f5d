"""The range in which an angle is given, and moves by whole turns."""

from math import tau
from typing import NamedTuple

import numpy as np

from bayes_arcokrig._support.arrays import Array

PERIODS = {"radians": tau, "degrees": 360.0}


class Circle(NamedTuple):
    """Values from the `cut` to one turn above it."""

    unit: str
    cut: float

    @property
    def period(self) -> float:
        return PERIODS[self.unit]

    def moves_toward(self, target: Array | float, y: Array | float) -> Array:
        """The whole turns that bring y nearest to a target, in the circle's unit."""
        return np.round(np.subtract(target, y) / self.period) * self.period
