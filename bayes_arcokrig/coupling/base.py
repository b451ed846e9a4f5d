"""The seam for the level below: what it is at a level's runs, and what that does to the level.

It is *latent* where it is known only up to an error. A level with two parents would be one more
subclass, whose `values` and errors combine theirs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.sampled_variance import SampledVariance


@dataclass(frozen=True)
class Below:
    """The level below at m points."""

    mean: Array  # (p, m)
    with_runs: Array  # its covariance with the k runs of `Coupling.correlated_at`, (k, m)
    variance: Array | None = None  # (p, m), where a spread is wanted

    @classmethod
    def at(cls, mean: Array) -> "Below":
        """For a level at whose runs it has no error that other points share."""
        return cls(mean, np.empty((0, mean.shape[1])))


@dataclass(frozen=True)
class Mean:
    """A level's mean, Hβ + γ(x) w with γ(x) = `gamma` + Kζ."""

    regression: Regression
    scale: Array  # K, (n, s); it has no columns when γ is fixed
    gamma: float  # the fixed γ, or zero
    variance: float  # y's, which is the centre of the prior of a σ² that is sampled

    @property
    def feels_errors(self) -> bool:
        """Whether an error below would reach the level, and could be told from its own process."""
        unrelated = self.scale.shape[1] > 0 and self.regression.confounded.all()
        return bool(self.regression.spread.any()) and not unrelated


@dataclass(frozen=True, eq=False)
class Coupling:
    """With these defaults, the level below has no error at the runs."""

    name: ClassVar[str]  # as a saved fit has it
    is_readable: ClassVar[bool] = True  # a covariance may take `values` for an input

    x: Array  # the runs' inputs, (n, d)
    values: Array  # w, the level below there, (n, p)
    shares_noise: bool  # a new run has the noise of a new run below

    def under(self, mean: Mean, design: Design) -> tuple[Self, Design]:
        """Itself with its errors sized for this mean, and the design with any independent ones."""
        return self, design

    @property
    def is_latent(self) -> bool:
        return False

    @property
    def is_provisional(self) -> bool:
        """Whether the fit of the level below may yet take its place."""
        return False

    @property
    def known_values(self) -> Array | None:
        """`values`, if leaving a run out changes none of the others."""
        return None

    @property
    def correlated_at(self) -> Array:
        """The inputs (k, d) of the runs whose errors below covary with those at new points."""
        return self.x[:0]

    @property
    def remark(self) -> str | None:
        """What a user should know of it."""
        return None

    def candidate(self, covariance: Covariance, mean: Mean) -> Candidate:
        if not self.is_latent and covariance.design.stated is None:
            return Candidate(covariance)
        return SampledVariance(covariance, mean.variance, mean.regression.spread[0] ** 2)

    def apart(self, mean: Array, variance: Array | None = None) -> Below:
        """The level below at new points, as if its errors there had nothing to do with the runs."""
        return Below(mean, np.zeros((len(self.correlated_at), mean.shape[1])), variance)

    def is_moved_by(self, lost: Sequence[Index]) -> bool:
        """Whether the level's posterior changes when these rows leave each level below it."""
        return self.is_latent and any(map(len, lost))


@dataclass(frozen=True, eq=False)
class Observed(Coupling):
    """Each run has a partner at its input in the level below, as in the paper."""

    name = "observed"

    @property
    def known_values(self) -> Array:
        return self.values
