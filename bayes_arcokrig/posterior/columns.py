"""A candidate's θ as the user sees it: columns with names, in the user's units."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE, SampledVariance

_LOGGED = {NUGGET: "log_nugget", LOG_VARIANCE: "log_sigma2"}


class ThetaColumns:
    """ξ = −log φ for some inputs, then any log η, and then the rest of θ in its own order. With
    `every_input`, those that the candidate ignores have a column too."""

    def __init__(self, candidate: Candidate, *, every_input: bool) -> None:
        geometry, every = candidate.design.geometry, np.arange(candidate.dim)
        ranges, nugget = (every[candidate.places.get(v, slice(0))] for v in (RANGES, NUGGET))
        read = geometry.columns[: len(ranges)]
        self._inputs = np.arange(geometry.width) if every_input and len(ranges) else read
        rest = np.r_[nugget, np.setdiff1d(every, np.r_[ranges, nugget])]
        self._rest = [candidate.names[j] for j in rest]
        # The power to which each column's exponential is raised for φ, η or σ², and else zero.
        self._powers = np.array([-1] * len(self._inputs) + [v in _LOGGED for v in self._rest])
        # θ is the columns at these positions, plus these offsets.
        self._positions, self._offsets = np.empty_like(every), np.zeros(candidate.dim)
        self._positions[ranges] = np.searchsorted(self._inputs, read)
        self._positions[rest] = range(len(self._inputs), len(self))
        self._offsets[ranges] = np.log(geometry.unit[: len(ranges)])
        if isinstance(candidate, SampledVariance):
            self._offsets[candidate.places[LOG_VARIANCE]] = -np.log(candidate.variance)

    def __len__(self) -> int:
        return len(self._powers)

    def names(self, inputs: tuple[str, ...]) -> list[str]:
        return [f"xi[{inputs[i]}]" for i in self._inputs] + [_LOGGED.get(v, v) for v in self._rest]

    def to_theta(self, values: Array) -> Array:
        return values.take(self._positions, axis=1) + self._offsets

    def from_theta(self, theta: Array) -> Array:
        """The ξ of an input that the candidate ignores is zero."""
        values = np.zeros((len(theta), len(self)))
        values[:, self._positions] = theta[:, : len(self._offsets)] - self._offsets
        return values

    def from_phi(self, given: Array) -> tuple[Array, Array]:
        """From columns with φ, η and σ² in the places of ξ, log η and log σ². It also returns the
        log Jacobian that takes a density to those."""
        with np.errstate(all="ignore"):
            logs = np.where(self._powers, np.log(given), 0)
            log_jacobian = -logs[:, self._positions].sum(axis=1)
        return np.where(self._powers, self._powers * logs, given), log_jacobian

    def to_phi(self, values: Array) -> Array:
        return np.where(self._powers, np.exp(self._powers * values), values)
