"""A level's allowance for what its design cannot show.

It is a sum of functions that are zero at every run, each with a random coefficient. So it leaves
the likelihood and the mean as they are, and widens intervals only where no run can speak.
Inputs are counted among the level's own, and are standardised.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import GOLDEN, midpoints
from bayes_arcokrig.runs.patterns import Monomial, monomials_at

_DOF = 4  # the coefficients have the tails of a Student-t
# Far beyond an input's few values, a function keeps this share of its slope at the last of them.
_FAR_SLOPE = 0.2


@dataclass(frozen=True)
class AllowanceTerm(ABC):
    """Some of the functions. A saved fit holds its `kind` and its fields."""

    kind: ClassVar[str]

    @abstractmethod
    def at(self, z: Array) -> Array:
        """The functions' values (functions, m), at points (m, d)."""


@dataclass(frozen=True)
class OneInputTerm(AllowanceTerm):
    input: int

    def at(self, z: Array) -> Array:
        return self.along(z[:, self.input])

    @abstractmethod
    def along(self, z: Array) -> Array:
        """The functions' values (functions, m), at values (m,) of the input."""


@dataclass(frozen=True)
class BetweenValues(OneInputTerm):
    """The first Chebyshev polynomials that an input's few values cannot tell from lower ones, less
    their interpolants at those values."""

    kind = "between"
    COUNT: ClassVar[int] = 2

    values: tuple[float, ...]

    def along(self, z: Array) -> Array:
        nodes, u = self.to_unit(np.array(self.values)), self.to_unit(z)
        inside = u.clip(-1, 1)
        factors = 2 * (inside - nodes[:, None])
        # Past an end, the polynomial's own growth would soon be absurd. It bends to a gentle line.
        excess = (u - inside) * (_FAR_SLOPE + (1 - _FAR_SLOPE) / (1 + np.abs(u - inside)))
        factors[0] += 2 * np.minimum(excess, 0)
        factors[-1] += 2 * np.maximum(excess, 0)
        lowest = factors.prod(axis=0) / 2
        return np.stack([lowest, 2 * inside * lowest])

    def to_unit(self, z: Array) -> Array:
        """The input, mapped so that its lowest value is −1 and its highest 1."""
        low, high = self.values[0], self.values[-1]
        return (2 * z - low - high) / (high - low)


@dataclass(frozen=True)
class BeyondRuns(OneInputTerm):
    """A function for extrapolation. It is zero up to an `edge` at or past the last run, starts
    slowly, and then grows in proportion to the distance. It is one at a whole span beyond the
    edge."""

    kind = "beyond"

    edge: float
    span: float  # negative at the low end
    onset: float  # the share of a span over which it gathers speed

    def along(self, z: Array) -> Array:
        if not (spans := np.maximum((z - self.edge) / self.span, 0)).any():
            return spans[None]
        return (spans * (spans * (1 + self.onset) / (spans + self.onset)) ** 2)[None]


@dataclass(frozen=True)
class OffPattern(AllowanceTerm):
    """By how much a polynomial passes the `slack` within which all the runs keep it, as in a
    `Pattern`. It is zero away from any `label`."""

    kind = "off_pattern"

    monomials: tuple[Monomial, ...]
    coefficients: tuple[float, ...]
    slack: float
    label: tuple[int, ...] = ()

    def at(self, z: Array) -> Array:
        values = monomials_at(z, self.monomials) @ np.array(self.coefficients)
        has_label = z[:, self.label[0]] == self.label[1] if self.label else True
        return ((values - values.clip(-self.slack, self.slack)) * has_label)[None]


TERMS: dict[str, type[AllowanceTerm]] = {
    each.kind: each for each in (BetweenValues, BeyondRuns, OffPattern)
}


@dataclass(frozen=True, eq=False)
class Allowance:
    terms: tuple[AllowanceTerm, ...]
    sizes: Array  # of each function's coefficient, on the outputs' scales, (p, functions)

    def functions(self, z: Array) -> Array:
        """All the terms' functions at some points, (functions, m)."""
        return np.vstack([np.empty((0, len(z))), *(term.at(z) for term in self.terms)])

    def scaled(self, z: Array) -> Array:
        """Each function times its size, (p, functions, m). Their products are the covariance."""
        return self.sizes[..., None] * self.functions(z)


NO_ALLOWANCE = Allowance((), np.empty((1, 0)))


@lru_cache(maxsize=16)
def tail_weights(draws: int) -> Array:
    """A factor on the variance for each of a level's draws. Their mean is one, and they are mixed
    so that any run of draws has its share of the large ones."""
    weights = 1 / special.chdtri(_DOF, midpoints(draws))
    return (weights / weights.mean())[np.argsort(np.arange(draws) * GOLDEN % 1)]
