"""log π(φ | y) of one level, in the user's units."""

from typing import Any

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE, SampledVariance
from bayes_arcokrig.posterior.density import Density


class LevelPosterior:
    """One level's posterior in the user's units, from `Cokriging.posterior`.

    Both densities are known up to a constant. They take `(d,)` or `(batch, d)`, with one more
    column when there is a nugget, and a last one for σ² when the runs have a stated noise. They
    give ``-inf`` rather than NaN.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 8)
    >>> model = bac.Cokriging([(x, np.sin(6 * x))], kernel="matern52", nugget=False)
    >>> model.posterior(0).log_prob_phi([[0.5], [-1.0]]) > -np.inf
    array([ True, False])
    """

    def __init__(self, density: Density) -> None:
        self._density, self._geometry = density, density.candidate.design.geometry
        self._has_nugget = NUGGET in density.candidate.places
        self._has_variance = LOG_VARIANCE in density.candidate.places

    @property
    def ndim(self) -> int:
        """The number of columns: one per input, one for a nugget, and one for a sampled σ²."""
        return self._geometry.width + self._has_nugget + self._has_variance

    def log_prob(self, xi: Any) -> Any:
        """The log density in ξ = −log φ, then log η and log σ². It is ready for any sampler."""
        given, rest = self._read(xi)
        values = self._evaluate(self._geometry.to_xi(-given), rest)
        return values if np.ndim(xi) == 2 else float(values[0])

    def log_prob_phi(self, phi: Any) -> Any:
        """The log density in φ, then η and σ²."""
        with np.errstate(all="ignore"):
            log_phi, rest = map(np.log, self._read(phi))
            xi = self._geometry.to_xi(log_phi)
            values = self._evaluate(xi, rest) - self._geometry.log_jacobian(xi, rest)
        values[~np.isfinite(values)] = -np.inf
        return values if np.ndim(phi) == 2 else float(values[0])

    def _evaluate(self, xi: Array, rest: Array) -> Array:
        candidate, blocks = self._density.candidate, {RANGES: xi, NUGGET: rest[:, :1]}
        if isinstance(candidate, SampledVariance):
            blocks[LOG_VARIANCE] = rest[:, -1:] - np.log(candidate.variance)
        return self._density.log_prob(candidate.pack(blocks))

    def _read(self, values: Any) -> list[Array]:
        """The columns of the inputs, and the others."""
        batch = np.atleast_2d(np.asarray(values, dtype=float))
        if batch.ndim > 2 or batch.shape[1] != self.ndim:
            last = ", then the nugget" * self._has_nugget + ", then σ²" * self._has_variance
            raise ValueError(
                f"Expected shape ({self.ndim},) or (batch, {self.ndim}), with one range per "
                f"input{last}, but got {np.shape(values)}."
            )
        return np.split(batch, [self._geometry.width], axis=1)
