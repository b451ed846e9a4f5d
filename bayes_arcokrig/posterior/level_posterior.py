"""log π(φ | y) of one level, in the user's units."""

from typing import Any

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.posterior.density import Density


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
        self._density, self._geometry = density, density.covariance.design.geometry
        self._has_nugget = NUGGET in density.covariance.places

    @property
    def ndim(self) -> int:
        """The number of columns: one per input, and one for a nugget."""
        return self._geometry.width + self._has_nugget

    def log_prob(self, xi: Any) -> Any:
        """The log density in ξ = −log φ, followed by log η. It is ready for any sampler."""
        given, log_nugget = self._read(xi)
        values = self._evaluate(self._geometry.to_xi(-given), log_nugget)
        return values if np.ndim(xi) == 2 else float(values[0])

    def log_prob_phi(self, phi: Any) -> Any:
        """The log density in φ, followed by η."""
        with np.errstate(all="ignore"):
            log_phi, log_nugget = map(np.log, self._read(phi))
            xi = self._geometry.to_xi(log_phi)
            values = self._evaluate(xi, log_nugget) - self._geometry.log_jacobian(xi, log_nugget)
        values[~np.isfinite(values)] = -np.inf
        return values if np.ndim(phi) == 2 else float(values[0])

    def _evaluate(self, xi: Array, log_nugget: Array) -> Array:
        theta = self._density.covariance.pack({RANGES: xi, NUGGET: log_nugget})
        return self._density.log_prob(theta)

    def _read(self, values: Any) -> list[Array]:
        """The columns of the inputs, and that of the nugget if there is one."""
        batch = np.atleast_2d(np.asarray(values, dtype=float))
        if batch.ndim > 2 or batch.shape[1] != self.ndim:
            last = ", then the nugget" if self._has_nugget else ""
            raise ValueError(
                f"Expected shape ({self.ndim},) or (batch, {self.ndim}), with one range per "
                f"input{last}, but got {np.shape(values)}."
            )
        return np.split(batch, [self._geometry.width], axis=1)
