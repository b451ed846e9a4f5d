"""log π(φ_t | y) for one level."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.gls import Pairs, least_squares, whiten
from bayes_arcokrig.information import ObjectiveDensity
from bayes_arcokrig.latent import Latent
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.options import Candidate
from bayes_arcokrig.priors import Geometry, JointlyRobust, Objective, Prior
from bayes_arcokrig.regression import Regression, reduce

# Beyond |θ| = 100 the density is taken to be zero, which keeps every power of a range finite.
_EDGE = 100.0
# Above this many runs, modes are first sought on a subset.
_MANY_RUNS = 200


@dataclass(frozen=True, eq=False)
class Density(Caching):
    """The posterior of one candidate in θ: ξ for the standardised inputs, then log η if there is
    a nugget, then the extra parameters of a latent level.

    The candidates of one level share its missing constant, so their integrals compare. It holds
    arrays, and none of the user's basis functions, so it can be sent to another process.
    """

    candidate: Candidate
    prior: Prior
    geometry: Geometry
    pairs: Pairs
    regression: Regression
    powers: Array
    latent: Latent | None

    @classmethod
    def of(cls, model: LevelModel, candidate: Candidate) -> "Density":
        parts = model.geometry, model.pairs, model.regression, model.powers, model.latent
        return cls(candidate, model.prior, *parts)

    @property
    def ranges(self) -> int:
        return len(self.geometry.columns)

    @property
    def dim(self) -> int:
        return self.ranges + self.candidate.nugget + (self.latent.dim if self.latent else 0)

    @property
    def names(self) -> tuple[str, ...]:
        names = [f"range {i}" for i in range(self.ranges)]
        if self.candidate.nugget:
            names.append("nugget")
        return (*names, *(f"extra {k}" for k in range(self.dim - len(names))))

    @property
    def cost(self) -> float:
        """Roughly the microseconds of one evaluation. It scales the effort of a search."""
        n, d = self.pairs.n, self.ranges
        cholesky = n**3 / 9e4 + n**2 / 1e3
        factor = 2 + 3 * d if isinstance(self.prior, Objective) else 1
        return 2 + factor * cholesky + n**2 * d / 8e3 + 60 * isinstance(self.prior, Objective)

    def split(self, theta: Array) -> tuple[Array, Array, Array]:
        """The inverse ranges (B, d), the nuggets (B,) and the extra parameters."""
        d, has_nugget = self.ranges, self.candidate.nugget
        nugget = np.exp(theta[:, d]) if has_nugget else np.zeros(len(theta))
        return np.exp(theta[:, :d]), nugget, theta[:, d + has_nugget :]

    def log_prob(self, theta: Array) -> Array:
        """The log density of each row of θ: finite or -inf."""
        result = np.full(len(theta), -np.inf)
        inside = np.flatnonzero(np.abs(theta).max(axis=1) < _EDGE)
        with np.errstate(all="ignore"):
            for k in range(0, len(inside), self.pairs.batch):
                rows = inside[k : k + self.pairs.batch]
                result[rows] = self._evaluate(theta[rows])
            if len(inside) and not isinstance(self.prior, Objective):
                own = theta[inside, : self.ranges + self.candidate.nugget]
                result[inside] += self.prior._log_density(own, self.geometry)
        return np.where(np.isfinite(result), result, -np.inf)

    def _evaluate(self, theta: Array) -> Array:
        rate, nugget, extra = self.split(theta)
        if isinstance(self.prior, Objective):
            return self._objective(rate, nugget if self.candidate.nugget else None)
        regression, n = self.regression, self.pairs.n
        packed = self.pairs.correlation(self.candidate.kernel, rate, nugget)
        if self.latent:
            sigma2, c, log_prior = self.latent.unpack(packed, extra)
            half_log_det, white = whiten(self.latent.widen(packed, sigma2, c), self.latent.rows(c))
            gls = least_squares(white)
            fit = (n - len(regression.trend)) * np.log(sigma2) + gls.s2 / sigma2
            return log_prior - half_log_det - gls.half_log_det - fit / 2
        half_log_det, white = whiten(packed, regression.rows[None].repeat(len(theta), axis=0))
        gls = regression.fit(white)
        fit = (n - regression.q) * np.log(gls.s2 + (self.powers == 0))
        return -(half_log_det[:, None] + gls.half_log_det + fit / 2) @ self.powers

    @cached_property
    def _objective(self) -> ObjectiveDensity:
        assert isinstance(self.prior, Objective)
        return ObjectiveDensity(self.pairs, self.regression, self.candidate.kernel, self.prior)

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Points spread over every plausible θ, from ranges of one spacing to hundreds of boxes."""
        d = self.ranges
        common = rng.uniform(-7, 1 + np.log(self.pairs.n) / d, (count, 1))
        own = rng.uniform(0, 3, (count, 1)) * rng.standard_normal((count, d))
        columns = [common + own - own.max(axis=1, keepdims=True) - np.log(self.geometry.extent)]
        if self.candidate.nugget:
            columns.append(-26 * rng.random((count, 1)) ** 2)
        if self.latent:
            columns.append(self.latent.disperse(rng, count))
        return np.hstack(columns)

    def stand_in(self) -> "Density | None":
        """The same likelihood under a far cheaper prior, if this one's is costly."""
        return replace(self, prior=JointlyRobust()) if isinstance(self.prior, Objective) else None

    def rough(self) -> "Density | None":
        """A far cheaper density whose modes lie near this one's, where that is worth having."""
        if self.pairs.n <= _MANY_RUNS or self.latent or len(self.powers) > 1:
            return None
        rows = self.regression.rows[:, ::2].T
        try:
            regression = reduce("", rows[:, :-1], rows[:, :0], rows[:, -1:], rows[:, -1:])
        except DataError:
            return None
        return replace(self, pairs=Pairs(self.pairs.z[::2]), regression=regression)


