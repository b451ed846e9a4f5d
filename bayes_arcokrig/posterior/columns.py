"""A candidate's θ as the user sees it: columns with names, in the user's units."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE, SampledVariance

_LOGGED = {NUGGET: "log_nugget", LOG_VARIANCE: "log_sigma2"}


@dataclass(frozen=True, eq=False)
class ThetaColumns:
    """ξ = −log φ for some inputs, then any log η, and then the rest of θ in its own order."""

    candidate: Candidate
    inputs: Index  # those with a column, which must include all that the candidate reads

    @classmethod
    def of(cls, candidate: Candidate, *, every_input: bool) -> "ThetaColumns":
        geometry = candidate.design.geometry
        inputs = np.arange(geometry.width) if every_input else geometry.columns
        return cls(candidate, inputs if RANGES in candidate.places else inputs[:0])

    def __len__(self) -> int:
        return len(self.inputs) + len(self._rest)

    def names(self, inputs: tuple[str, ...]) -> list[str]:
        rest = (self.candidate.names[j] for j in self._rest)
        return [f"xi[{inputs[i]}]" for i in self.inputs] + [_LOGGED.get(v, v) for v in rest]

    def to_theta(self, values: Array) -> Array:
        theta = np.empty((len(values), self.candidate.dim))
        theta[:, self._in_theta] = values[:, self._read] + self._offsets
        return theta

    def from_theta(self, theta: Array) -> Array:
        """The ξ of an input that the candidate ignores is zero."""
        values = np.zeros((len(theta), len(self)))
        values[:, self._read] = theta[:, self._in_theta] - self._offsets
        return values

    def from_phi(self, given: Array) -> tuple[Array, Array]:
        """From columns with φ, η and σ² in the places of ξ, log η and log σ². With them comes the
        log of the factor that takes a density to those."""
        with np.errstate(all="ignore"):
            values = np.where(self.is_logged, np.log(given), given)
            log_jacobian = -values[:, self._read[self.is_logged[self._read]]].sum(axis=1)
        values[:, : len(self.inputs)] *= -1
        return values, log_jacobian

    def to_phi(self, values: Array) -> Array:
        signs = np.where(np.arange(len(self)) < len(self.inputs), -1, 1)
        return np.where(self.is_logged, np.exp(signs * values * self.is_logged), values)

    @property
    def is_logged(self) -> Mask:
        rest = [self.candidate.names[j] in _LOGGED for j in self._rest]
        return np.array([True] * len(self.inputs) + rest, dtype=bool)

    def _block(self, name: str) -> Index:
        return np.arange(self.candidate.dim)[self.candidate.places.get(name, slice(0))]

    @property
    def _rest(self) -> Index:
        """Where the columns after the inputs' lie in θ."""
        first = np.r_[self._block(RANGES), self._block(NUGGET)]
        return np.r_[self._block(NUGGET), np.setdiff1d(np.arange(self.candidate.dim), first)]

    @property
    def _in_theta(self) -> Index:
        return np.r_[self._block(RANGES), self._rest]

    @property
    def _read(self) -> Index:
        """The columns that stand for those of `_in_theta`."""
        own = np.flatnonzero(np.isin(self.inputs, self.candidate.design.geometry.columns))
        return np.r_[own, len(self.inputs) : len(self)]

    @property
    def _offsets(self) -> Array:
        offsets, candidate = np.zeros(self.candidate.dim), self.candidate
        if RANGES in candidate.places:
            offsets[self._block(RANGES)] = np.log(candidate.design.geometry.unit)
        if isinstance(candidate, SampledVariance):
            offsets[self._block(LOG_VARIANCE)] = -np.log(candidate.variance)
        return offsets[self._in_theta]
