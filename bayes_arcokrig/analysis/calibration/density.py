"""The posterior of the unknowns, of the noise, and of the discrepancy's prior.

The emulator's error and the discrepancy itself are integrated out. A point is the normal scores of
those three sets of parameters, in that order.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.algebra.cholesky import of_stack
from bayes_arcokrig.analysis.calibration.code import Code, Response
from bayes_arcokrig.analysis.calibration.departures import Discrepancy, Noise
from bayes_arcokrig.analysis.calibration.measurements import Cells, Measurements
from bayes_arcokrig.analysis.calibration.unknowns import Unknowns
from bayes_arcokrig.sampling.target import Target

_NUMBERS_AT_ONCE = 2**18
_FARTHEST = 30.0  # of a score
_CORNER = 1e300  # of a bordered matrix, which no sum of squares reaches


@dataclass(frozen=True)
class Terms:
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
class Tilt:
    """What a lighter emulator's log likelihood lacks, as far as that is linear in the unknowns."""

    centre: Array
    slopes: Array
    mean: float
    ends: tuple[float, float]  # it is never taken beyond what was seen

    @classmethod
    def fitted(cls, scores: Array, errors: Array) -> tuple["Tilt", float]:
        """With the sd of the errors that it leaves."""
        centre, errors = scores.mean(axis=0), np.nan_to_num(errors).clip(-1e100, 1e100)
        slopes = np.linalg.lstsq(scores - centre, errors - errors.mean())[0]
        tilt = cls(centre, slopes, errors.mean(), (errors.min(), errors.max()))
        return tilt, (errors - tilt(scores)).std(ddof=min(1 + len(centre), len(errors) - 1))

    def __call__(self, scores: Array) -> Array:
        return np.clip(self.mean + (scores - self.centre) @ self.slopes, *self.ends)


@dataclass(frozen=True, eq=False)
class CalibrationDensity(Caching, Target):
    unknowns: Unknowns
    measured: Measurements
    noise: Noise
    discrepancy: Discrepancy | None
    code: Code  # of the measured outputs, at least
    tilt: Tilt | None = None

    @property
    def dim(self) -> int:
        return len(self.unknowns.columns) + len(self.noise) + len(self.discrepancy or ())

    @property
    def cost(self) -> float:
        return costs.calibration(len(self.measured.cells), len(self.measured.points))

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return rng.standard_normal((count, self.dim))

    def log_prior(self, scores: Array) -> Array:
        return -np.vecdot(scores, scores) / 2 - self.dim * np.log(2 * np.pi) / 2

    def log_prob(self, scores: Array) -> Array:
        found, inside = np.full(len(scores), -np.inf), np.abs(scores).max(axis=1) < _FARTHEST
        if inside.any():
            found[inside] = self.terms(scores[inside]).log_likelihood
        if self.tilt:
            found[inside] += self.tilt(self.split(scores[inside])[0])
        return found + np.where(inside, self.log_prior(scores), 0)

    def terms(self, scores: Array) -> Terms:
        parts = [self.terms_given(v, self.response(v)) for v in self.in_parts(scores)]
        errors, sd = np.hstack([[each.errors, each.sd] for each in parts])
        return Terms(errors, sd, parts[0].counts)

    def terms_given(self, scores: Array, response: Response) -> Terms:
        measured, n = self.measured, len(self.measured.cells)
        # With the residuals as a last row, the factor holds them whitened.
        bordered = np.empty((len(scores), n + 1, n + 1))
        bordered[:, n, n] = _CORNER
        bordered[:, :n, :n], sd = self.scaled_covariance(scores, response)
        bordered[:, n, :n] = bordered[:, :n, n] = self.residuals(response) / sd
        factor = of_stack(bordered)
        sd, own = factor.diagonal(0, 1, 2)[:, :n] * sd, measured.counts > 1
        scatter = np.tile(np.sqrt(measured.scatter[own]), (len(scores), 1))
        return Terms(
            np.hstack([factor[:, n, :n] * sd, scatter]),
            np.hstack([sd, np.sqrt(self.noise_variances(scores)[:, own])]),
            np.r_[np.ones(n), measured.counts[own] - 1],
        )

    @cached_property
    def has_few_values(self) -> Mask:
        """By parameter. Along such a one, the likelihood goes in steps."""
        return np.r_[~self.unknowns.is_continuous, np.zeros(self.dim, dtype=bool)][: self.dim]

    def in_parts(self, scores: Array, further: int = 0) -> list[Array]:
        """Few enough for their matrices, which may have some `further` rows, to be small."""
        n, m = len(self.measured.cells), len(self.measured.points)
        numbers = max((n + further) * n, len(self.code.outputs) * m * m)
        step = max(_NUMBERS_AT_ONCE // numbers, 1)
        return [scores[k : k + step] for k in range(0, len(scores), step)]

    def split(self, scores: Array) -> list[Array]:
        """Those of the unknowns, of the noise and of the discrepancy."""
        return np.split(scores, np.cumsum([len(self.unknowns.columns), len(self.noise)]), axis=-1)

    def inputs(self, scores: Array) -> Array:
        return self.unknowns.placed(self.split(scores)[0], self.measured.points)

    def response(self, scores: Array) -> Response:
        return self.code(self.inputs(scores))

    @cached_property
    def cells(self) -> Cells:
        """The measured ones, with their outputs counted among those of the `code`."""
        cells = self.measured.cells
        return replace(cells, output=self.code.outputs.searchsorted(cells.output))

    def residuals(self, response: Response) -> Array:
        return self.measured.means - response.at(self.cells)

    def noise_variances(self, scores: Array) -> Array:
        """Of a measurement with a weight of one, in each cell."""
        return self.noise.variances(self.split(scores)[1])

    def discrepancy_covariance(self, scores: Array, values: Array) -> Array:
        """Between the cells, where the code has those values."""
        assert self.discrepancy
        own, points, cells = self.split(scores)[2], self.measured.points, self.measured.cells
        return self.discrepancy.covariance(own, points, cells, values, cells, values)

    def scaled_covariance(self, scores: Array, response: Response) -> tuple[Array, Array]:
        """Of the cells' means, as a correlation and their sd. Outputs may be of any sizes."""
        measured, own = self.measured, np.arange(len(self.cells))
        covariance = response.covariance(self.cells, self.cells)
        if self.discrepancy:
            covariance += self.discrepancy_covariance(scores, response.at(self.cells))
        noise = np.sqrt(self.noise_variances(scores) / measured.totals)
        if measured.correlation is None:
            covariance[:, own, own] += noise**2
        else:
            covariance += measured.correlation * noise[:, :, None] * noise[:, None]
        sd = np.sqrt(covariance[:, own, own])
        covariance /= sd[..., None]
        covariance /= sd[:, None]
        return covariance, sd
