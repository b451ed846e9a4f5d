"""A covariance's parameters θ: named blocks of real numbers, each with its prior."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from math import inf, log
from typing import ClassVar

import numpy as np
from scipy import integrate

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled import tables

# A search starts with the shortest range between e⁷ boxes and a third of the runs' spacing.
_LONGEST, _SHORTEST = -7, 1
# The other ranges spread around it by up to this sd in their logarithms.
_MOST_UNEVEN = 3


@dataclass(frozen=True, eq=False)
class Parameter:
    """A block of θ, whose values are (B, size) for a batch of B. Its prior is a function of
    x = (θ − centre) / scale. Here it is flat, as for a block that has a joint prior with others."""

    name: str
    size: int
    centre: float = 0.0
    scale: float = 1.0
    bound: float = inf  # of a Student-t's x
    # The log prior of the choices behind the block, such as which inputs it is for.
    log_chance: float = field(default=0.0, kw_only=True)
    kind: ClassVar[int] = tables.FLAT  # its prior, as the compiled loops know it

    @property
    def names(self) -> list[str]:
        """One for each column."""
        return [f"{self.name}_{k}" for k in range(self.size)] if self.size != 1 else [self.name]

    def log_prior(self, values: Array) -> Array | float:
        return 0.0

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Starting points for a search, spread over everywhere that a mode could be."""
        return rng.normal(self.centre, self.scale, (count, self.size))


class Normal(Parameter):
    """Independent normal priors, without their constant."""

    kind = tables.NORMAL

    def log_prior(self, values: Array) -> Array:
        return -0.5 * (((values - self.centre) / self.scale) ** 2).sum(axis=1)


class StudentT(Parameter):
    """Independent t₄ priors, whose tails let the runs overrule a badly chosen centre. They are
    normalised, so that the evidences of candidates compare.

    A `bound` cuts the tails off by the smooth wall exp(−(x / bound)⁸). Tails of any weight would
    give way to runs that some extreme value fits exactly.
    """

    kind = tables.STUDENT

    def log_prior(self, values: Array) -> Array:
        x = (values - self.centre) / self.scale
        return (_log_student(x, self.bound) - log(self.scale * _integral(self.bound))).sum(axis=1)


def _log_student(x: Array, bound: float) -> Array:
    return -(tables.STUDENT_DOF + 1) / 2 * np.log1p(x**2 / tables.STUDENT_DOF) - (x / bound) ** 8


@cache
def _integral(bound: float) -> float:
    return float(integrate.quad(lambda x: np.exp(_log_student(x, bound)), -inf, inf)[0])


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranges(Parameter):
    """ξ = −log φ, for standardised inputs or other coordinates. All such blocks of a candidate,
    and its nugget, share the level's `prior`."""

    runs: int
    extent: Array

    @classmethod
    def added(cls, name: str, size: int) -> "Ranges":
        """For coordinates beside the inputs, along which the runs' spacing says little."""
        return cls(name, size, runs=2, extent=np.ones(size))

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        common = rng.uniform(_LONGEST, _SHORTEST + np.log(self.runs) / self.size, (count, 1))
        own = rng.uniform(0, _MOST_UNEVEN, (count, 1)) * rng.standard_normal((count, self.size))
        return common + own - own.max(axis=1, keepdims=True) - np.log(self.extent)


@dataclass(frozen=True, eq=False)
class Theta:
    """A batch of θ, whose blocks are read by name."""

    array: Array  # (B, dim), perhaps with padding after that
    places: Mapping[str, slice]

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, name: str) -> Array:
        return self.array[:, self.places[name]]

    def get(self, name: str) -> Array:
        """The block, or (B, 0) if there is none of that name."""
        return self.array[:, self.places.get(name, slice(0))]

    def take(self, rows: slice | Array) -> "Theta":
        return Theta(self.array[rows], self.places)
