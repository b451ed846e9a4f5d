"""What a path does between the places at which it is drawn exactly."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.matching import Lookup

_WAVES = 64
# The frequency is sought among these multiples of the inverse size of the centres' region.
_FREQUENCIES = np.geomspace(0.1, 1e7, 161)


class FourierResidual:
    """For each path and output, a smooth random function with variance one.

    It is a sum of waves. They are so short that, over the centres' region, it varies as freely as
    independent values at the centres and runs there would. So an integral of it is about as
    uncertain as that of a kriging error among so many points.

    At the active inputs `apart` it has independent values instead.
    """

    def __init__(
        self,
        level: FittedLevel,
        centres: Sites,
        apart: Array,
        variates: Variates,
        rng: np.random.Generator,
    ) -> None:
        self._rates = _rates(level)
        spread = centres.points.embedded(self._rates).var(axis=0)
        options = _FREQUENCIES / (np.sqrt(spread.sum()) or 1.0)
        # The mean correlation of two points of a Gaussian cloud is one over these numbers.
        log_places = np.log1p(2 * np.outer(options**2, spread)).sum(axis=1) / 2
        wanted = np.log(len(centres) + _telling_runs(level, centres))
        frequency = np.interp(wanted, log_places, options) if spread.any() else 1.0
        self._frequencies = frequency * rng.standard_normal((_WAVES, len(spread)))
        weights, self._apart = np.split(variates.normal(2 * _WAVES + len(apart)), [2 * _WAVES], -1)
        self._find_apart = Lookup(apart)
        # At one length, the paths do not differ in how much detail they have.
        length = np.linalg.norm(weights, axis=-1, keepdims=True)
        self._weights = np.ascontiguousarray(np.sqrt(2) * weights / np.where(length, length, 1))

    def __call__(self, sites: Sites) -> Array:
        """(paths, p, m)."""
        phases = self._frequencies @ sites.points.embedded(self._rates).T
        flat = self._weights.reshape(-1, 2 * _WAVES) @ np.vstack([np.cos(phases), np.sin(phases)])
        values, row = flat.reshape(*self._weights.shape[:2], -1), self._find_apart(sites.inputs)
        values[..., row >= 0] = self._apart[..., row[row >= 0]]
        return values


def _rates(level: FittedLevel) -> Array:
    """Typical inverse ranges of the likeliest candidate, or ones if it has none."""
    candidates, theta = level.thinned
    candidate = level.model.candidates[k := np.bincount(candidates).argmax()]
    if RANGES not in candidate.places:
        return np.ones(level.model.design.inputs)
    return np.exp(np.median(candidate.unpack(theta[candidates == k])[RANGES], axis=0))


def _telling_runs(level: FittedLevel, centres: Sites) -> float:
    """How many exact runs those among the centres are worth."""
    z, own = level.model.design.runs.z, centres.points.z
    count = ((own.min(axis=0) <= z) & (z <= own.max(axis=0))).all(axis=1).sum()
    if not (noise := level.mixture.noise_variance()).any():
        return float(count)
    # A level that is not nested wants a variance below, though its own part does not depend on it.
    sites = centres.with_certain_below
    spread = level.mixture.conditional(sites, True, False, np.zeros_like(sites.base)).spread
    assert spread is not None
    variance, j = np.median(spread[1].mean(axis=0), axis=1), noise.argmax()
    return float(count * variance[j] / (variance[j] + noise[j]))