class LevelPosterior:
    """One level's posterior in the user's units, from `Cokriging.posterior`.

    Both densities are known up to a constant. They take `(d,)` or `(batch, d)`, with one more
    column when there is a nugget, and give ``-inf`` rather than NaN.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 8)
    >>> model = bac.Cokriging([(x, np.sin(6 * x))], kernel="matern52", nugget=False)
    >>> model.posterior(0).log_prob_phi([[0.5], [-1.0]]) > -np.inf
    array([ True, False])
    """

    def __init__(self, density: Density) -> None:
        self._density = density

    @property
    def ndim(self) -> int:
        """The number of columns: one per input, and one for a nugget."""
        return self._density.geometry.width + self._density.candidate.nugget

    def log_prob(self, xi: Any) -> Any:
        """The log density in ξ = −log φ, followed by log η. It is ready for any sampler."""
        values = self._density.log_prob(self._density.geometry.to_theta(self._batch(xi)))
        return values if np.ndim(xi) == 2 else float(values[0])

    def log_prob_phi(self, phi: Any) -> Any:
        """The log density in φ, followed by η."""
        geometry = self._density.geometry
        with np.errstate(all="ignore"):
            xi = np.log(self._batch(phi))
            xi[:, : geometry.width] *= -1
            theta = geometry.to_theta(xi)
            values = self._density.log_prob(theta) - geometry.log_jacobian(theta)
        values[~np.isfinite(values)] = -np.inf
        return values if np.ndim(phi) == 2 else float(values[0])

    def _batch(self, values: Any) -> Array:
        batch = np.atleast_2d(np.asarray(values, dtype=float))
        if batch.ndim > 2 or batch.shape[1] != self.ndim:
            last = ", then the nugget" * self._density.candidate.nugget
            raise ValueError(
                f"Expected shape ({self.ndim},) or (batch, {self.ndim}), with one range per "
                f"input{last}, but got {np.shape(values)}."
            )
        return batch
