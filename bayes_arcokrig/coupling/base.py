"""The seam for the level below: what it is at a level's runs, and what that does to the level.

"The level below" is w, the sum of the lower levels that its `Dependence` names. It is *latent*
where it is known only up to an error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.algebra.regression import Regression, reduce
from bayes_arcokrig.coupling.dependence import ALONE, CHAIN, Dependence
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE_SD, SampledVariance
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.noise_weights import weighted_variance


@dataclass(frozen=True)
class LevelBelow:
    """The level below at m points."""

    mean: Array  # (p, m)
    with_runs: Array  # its covariance with the k runs of `Coupling.correlated_at`, (k, m)
    variance: Array | None = None  # (p, m), where a spread is wanted
    terms: Array | None = None  # the columns F of its `Dependence`, (p, f, m)

    def at(self, points: Index) -> "LevelBelow":
        variance, terms = (v if v is None else v[..., points] for v in (self.variance, self.terms))
        return LevelBelow(self.mean[:, points], self.with_runs[:, points], variance, terms)


@dataclass(frozen=True)
class MeanFunction:
    """A level's mean, Hβ + Fc + γ(x) w with γ(x) = `gamma` + Kζ."""

    regression: Regression
    scale: Array  # K, (n, s); it has no columns when γ is fixed
    gamma: float  # the fixed γ, or zero
    variance: float  # y's, which is the centre of the prior of a σ² that is sampled
    log_variance_sd: float = LOG_VARIANCE_SD  # that prior's
    gamma_prior: tuple[float, float] | None = None  # a Student-t's centre and scale, if not vague

    @property
    def feels_errors(self) -> bool:
        """Whether an error below would reach the level, and could be told from its own process."""
        unrelated = self.scale.shape[1] > 0 and self.regression.confounded.all()
        return bool(self.regression.spread.any()) and not unrelated

    def zeta(self, c: Array) -> Array:
        """The scale's coefficients ζ, from their reduced form c (B, s). c = 0 gives the estimate of
        ordinary least squares."""
        h = self.regression.first_scale_term
        whole = np.concatenate([np.zeros((len(c), h)), c], axis=1)
        return self.regression.coefficients(whole[:, None])[:, 0, h:]

    def gammas(self, c: Array) -> Array:
        """γ at the runs, (B, n)."""
        return self.gamma + self.zeta(c) @ self.scale.T


@dataclass(frozen=True, eq=False)
class Coupling:
    """The level below, as seen at this level's runs. By default it has no error there."""

    name: ClassVar[str]  # as a saved fit has it
    remark_if_latent: ClassVar[str | None] = None
    is_observed: ClassVar[bool] = False  # leaving a run out changes none of the other `values`
    has_proper_prior: ClassVar[bool] = False  # for γ and σ², so that they need no runs

    x: Array  # the runs' inputs, (n, d)
    values: Array  # w, the level below there, (n, p)
    shares_noise: bool  # a new run has the noise of a new run below
    dependence: Dependence = field(default=CHAIN, kw_only=True)
    terms: Array | None = field(default=None, kw_only=True)  # its columns F, (p, f, n)

    def mean_function(self, level: Level, trend: Array, scale: Array, gamma: float) -> MeanFunction:
        """From H (n, h), K (n, s) and any fixed γ."""
        y, weights = level.y, level.weights
        regression = reduce(
            level.label, trend, scale, self.values, y, gamma, level.sd, weights, self.terms
        )
        variance = max(weighted_variance(y[:, 0], weights), regression.spread[0] ** 2 / len(y))
        return MeanFunction(regression, scale, gamma, float(variance))

    def under(self, mean: MeanFunction, design: Design) -> tuple[Self, Design]:
        """The coupling with its errors sized for this mean, and the design with any independent
        errors added to the runs' variances."""
        return self, design

    @property
    def is_latent(self) -> bool:
        return False

    @property
    def correlated_at(self) -> Array:
        """The inputs (k, d) of the runs whose errors below covary with those at new points."""
        return self.x[:0]

    @property
    def remark(self) -> str | None:
        """What a user should know of it."""
        return self.remark_if_latent if self.is_latent else None

    def candidate(self, covariance: Covariance, mean: MeanFunction) -> Candidate:
        if not self.is_latent and covariance.design.stated is None:
            return Candidate(covariance)
        return SampledVariance(covariance, mean.variance, mean.regression.spread[0] ** 2)

    def apart(self, mean: Array, terms: Array | None = None) -> LevelBelow:
        """The level below at new points, as if its errors there had nothing to do with the runs."""
        with_runs = np.zeros((len(self.correlated_at), mean.shape[1]))
        return LevelBelow(mean, with_runs, np.zeros_like(mean), terms)

    @property
    def at_runs(self) -> LevelBelow:
        """`apart`, at this level's own runs."""
        return self.apart(self.values.T, self.terms)

    def is_moved_by(self, lost: Sequence[Index]) -> bool:
        """Whether the level's posterior changes when these rows leave each level below it."""
        return (self.is_latent or bool(self.dependence.shifted)) and any(map(len, lost))


@dataclass(frozen=True, eq=False)
class Observed(Coupling):
    """Each run has a partner at its input in the level below, as in the paper."""

    name = "observed"
    is_observed = True


@dataclass(frozen=True, eq=False)
class Uncoupled(Coupling):
    """The level stands alone. Its `values` are zero, which leaves γ out of the regression."""

    name = "unused"
    is_observed = True

    @classmethod
    def of(cls, level: Level) -> "Uncoupled":
        return cls(level.x, np.zeros_like(level.y), shares_noise=False, dependence=ALONE)

    @property
    def remark(self) -> str:
        return "fitted alone, since the level below adds nothing"


@dataclass(frozen=True, eq=False)
class IndependentErrors(Coupling):
    """The errors at the runs are taken to be independent of each other. Their variances join the
    diagonal, times the square of γ's least-squares estimate."""

    variances: Array | None  # (n,); None if they do not reach the level

    def under(self, mean: MeanFunction, design: Design) -> tuple[Self, Design]:
        if self.variances is None or not (self.variances.any() and mean.feels_errors):
            return replace(self, variances=None), design
        [gammas] = mean.gammas(np.zeros_like(mean.scale[:1]))
        extra = self.variances * (gammas / mean.regression.spread[0]) ** 2
        return self, replace(design, extra=extra)

    @property
    def is_latent(self) -> bool:
        return self.variances is not None
