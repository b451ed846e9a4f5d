"""What a covariance may know of its level: the runs' inputs, and the prior on the ranges."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig.covariance.excess_noise import ExcessNoise
from bayes_arcokrig.covariance.points import Points, Triangle


@dataclass(frozen=True, eq=False)
class Geometry:
    """The sizes that a prior on the ranges needs. ξ is −log φ for the standardised inputs."""

    runs: int
    extent: Array  # (d,) the level's own spread, in standardised units
    unit: Array  # (d,) one standardised unit, in the user's
    columns: Index  # (d,) where these inputs stand among all of the user's
    width: int  # the number of all the user's inputs
    # How many labels each of those has, if it is active and holds labels.
    labels: Mapping[int, int] = field(default_factory=dict)

    def to_phi(self, xi: Array) -> Array:
        """Ranges in the user's units. An input that the level ignores has no end."""
        phi = np.full((*xi.shape[:-1], self.width), np.inf)
        phi[..., self.columns] = self.unit * np.exp(-xi)
        return phi

    def log_jacobian(self, xi: Array, log_nugget: Array) -> Array:
        """What turns a density in (φ, η) into one in (ξ, log η)."""
        return np.log(self.unit).sum() - xi.sum(axis=1) + log_nugget.sum(axis=1)


class RobustForm(NamedTuple):
    """The log density constant + Σ x + power · log T − rate · T, for T = Σ eˣ. The x are ξ and
    then any log η, less their `centres`."""

    centres: Array
    constant: float
    power: float
    rate: float


NO_PRIOR = RobustForm(np.empty(0), 0.0, 0.0, 0.0)


class RangePrior(Protocol):
    def as_robust(self, geometry: Geometry, nuggets: int) -> RobustForm | None:
        """Its constants, if it is jointly robust."""

    def log_density(self, xi: Array, log_nugget: Array, geometry: Geometry) -> Array:
        """(B,), for (B, d) and (B, 1). Either has no columns where a covariance lacks it."""


@dataclass(frozen=True, eq=False)
class Design:
    """A level's runs, their known variances, and the prior on its ranges."""

    pairs: Triangle
    geometry: Geometry
    prior: RangePrior
    # The variance of each run's stated noise, in the units of the reduced regression, (n,).
    stated: Array | None = None
    # Any further variance of known size that each run has by itself, in the same units.
    extra: Array | None = None
    # In place of the jitter that suits this number of runs.
    fixed_jitter: float | None = None
    # Of noise beyond that stated. With None, all runs but the exact ones get the whole of it.
    sparing: ExcessNoise | None = None

    def of_runs(self, rows: Index) -> "Design":
        """Some of the runs, under the prior of them all."""
        stated, extra = (None if v is None else v[rows] for v in (self.stated, self.extra))
        return replace(self, pairs=Triangle(self.runs[rows]), stated=stated, extra=extra)

    @property
    def has_noise(self) -> Array | float:
        """One at each run that a level's noise reaches, and zero at those said to be exact."""
        return 1.0 if self.stated is None else self.stated > 0

    @property
    def runs(self) -> Points:
        return self.pairs.a

    @property
    def inputs(self) -> int:
        return len(self.geometry.columns)

    @property
    def jitter(self) -> float:
        """The share by which the diagonal is raised. One that depended on θ would change the
        posterior."""
        return self.fixed_jitter or jitter_for(self.pairs.n)


def jitter_for(runs: int) -> float:
    return 4 * runs * EPS
