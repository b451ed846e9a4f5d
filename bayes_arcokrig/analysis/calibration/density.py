"""The posterior of the unknowns, of the noise, and of the discrepancy's prior.

The emulator's error and the discrepancy itself are integrated out. A point is the normal scores of
those three sets of parameters, in that order.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.algebra.cholesky import of_stack
from bayes_arcokrig.analysis.calibration.code import EmulatorMoments, GaussianEmulator
from bayes_arcokrig.analysis.calibration.departures import Discrepancy, NoiseModel
from bayes_arcokrig.analysis.calibration.measurements import Measurements, OutputCells
from bayes_arcokrig.analysis.calibration.unknowns import Unknowns
from bayes_arcokrig.posterior.solver import CACHE_DOUBLES
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.sampling.target import Target

_LARGEST_SCORE = 30.0


@dataclass(frozen=True)
class LikelihoodFactors:
    """The likelihood as a product of Gaussians: one for each cell's mean given those before it,
    and one for each cell's repeats."""

    errors: Array  # the root of each one's sum of squares, with its sign, (B, k)
    sd: Array
    counts: Array  # how many values each stands for, (k,)

    @property
    def log_likelihood(self) -> Array:
        found = -np.log(self.sd) @ self.counts - ((self.errors / self.sd) ** 2).sum(axis=1) / 2
        return np.where(np.isfinite(found), found, -np.inf)


@dataclass(frozen=True, eq=False)
class CalibrationDensity(Caching, Target):
    unknowns: Unknowns
    measured: Measurements
    noise: NoiseModel
    discrepancy: Discrepancy | None
    code: GaussianEmulator  # of the measured outputs, at least
    region: Callable[[Array], Mask] | None = None  # outside it, the density is zero

    @property
    def dim(self) -> int:
        return len(self.unknowns.columns) + len(self.noise) + len(self.discrepancy or ())

    @property
    def cost(self) -> float:
        return costs.calibration(len(self.measured.cells), len(self.measured.points))

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self.dim))

    def log_prob(self, scores: Array) -> Array:
        found, inside = np.full(len(scores), -np.inf), np.abs(scores).max(axis=1) < _LARGEST_SCORE
        if self.region:
            inside &= self.region(scores)
        if len(own := scores[inside]):
            log_prior = -np.vecdot(own, own) / 2 - self.dim * np.log(2 * np.pi) / 2
            found[inside] = log_prior + self.factors(own).log_likelihood
        return found

    def factors(self, scores: Array) -> LikelihoodFactors:
        parts = [self.factors_given(v, self.moments(v)) for v in self.in_parts(scores)]
        errors, sd = np.hstack([[each.errors, each.sd] for each in parts])
        return LikelihoodFactors(errors, sd, parts[0].counts)

    def factors_given(self, scores: Array, moments: EmulatorMoments) -> LikelihoodFactors:
        measured, n = self.measured, len(self.measured.cells)
        # With the residuals as a last row, the Cholesky factor holds them whitened.
        bordered = np.empty((len(scores), n + 1, n + 1))
        bordered[:, n, n] = LARGEST  # which no sum of squares reaches
        bordered[:, :n, :n], sd = self.scaled_covariance(scores, moments)
        bordered[:, n, :n] = bordered[:, :n, n] = self.residuals(moments) / sd
        factor = of_stack(bordered)
        sd, own = factor.diagonal(0, 1, 2)[:, :n] * sd, measured.counts > 1
        scatter = np.tile(np.sqrt(measured.scatter[own]), (len(scores), 1))
        return LikelihoodFactors(
            np.hstack([factor[:, n, :n] * sd, scatter]),
            np.hstack([sd, np.sqrt(self.noise_variances(scores)[:, own])]),
            np.r_[np.ones(n), measured.counts[own] - 1],
        )

    @cached_property
    def is_discrete(self) -> Mask:
        """Along which parameters the likelihood goes in steps."""
        return np.r_[~self.unknowns.is_continuous, np.zeros(self.dim, dtype=bool)][: self.dim]

    def in_parts(self, scores: Array, further: int = 0) -> list[Array]:
        """Batches whose matrices, which may have some `further` rows, stay in the cache."""
        n, m = len(self.measured.cells), len(self.measured.points)
        numbers = max((n + further) * n, len(self.code.outputs) * m * m)
        step = max(CACHE_DOUBLES // numbers, 1)
        return [scores[k : k + step] for k in range(0, len(scores), step)]

    def split(self, scores: Array) -> list[Array]:
        """The scores of the unknowns, of the noise and of the discrepancy."""
        return np.split(scores, np.cumsum([len(self.unknowns.columns), len(self.noise)]), axis=-1)

    def inputs(self, scores: Array) -> Array:
        return self.unknowns.placed(scores, self.measured.points)

    def moments(self, scores: Array) -> EmulatorMoments:
        return self.code(self.inputs(scores))

    @cached_property
    def cells(self) -> OutputCells:
        """The measured cells, with their outputs counted among those of the `code`."""
        cells = self.measured.cells
        return replace(cells, output=self.code.outputs.searchsorted(cells.output))

    def residuals(self, moments: EmulatorMoments) -> Array:
        return self.measured.means - moments.at(self.cells)

    def noise_variances(self, scores: Array) -> Array:
        """The variance of a measurement with a weight of one, (B, cells)."""
        return self.noise.variances(self.split(scores)[1])

    def discrepancy_covariance(self, scores: Array, values: Array) -> Array:
        """The prior covariance between the cells, where the code has those `values`."""
        assert self.discrepancy
        own, points, cells = self.split(scores)[2], self.measured.points, self.measured.cells
        return self.discrepancy.covariance(own, points, cells, values, cells, values)

    def scaled_covariance(self, scores: Array, moments: EmulatorMoments) -> tuple[Array, Array]:
        """The correlation of the cells' means and their sds, which may differ by many decades."""
        measured, own = self.measured, np.arange(len(self.cells))
        covariance = moments.covariance(self.cells, self.cells)
        if self.discrepancy:
            covariance += self.discrepancy_covariance(scores, moments.at(self.cells))
        noise = np.sqrt(self.noise_variances(scores) / measured.totals)
        if measured.correlation is None:
            covariance[:, own, own] += noise**2
        else:
            covariance += measured.correlation * noise[:, :, None] * noise[:, None]
        sd = np.sqrt(covariance[:, own, own])
        covariance /= sd[..., None]
        covariance /= sd[:, None]
        return covariance, sd
