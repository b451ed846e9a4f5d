"""Which runs get a noise beyond that stated.

It never reaches exact runs. So that a small sd comes to the same as none, it may also spare those
that are said to be far more precise than the others.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.parameters import StudentT

# log c, where runs are spared if their stated variance is well below c times a typical one.
SPARED = StudentT("spared", 1, centre=-7.0, scale=3.0)


@dataclass(frozen=True, eq=False)
class ExcessNoise:
    """A run with s times the typical stated variance gets the share s (1 + c) / (s + c)."""

    typical: float
    stated: Array  # of all the level's runs, (n,)

    @classmethod
    def of(cls, stated: Array, weights: Array) -> "ExcessNoise":
        return cls(max(np.average(stated, weights=weights**2), np.finfo(float).tiny), stated)

    def relative(self, stated: Array) -> Array:
        """The stated variance over the typical one, at most 1."""
        return np.minimum(stated, self.typical) / self.typical
