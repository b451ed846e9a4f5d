"""A level whose runs have no exact partner in the level below, and that builds on its fit.

The level below is then known here only by its predictive mean m and covariance V, and

    y ~ N(Hβ + Γm, ΓVΓ + σ²R),   Γ = diag(Kζ).

β integrates out, but σ² and ζ do not, so they are part of θ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.algebra.cholesky import cholesky, solve_rows, whiten
from bayes_arcokrig.algebra.least_squares import Gls
from bayes_arcokrig.compiled.tables import LOADING
from bayes_arcokrig.coupling.base import Coupling, IndependentErrors, MeanFunction
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate, RunCovariance, SampledValues
from bayes_arcokrig.covariance.description import Field, Part
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import constant
from bayes_arcokrig.covariance.parameters import Parameter, StudentT, Theta
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE, SampledVariance

# The prior sd of γ, in units of the ratio of y's spread to that of the level below.
SCALE_SD = 2.0
_SCALE = "scale_offset"


@dataclass(frozen=True, eq=False)
class Emulated(Coupling):
    name = "emulated"
    remark_if_latent = "not nested in noise-free runs below"

    covariance: Array | None  # V, (n, n), until it is held as `errors`
    errors: "ErrorsBelow | None" = None  # if they reach the level

    def under(self, mean: MeanFunction, design: Design) -> tuple[Self, Design]:
        # A proper prior needs γ and σ² in θ, even where the level below has no error.
        v = self.covariance
        if v is None or not ((v.any() or self.has_proper_prior) and mean.feels_errors):
            return replace(self, covariance=None), design
        errors = ErrorsBelow.of(design, mean, self.values, v)
        return replace(self, covariance=None, errors=errors, shares_noise=False), design

    @property
    def is_latent(self) -> bool:
        return self.errors is not None

    @property
    def correlated_at(self) -> Array:
        return self.x if self.errors else self.x[:0]

    def candidate(self, covariance: Covariance, mean: MeanFunction) -> Candidate:
        if self.errors is None:
            return super().candidate(covariance, mean)
        return WithErrorBelow(covariance, self.errors)


@dataclass(frozen=True, eq=False)
class EmulatedDiagonal(IndependentErrors):
    """An emulated level below with only the diagonal of V, for a solver that cannot take the
    rest."""

    name = Emulated.name
    remark_if_latent = Emulated.remark_if_latent

    def under(self, mean: MeanFunction, design: Design) -> tuple[Self, Design]:
        own, design = super().under(mean, design)
        return replace(own, shares_noise=self.shares_noise and not own.is_latent), design


@dataclass(frozen=True, eq=False)
class Predicted(Coupling):
    """The predicted mean below stands for partner runs, which keeps the paper's closed form."""

    name = "predicted"

    def is_moved_by(self, lost: Sequence[Index]) -> bool:
        return any(map(len, lost))


@dataclass(frozen=True, eq=False)
class ErrorsBelow:
    """The errors of the level below, as all candidates share them. Variances are in the units of
    the reduced regression, where y's residual has length one."""

    mean: MeanFunction
    covariance: Array  # V, packed
    zeta_sd: Array  # (s,)

    @classmethod
    def of(cls, design: Design, mean: MeanFunction, w: Array, covariance: Array) -> "ErrorsBelow":
        values, vectors = np.linalg.eigh(covariance)
        values = np.maximum(values, design.jitter * values[-1])
        unit = mean.regression.spread[0] ** 2
        packed = ((vectors * values) @ vectors.T)[design.pairs.indices] / unit
        if mean.gamma_prior:
            return cls(mean, packed, np.array(mean.gamma_prior[1:]))
        ratio = np.sqrt(mean.variance / (w.var() + values.mean()))
        zeta_sd = SCALE_SD * ratio / np.sqrt((mean.scale**2).mean(axis=0))
        return cls(mean, packed, zeta_sd)

    def log_prior(self, c: Array) -> Array:
        """Of ζ's reduced coefficients, (B, s). A vague one has no constant, as if it were flat."""
        zeta, regression = self.mean.zeta(c), self.mean.regression
        if not self.mean.gamma_prior:
            return -0.5 * ((zeta / self.zeta_sd) ** 2).sum(axis=1)
        jacobian = abs(regression.unmix[0, -1, -1]) * regression.spread[0]
        return StudentT(_SCALE, 1, *self.mean.gamma_prior).log_prior(zeta) + np.log(jacobian)


@dataclass(frozen=True)
class _ErrorTerm(Part):
    """ΓVΓ/σ², whose loading is linear in ζ's reduced coefficients."""

    errors: ErrorsBelow
    unit: float  # y's variance, in the units of the reduced regression

    def parameters(self, design: Design) -> list[Parameter]:
        """ζ given the rest can be a thousand times tighter in one place than in another. So θ holds
        its offset from a Gaussian approximation of that conditional, in standard deviations."""
        return [Parameter(_SCALE, len(self.errors.zeta_sd))]

    def fields(self, design: Design) -> list[Field]:
        s, pairs = len(self.errors.zeta_sd), design.pairs
        gammas = self.errors.mean.gammas(np.eye(s + 1, s, -1)) / np.sqrt(self.unit)
        # The whole diagonal is raised by the jitter, which V is to be spared.
        v = self.errors.covariance / (1 + design.jitter * np.equal(*pairs.indices))
        own = Field(LOADING, (LOG_VARIANCE, 0), constant(gammas[0]), power=-0.5, matrix=v[None])
        return [replace(own, terms=constant(gammas[1:] - gammas[0]), first=(_SCALE, 0))]


