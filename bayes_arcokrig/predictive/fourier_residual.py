"""What a path does between the centres at which it is drawn exactly."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.level_prediction import LevelPrediction
from bayes_arcokrig.runs.matching import RowLookup

_WAVES = 64
# The frequency is sought among these multiples of the inverse size of the centres' region.
_FREQUENCIES = np.geomspace(0.1, 1e7, 161)


class FourierResidual:
    """For each path and output, a sum of random Fourier features with variance one.

    Over the centres' region, it has as many effective degrees of freedom as there are centres and
    runs. So an integral of it is about as uncertain as that of a kriging error among those points.
    """

    def __init__(self, exact: LevelPrediction, count: int, variates: Variates) -> None:
        """The first `count` of the `exact` points are the centres. At the others it has
        independent values, so that no other point shares their roughness."""
        centres, apart = exact.sites.points[:count], exact.sites.inputs[count:]
        self._rates = _typical_rates(exact.level)
        spread = centres.embedded(self._rates).var(axis=0)
        options = _FREQUENCIES / (np.sqrt(spread.sum()) or 1.0)
        # The mean correlation of two points of a Gaussian cloud is one over these numbers.
        log_dof = np.log1p(2 * np.outer(options**2, spread)).sum(axis=1) / 2
        wanted = np.log(count + _runs_among(exact.level.model.design.runs, centres))
        frequency = np.interp(wanted, log_dof, options) if spread.any() else 1.0
        directions = variates.generator("frequencies").standard_normal((_WAVES, len(spread)))
        self._frequencies, weights = frequency * directions, variates.normal("waves", 2 * _WAVES)
        self._find_apart, self._apart = RowLookup(apart), variates.normal("apart", len(apart))
        # With weights of one length, the paths do not differ in their amplitude.
        length = np.linalg.norm(weights, axis=-1, keepdims=True)
        self._weights = np.ascontiguousarray(np.sqrt(2) * weights / np.where(length, length, 1))

    def __call__(self, sites: Sites) -> Array:
        """(paths, p, m)."""
        phases = self._frequencies @ sites.points.embedded(self._rates).T
        flat = self._weights.reshape(-1, 2 * _WAVES) @ np.vstack([np.cos(phases), np.sin(phases)])
        values, row = flat.reshape(*self._weights.shape[:2], -1), self._find_apart(sites.inputs)
        values[..., row >= 0] = self._apart[..., row[row >= 0]]
        return values


def _typical_rates(level: FittedLevel) -> Array:
    """The median inverse ranges of the likeliest candidate, or ones if it has none."""
    candidates, theta = level.thinned
    candidate = level.model.candidates[k := np.bincount(candidates).argmax()]
    if RANGES not in candidate.places:
        return np.ones(level.model.design.inputs)
    return np.exp(np.median(candidate.unpack(theta[candidates == k])[RANGES], axis=0))


def _runs_among(runs: Points, centres: Points) -> int:
    """The number of runs within the centres' box."""
    is_inside = (centres.z.min(axis=0) <= runs.z) & (runs.z <= centres.z.max(axis=0))
    return int(is_inside.all(axis=1).sum())
