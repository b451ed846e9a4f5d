"""Priors on one level's ranges φ and nugget η."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, lgamma, log
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.design import NO_PRIOR, Geometry, RobustForm
from bayes_arcokrig.errors import DataError, choices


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


class Prior(ABC):
    """A prior as the model uses it. Its density is in ξ and log η."""

    name: str
    is_proper = True  # so it can weigh kernels, and serve a level whose runs say too little
    is_normalised = False  # in any dimension, so that it can weigh a nugget too
    can_be_sampled = True  # its posterior is proper

    @abstractmethod
    def log_density(self, xi: Array, log_nugget: Array, geometry: Geometry) -> Array:
        """(B,), for (B, d) and (B, 1). Either has no columns where a covariance lacks it."""

    def as_robust(self, geometry: Geometry, nuggets: int) -> RobustForm | None:
        return None

    def dof(self, runs: int, terms: int) -> int:
        """The degrees of freedom ν of the predictive Student-t."""
        return runs - terms

    def check(self, label: str, geometry: Geometry, terms: int, has_nugget: bool) -> None:  # noqa: B027
        """Refuse a level that this prior cannot serve."""


class RobustPrior(Prior):
    """The density of the prior that a `JointlyRobust` option describes."""

    is_normalised = True

    def __init__(self, given: JointlyRobust) -> None:
        self.name, self._a0, self._b0 = given.name, given.a0, given.b0

    def log_density(self, xi: Array, log_nugget: Array, geometry: Geometry) -> Array:
        centres, constant, power, rate = self.as_robust(geometry, log_nugget.shape[1])
        x = np.hstack([xi, log_nugget]) - centres
        total = np.exp(x).sum(axis=1)
        return constant + special.xlogy(power, total) - rate * total + x.sum(axis=1)

    def as_robust(self, geometry: Geometry, nuggets: int) -> RobustForm:
        if not (count := (d := len(geometry.extent)) + nuggets):
            return NO_PRIOR
        centres = np.zeros(count)
        centres[:d] = log(geometry.runs) / max(d, 1) - np.log(geometry.extent)
        shape = 0.5 if self._a0 is None else self._a0 + d
        rate = self._b0 * shape
        constant = shape * log(rate) - lgamma(shape) + lgamma(count)
        return RobustForm(centres, constant, float(shape - count), float(rate))

    def check(self, label: str, geometry: Geometry, terms: int, has_nugget: bool) -> None:
        d = len(geometry.columns)
        if self._a0 is not None and self._a0 <= -d:
            raise ValueError(
                f"{label}: the jointly robust prior is improper for a0 = {self._a0} with {d} "
                f"inputs. Choose a0 > {-d}."
            )


class UserPrior(Prior):
    """A user's function from one φ (then η, if there is a nugget) to log π, up to a constant."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self.name, self.function = getattr(function, "__name__", type(function).__name__), function

    def log_density(self, xi: Array, log_nugget: Array, geometry: Geometry) -> Array:
        phi = np.hstack([geometry.to_phi(xi), np.exp(log_nugget)])
        # An ignored input has an infinite range, which few densities accept.
        phi[np.isinf(phi)] = 1.0
        values = [np.asarray(self.function(row), dtype=float) for row in phi]
        for row, value in zip(phi, values, strict=True):
            if value.size != 1 or not value.item() < inf:
                raise ValueError(
                    f"The prior {self.name} returned {value} at {row.tolist()}. "
                    "It must return one number, the log density, or -inf."
                )
        return np.array([value.item() for value in values]) + geometry.log_jacobian(xi, log_nugget)


@dataclass
class FlatPrior(Prior):
    """π(φ) ∝ 1, or else 1/Πφ, which is flat in ξ. Their posteriors cannot be normalised."""

    name: str
    in_phi: bool
    is_proper = can_be_sampled = False

    def log_density(self, xi: Array, log_nugget: Array, geometry: Geometry) -> Array:
        return geometry.log_jacobian(xi, log_nugget) if self.in_phi else np.zeros(len(xi))


@dataclass
class ObjectivePrior(Prior):
    """|I|^½ for a Fisher information I. It depends on R and X, so `ObjectiveDensity` computes it
    together with the likelihood, and nothing is left to add here."""

    name: str
    restricted: bool  # the information of the likelihood with b integrated out
    joint: bool  # Jeffreys' rule applied to b as well: a factor |XᵀR⁻¹X|^½, and a = 1 + q/2
    is_proper = False

    def log_density(self, xi: Array, log_nugget: Array, geometry: Geometry) -> Array:
        return np.zeros(len(xi))

    def dof(self, runs: int, terms: int) -> int:
        return runs if self.joint else runs - terms

    def check(self, label: str, geometry: Geometry, terms: int, has_nugget: bool) -> None:
        d, m = len(geometry.columns), geometry.runs - terms if self.restricted else geometry.runs
        if m * (m + 1) // 2 <= d + has_nugget:
            raise DataError(
                f"{label} has {geometry.runs} runs, too few for the {self.name} prior with {d} "
                "inputs: its information matrix is singular. "
                f"Use {option('prior', 'jointly_robust')}."
            )


NAMED: dict[str, Prior] = {
    prior.name: prior
    for prior in (
        RobustPrior(JointlyRobust()),
        ObjectivePrior("reference", restricted=True, joint=False),
        ObjectivePrior("jeffreys1", restricted=False, joint=False),
        ObjectivePrior("jeffreys2", restricted=False, joint=True),
        FlatPrior("flat", in_phi=True),
        FlatPrior("inverse_range", in_phi=False),
    )
}


def as_prior(value: object) -> Prior:
    """The prior that a `prior` option names."""
    if isinstance(value, JointlyRobust):
        return RobustPrior(value)
    if isinstance(value, str) and value in NAMED:
        return NAMED[value]
    if callable(value) and not isinstance(value, type):
        return UserPrior(value)
    raise ValueError(
        f"Unknown prior {value!r}. {choices(value, NAMED)} "
        "Or pass bac.JointlyRobust(a0, b0), or a function from φ to its log density."
    )
