"""A covariance's parameters θ: named blocks of real numbers, each with its prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from math import inf, log

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import midpoints
from bayes_arcokrig.compiled import tables

# Tails this heavy let the runs overrule a prior whose centre was badly chosen.
_DOF = tables.STUDENT_DOF
# A search starts with the shortest range between e⁷ boxes and a third of the runs' spacing.
_LONGEST, _SHORTEST = -7, 1
# The other ranges spread around it by up to this sd in their logarithms.
_MOST_UNEVEN = 3
_NODES = 4096

PriorRecord = tuple[int, float, float, float]


@dataclass(frozen=True, eq=False)
class Parameter(ABC):
    """A block of θ. Its values are (B, size), for a batch of B."""

    name: str
    size: int
    # The log prior of the choices behind the block, such as which inputs it is for.
    log_chance: float = field(default=0.0, kw_only=True)

    @property
    def names(self) -> list[str]:
        """One for each column."""
        return [f"{self.name}_{k}" for k in range(self.size)] if self.size != 1 else [self.name]

    def log_prior(self, values: Array) -> Array | float:
        """Zero where the block's prior is part of a joint one, as that of the ranges is."""
        return 0.0

    @property
    def prior_record(self) -> PriorRecord:
        """`log_prior` as a `tables.PRIOR`. It leaves out what that is at its centre."""
        return tables.FLAT, 0.0, 1.0, inf

    @abstractmethod
    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Values spread over everywhere that a mode could be."""


@dataclass(frozen=True, eq=False)
class StudentT(Parameter):
    """Independent t₄ priors. They are normalised, so candidates' evidences compare.

    A `bound` cuts the tails off by the smooth wall exp(−(x / bound)⁸), for x in scales from the
    centre. Tails of any weight give way to runs that some extreme value would fit exactly.
    """

    centre: float
    scale: float
    bound: float = inf

    def log_prior(self, values: Array) -> Array:
        x = (values - self.centre) / self.scale
        return (_log_student(x, self.bound) - log(self.scale * _integral(self.bound))).sum(axis=1)

    @property
    def prior_record(self) -> PriorRecord:
        return tables.STUDENT, self.centre, self.scale, self.bound

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(self.centre, self.scale, (count, self.size))


def _log_student(x: Array, bound: float) -> Array:
    return -(_DOF + 1) / 2 * np.log1p(x**2 / _DOF) - (x / bound) ** 8


@cache
def _integral(bound: float) -> float:
    """Of exp(`_log_student`), by the midpoint rule in the angle whose tangent is x."""
    x = np.tan(midpoints(_NODES, np.pi / 2))
    return float(np.pi * np.mean(np.exp(_log_student(x, bound)) * (1 + x**2)))


@dataclass(frozen=True, eq=False)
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
