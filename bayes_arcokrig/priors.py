"""Priors on one level's ranges φ and nugget η."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, lgamma, log
from numbers import Real
from typing import Any

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.errors import choices


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a prior may know of a level. θ is ξ for the standardised inputs, then log η if any."""

    runs: int
    extent: Array  # (d,) the level's own spread, in standardised units
    unit: Array  # (d,) one standardised unit, in the user's
    columns: Index  # (d,) where these inputs stand among all of the user's
    width: int  # the number of all the user's inputs

    def to_phi(self, theta: Array) -> Array:
        """Ranges in the user's units, then η. An input that the level ignores has no end."""
        d = len(self.columns)
        phi = np.full((*theta.shape[:-1], self.width), np.inf)
        phi[..., self.columns] = self.unit * np.exp(-theta[..., :d])
        return np.concatenate([phi, np.exp(theta[..., d:])], axis=-1)

    def to_theta(self, xi: Array) -> Array:
        """θ from ξ = −log φ in the user's units, then log η."""
        return np.hstack([xi[:, self.columns] + np.log(self.unit), xi[:, self.width :]])

    def log_jacobian(self, theta: Array) -> Array:
        """What turns a density in (φ, η) into one in θ."""
        d = len(self.columns)
        return np.log(self.unit).sum() - theta[:, :d].sum(axis=1) + theta[:, d:].sum(axis=1)


@dataclass(frozen=True)
class JointlyRobust:
    """Gu's jointly robust prior, normalised, and the default.

    With Cᵢ = n^{−1/d} (max xᵢ − min xᵢ), the sum T = Σ Cᵢ/φᵢ (+ η) is Gamma with shape
    a₀ + d and rate b₀ (a₀ + d), and its terms' shares are uniform on the simplex.

    Parameters
    ----------
    a0
        Larger values push away from very long ranges. The default is ½ − d.
    b0
        Larger values push away from very short ranges.

    Examples
    --------
    >>> JointlyRobust(a0=0.2).name
    'jointly_robust(a0=0.2, b0=1.0)'
    """

    a0: float | None = None
    b0: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.b0, Real) or not 0 < self.b0 < inf:
            raise ValueError(f"JointlyRobust needs a positive b0, not {self.b0!r}.")
        if self.a0 is not None and not (isinstance(self.a0, Real) and np.isfinite(self.a0)):
            raise ValueError(f"JointlyRobust needs a finite a0 or None, not {self.a0!r}.")

    @property
    def name(self) -> str:
        if self == JointlyRobust():
            return "jointly_robust"
        return f"jointly_robust(a0={self.a0}, b0={self.b0})"

    def _log_density(self, theta: Array, geometry: Geometry) -> Array:
        d, count = len(geometry.extent), theta.shape[1]
        shape = 0.5 if self.a0 is None else self.a0 + d
        rate = self.b0 * shape
        log_terms = theta.copy()
        log_terms[:, :d] += np.log(geometry.extent) - log(geometry.runs) / d
        total = np.exp(log_terms).sum(axis=1)
        constant = shape * log(rate) - lgamma(shape) + lgamma(count)
        return constant + (shape - count) * np.log(total) - rate * total + log_terms.sum(axis=1)


@dataclass(frozen=True)
class UserPrior:
    """A user's function from one φ (then η, if there is a nugget) to log π, up to a constant."""

    function: Callable[[Array], Any]

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _log_density(self, theta: Array, geometry: Geometry) -> Array:
        phi = geometry.to_phi(theta)
        # An ignored input has an infinite range, which few densities accept.
        phi[np.isinf(phi)] = 1.0
        values = [np.asarray(self.function(row), dtype=float) for row in phi]
        for row, value in zip(phi, values, strict=True):
            if value.size != 1 or not value.item() < inf:
                raise ValueError(
                    f"The prior {self.name} returned {value} at {row.tolist()}. "
                    "It must return one number, the log density, or -inf."
                )
        return np.array([value.item() for value in values]) + geometry.log_jacobian(theta)


@dataclass(frozen=True)
class Improper:
    """π(φ) ∝ 1 ("flat") or 1/Πφ ("inverse_range"). Their posteriors cannot be normalised."""

    name: str

    def _log_density(self, theta: Array, geometry: Geometry) -> Array:
        return geometry.log_jacobian(theta) * (self.name == "flat")


@dataclass(frozen=True)
class Objective:
    """|I|^½ for a Fisher information I. It depends on R and X, so `information` computes it."""

    name: str
    restricted: bool  # the information of the likelihood with b integrated out
    joint: bool  # Jeffreys' rule applied to b as well: a factor |XᵀR⁻¹X|^½, and a = 1 + q/2


Prior = JointlyRobust | UserPrior | Improper | Objective

NAMED: dict[str, Prior] = {
    prior.name: prior
    for prior in (
        JointlyRobust(),
        Objective("reference", restricted=True, joint=False),
        Objective("jeffreys1", restricted=False, joint=False),
        Objective("jeffreys2", restricted=False, joint=True),
        Improper("flat"),
        Improper("inverse_range"),
    )
}


def as_prior(value: object) -> Prior:
    """The prior that a `prior` option names."""
    if isinstance(value, JointlyRobust):
        return value
    if isinstance(value, str) and value in NAMED:
        return NAMED[value]
    if callable(value) and not isinstance(value, type):
        return UserPrior(value)
    raise ValueError(
        f"Unknown prior {value!r}. {choices(value, NAMED)} "
        "Or pass bac.JointlyRobust(a0, b0), or a function from φ to its log density."
    )