class WithErrorBelow(SampledVariance):
    """R + ΓVΓ/σ²."""

    def __init__(self, covariance: Covariance, errors: ErrorsBelow) -> None:
        mean, unit = errors.mean, errors.mean.regression.spread[0] ** 2
        super().__init__(covariance, mean.variance, unit, mean.log_variance_sd)
        self.errors, self.sampled_terms = errors, len(errors.zeta_sd)

    @cached_property
    def whole(self) -> Covariance:
        return self.covariance.plus(_ErrorTerm(self.errors, self.reduced))

    def at_runs(self, theta: Theta) -> RunCovariance:
        product, sigma2 = self.covariance.product(theta, self.design.pairs), self.sigma2(theta)
        c, log_prior, regression = theta[_SCALE], np.zeros(1), self.errors.mean.regression
        if self.sampled_terms:
            rows = np.broadcast_to(regression.rows, (len(theta), *regression.rows.shape))
            gls = regression.fit(whiten(self._matrix(theta, 0.0, product), rows)[1])
            c, log_prior = self.coefficients(theta, self._end_of(gls))
        gammas = self.errors.mean.gammas(c)
        sampled = SampledValues(sigma2, c, gammas)
        return RunCovariance(self._matrix(theta, c, product), sampled, log_prior)

    def coefficients(self, theta: Theta, triangle: Array) -> tuple[Array, Array]:
        """ζ's reduced coefficients c, and the log prior of their offsets."""
        errors, s = self.errors, self.sampled_terms
        factor = self._conditional(triangle, self.sigma2(theta))
        c = np.linalg.solve(factor[:, :, :s], (factor[:, :, s] + theta[_SCALE])[..., None])[..., 0]
        log_prior = errors.log_prior(c) - np.log(factor.diagonal(0, 1, 2)).sum(axis=1)
        return c, np.where(np.isnan(triangle[..., s]).any(axis=1), -np.inf, log_prior)

    def through_sampled(self, theta: Theta, slopes: Array) -> Array | float:
        """ζ is ĉ + U⁻¹·offset, and both ĉ and U move with the matrix."""
        offsets, pairs, regression = theta[_SCALE], self.design.pairs, self.errors.mean.regression
        if not (s := offsets.shape[1]):
            return 0.0
        sigma2 = self.sigma2(theta)
        matrices = self._matrix(theta, 0.0)
        result = np.full(matrices.shape, np.nan)
        for k, (offset, slope) in enumerate(zip(offsets, slopes[:, -s:], strict=True)):
            if (chol := cholesky(matrices[k], pairs.n)) is None:
                continue
            gls = regression.fit(solve_rows(chol, regression.rows)[None])
            [factor] = self._conditional(self._end_of(gls), sigma2[k : k + 1])
            u, basis, triangle = factor[:, :s], gls.basis[0, 0, -s:], gls.triangle[0, 0, -s:, -s:]
            misfit = gls.projection[0, 0, -s:] - triangle @ np.linalg.solve(u, factor[:, s])
            white = [*np.linalg.solve(u.T, triangle.T @ basis), gls.residual[0, 0] + misfit @ basis]
            rows = solve_rows(chol, np.array(white), transposed=True) / np.sqrt(sigma2[k])
            cross = np.outer(slope, offset)
            middle = np.triu(cross) + np.diag(1 - cross.diagonal()) / 2
            full = rows[:s].T @ np.column_stack([middle, -slope]) @ rows
            result[k] = (full + full.T)[pairs.indices]
        result[:, pairs.diagonal] /= 2
        return result

    def of_runs(self, rows: Index) -> Self:
        other, mean = super().of_runs(rows), self.errors.mean
        i, j = rows.take(other.design.pairs.indices)
        covariance = self.errors.covariance[self.design.pairs.positions[i, j]]
        mean = replace(mean, regression=mean.regression.at(rows), scale=mean.scale[rows])
        other.errors = replace(self.errors, mean=mean, covariance=covariance)
        return other

    def _matrix(self, theta: Theta, c: Array | float, product: Array | None = None) -> Array:
        """The whole matrix, at ζ's reduced coefficients. Ordinary least squares has c = 0."""
        moved = self.unpack(theta.array.copy())
        moved[_SCALE][:] = c
        return self.whole.matrix(moved, product)

    def _end_of(self, gls: Gls) -> Array:
        s = self.sampled_terms
        return np.dstack([gls.triangle[:, 0, -s:, -s:], gls.projection[:, 0, -s:]])

    def _conditional(self, data: Array, sigma2: Array) -> Array:
        """[U, Uĉ], (B, s, s + 1), for a Gaussian with the mean ĉ and the precision UᵀU."""
        errors, regression = self.errors, self.errors.mean.regression
        s = len(errors.zeta_sd)
        # One least-squares problem holds both the data's and the prior's view of c.
        to_zeta = regression.unmix[0, -s:, -s:] * regression.spread[0]
        centre = errors.mean.gamma_prior[0] if errors.mean.gamma_prior else 0.0
        prior = np.column_stack([to_zeta, centre - errors.mean.zeta(np.zeros((1, s)))[0]])
        prior = np.broadcast_to(prior / errors.zeta_sd[:, None], data.shape)
        data = np.nan_to_num(data) * regression.is_felt[:, None]
        both = np.concatenate([data / np.sqrt(sigma2)[:, None, None], prior], axis=1)
        factor = np.asarray(np.linalg.qr(both, mode="r"))[:, :s]
        return factor * np.sign(factor.diagonal(0, 1, 2))[:, :, None]
