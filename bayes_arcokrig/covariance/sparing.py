"""Which runs get a noise beyond that stated.

It never reaches exact runs. So that a small sd comes to the same as none, it may also spare those
that are said to be far more precise than the others.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.covariance.parameters import StudentT

# log c, where runs are spared if their stated variance is well below c times a typical one.
SPARED = StudentT("spared", 1, centre=-7.0, scale=3.0)


@dataclass(frozen=True, eq=False)
class Sparing:
    """A run with s times the typical stated variance gets the share s (1 + c) / (s + c)."""

    typical: float
    stated: Array  # of all the level's runs, (n,)

    @classmethod
    def of(cls, stated: Array, weights: Array) -> "Sparing":
        return cls(max(np.average(stated, weights=weights**2), np.finfo(float).tiny), stated)

    def stated_at(self, runs: Index) -> Array:
        """A new run is taken to be like one at its input, and at −1 like a typical one."""
        return np.r_[self.stated, self.typical][runs]

    def relative(self, stated: Array) -> Array:
        """s."""
        return np.minimum(stated, self.typical) / self.typical

    def shares(self, log_c: Array, stated: Array) -> Array:
        """(B, m), for (B, 1) and (m,)."""
        s, c = self.relative(stated), np.exp(log_c)
        return s * (1 + c) / (s + c)

    def log_slopes(self, log_c: Array, stated: Array) -> Array:
        """The derivatives of their logarithms."""
        s, c = self.relative(stated), np.exp(log_c)
        return c / (1 + c) - c / (s + c)
