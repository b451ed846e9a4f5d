"""A covariance's parameters θ: named blocks of real numbers, each with its prior."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import lgamma, log, pi

import numpy as np

from bayes_arcokrig._types import Array

# Tails this heavy let the runs overrule a prior whose centre was badly chosen.
_DOF = 4


@dataclass(frozen=True, eq=False)
class Parameter(ABC):
    """A block of θ. Its values are (B, size), for a batch of B."""

    name: str
    size: int

    def log_prior(self, values: Array) -> Array | float:
        """Zero where the block's prior is part of a joint one, as that of the ranges is."""
        return 0.0

    @abstractmethod
    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Values spread over everywhere that a mode could be."""


@dataclass(frozen=True, eq=False)
class StudentT(Parameter):
    """Independent t₄ priors. They are normalised, so candidates' evidences compare."""

    centre: float
    scale: float

    def log_prior(self, values: Array) -> Array:
        constant = lgamma((_DOF + 1) / 2) - lgamma(_DOF / 2) - log(_DOF * pi * self.scale**2) / 2
        squares = ((values - self.centre) / self.scale) ** 2
        return (constant - (_DOF + 1) / 2 * np.log1p(squares / _DOF)).sum(axis=1)

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.normal(self.centre, self.scale, (count, self.size))


@dataclass(frozen=True, eq=False)
class Theta:
    """A batch of θ, whose blocks are read by name."""

    array: Array  # (B, dim), perhaps with padding after that
    places: Mapping[str, slice]
    _exponentials: dict[str, Array] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, name: str) -> Array:
        return self.array[:, self.places[name]]

    def exp(self, name: str) -> Array:
        """The block's exponential, which is kept and must not be changed."""
        if name not in self._exponentials:
            self._exponentials[name] = np.exp(self[name])
        return self._exponentials[name]

    def get(self, name: str) -> Array:
        """The block, or (B, 0) if there is none of that name."""
        return self.array[:, self.places.get(name, slice(0))]

    def take(self, rows: slice | Array) -> "Theta":
        return Theta(self.array[rows], self.places)
