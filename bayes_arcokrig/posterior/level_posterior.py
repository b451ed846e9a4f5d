"""log π(θ | y) of one candidate of one level, in the user's units."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.errors import ConvergenceWarning, warn
from bayes_arcokrig.posterior.columns import ThetaColumns
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Settings, sample_level


class LevelPosterior:
    """The posterior of one candidate of one level, from `Fit.posterior` or `Cokriging.posterior`.

    Both densities are known up to a constant. They take `(ndim,)` or `(batch, ndim)`, with the
    columns of `names`, and give ``-inf`` rather than NaN.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> x = np.linspace(0, 1, 8)
    >>> posterior = bac.fit([(x, np.sin(6 * x))], seed=0).posterior(0, "matern52+nugget")
    >>> posterior.names
    ['xi[x0]', 'log_nugget']
    >>> posterior.log_prob_phi([[0.5, 1e-6], [-1.0, 1e-6]]) > -np.inf
    array([ True, False])
    """

    def __init__(
        self,
        model: LevelModel,
        candidate: int,
        *,
        every_input: bool,
        theta: Array | None = None,
        seed: int = 0,
    ) -> None:
        self._model, self._target = model, model.density(candidate)
        self._density = self._target.exact() or self._target
        self._columns = ThetaColumns(self._density.candidate, every_input=every_input)
        self._theta, self._seed = theta, seed

    @property
    def candidate(self) -> str:
        """Its name, as in `Fit.weights`."""
        return self._density.candidate.name

    @property
    def names(self) -> list[str]:
        """The columns: `xi[input]`, which is −log φ, then `log_nugget`, then an extension's own.

        `log_sigma2` follows where the runs have a stated noise, or the level below is uncertain at
        them. In that case `scale_offset` is γ's distance from its estimate, in standard deviations.
        """
        return self._columns.names(self._model.inputs.names)

    @property
    def ndim(self) -> int:
        """The number of columns."""
        return len(self._columns)

    @property
    def draws(self) -> Array:
        """Draws of it, `(k, ndim)`. They are the fit's own, or new ones if it has hardly any."""
        return self._columns.from_theta(self._sampled if self._theta is None else self._theta)

    def log_prob(self, xi: Any) -> Any:
        """The log density in the columns of `names`. It is ready for any sampler."""
        values = self._density.log_prob(self._columns.to_theta(self._read(xi)))
        return values if np.ndim(xi) == 2 else float(values[0])

    def log_prob_phi(self, phi: Any) -> Any:
        """The log density with φ, η and σ² in the places of ξ, log η and log σ²."""
        xi, log_jacobian = self._columns.from_phi(self._read(phi))
        with np.errstate(invalid="ignore"):
            values = self.log_prob(xi) + log_jacobian
        values[~np.isfinite(values)] = -np.inf
        return values if np.ndim(phi) == 2 else float(values[0])

    def to_phi(self, xi: Any) -> Array:
        """Draws in the columns of `names`, as `log_prob_phi` and `condition` take them."""
        return self._columns.to_phi(self._read(xi)).reshape(np.shape(xi))

    def __repr__(self) -> str:
        return (
            f"<Posterior of {self.candidate!r} at level {self._model.level.name!r}: {self.names}>"
        )

    def _read(self, values: Any) -> Array:
        if isinstance(values, pd.Series | pd.DataFrame) and set(values.axes[-1]) == set(self.names):
            values = values[self.names]
        batch = np.atleast_2d(np.asarray(values, dtype=float))
        if batch.ndim > 2 or batch.shape[1] != self.ndim:
            raise ValueError(
                f"Expected shape ({self.ndim},) or (batch, {self.ndim}), with the columns "
                f"{self.names}, but got {np.shape(values)}."
            )
        return batch

    @cached_property
    def _sampled(self) -> Array:
        model, place = self._model, f"{self._model.level.label}, {self.candidate}"
        if not model.prior.can_be_sampled:
            raise ValueError(
                f"{place}: the posterior under the {model.prior.name} prior is improper, so it has "
                "no draws. Use a proper prior, such as the default."
            )
        plan = sample_level([self._target], Settings(), np.random.SeedSequence(self._seed))
        if not (chains := execute(plan, threads=not model.options.has_own_code)):
            raise ValueError(f"{place}: its density is zero wherever it was tried. Take another.")
        if chains.verdict and not chains.verdict.converged:
            warn(
                f"{place}: its draws did not converge. Use them only as starts.", ConvergenceWarning
            )
        return chains.flat[1]
