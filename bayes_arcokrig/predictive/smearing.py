"""The mean of a noisy level's runs, where the level is modelled on a curved scale.

Noise with mean zero on that scale has another mean in the user's units: on a log scale the smooth
response is the runs' geometric mean, which is 44% low for exponential waiting times. So the
response is moved on the scale by κ v(x)ᵅ b, where v is the noise's variance there and b the
curvature of the way back. Normal noise would give κ = ½ and α = 1. Here κ is whatever makes the
runs' residuals average to zero in the user's units, as in Duan's smearing estimate, and α whatever
leaves them no trend in v. So the noise may have any shape, even a tail toward zero that swells v
and leaves the mean alone. Where a few large runs make up much of the mean, the runs tell less
of it than of their mean on the scale, and κ has an error that makes up the difference.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.predictive.mixture import GPMixture
from bayes_arcokrig.runs.scale import Scale

_MOST_RUNS = 4000  # κ and α are found from this many
_LARGEST_MOVE = 10.0  # on the scale, at the noisiest run


@dataclass(frozen=True, eq=False)
class Smearing(Caching):
    mixture: GPMixture
    mean: Callable[[Array], Array]  # the level's on the scale, (p, m) at points (m, d)

    def __call__(self, x: Array) -> Array:
        """What to add to the mean on the scale, (p, m)."""
        return self.with_error(x)[0]

    def with_error(self, x: Array) -> Array:
        """That, and how far one sd of κ moves it: (2, p, m). All points share the one error."""
        return self.at_mean(x, self.mean(x))

    def at_mean(self, x: Array, mean: Array) -> Array:
        """`with_error`, where the level's mean is at hand."""
        curvatures = map(Scale.curvature, self.mixture.model.level.scales, mean)
        shape = self._variance(x) ** self._estimates[:, [2]] * np.stack([*curvatures])
        return self._estimates.T[:2, :, None] * shape

    def _variance(self, x: Array) -> Array:
        """The noise's variance v on the scale, (p, m)."""
        model, total = self.mixture.model, np.zeros((len(self.mixture.model.powers), len(x)))
        points = model.points(model.level.as_seen(x), total)
        for part in self.mixture.in_parts(max(total.size, 1)):
            total += part.noise_variance(points).sum(axis=0)
        return total / self.mixture.size

    @cached_property
    def _estimates(self) -> Array:
        """κ, its sd, and α: (p, 3)."""
        level = self.mixture.model.level
        rows = evenly(min(_MOST_RUNS, len(level.x)), len(level.x))
        x, runs = level.x[rows], level.y[rows].T
        return np.array([*map(_estimate, level.scales, runs, self.mean(x), self._variance(x))])


def _estimate(scale: Scale, runs: Array, z: Array, variance: Array) -> tuple[float, ...]:
    """κ, its sd and α for one output, from its runs and their smooth means on the scale."""
    residuals, curvature = runs - z, scale.curvature(z)
    if not (curvature.any() and residuals.any() and variance.all()):
        return 0.0, 0.0, 0.0
    # The mean has followed its runs a little, which leaves the residuals smaller than the noise.
    residuals *= max(np.sqrt(variance.sum() / (residuals @ residuals)), 1)
    y, weights = scale.inverse(z + residuals), np.sign(curvature) / scale.slope(z)
    relative = variance / variance.max()

    def excess(move: float, alpha: float) -> Array:
        return weights * (y - scale.inverse(z + move * relative**alpha * curvature))

    def best_move(alpha: float) -> float:
        return _root(lambda move: excess(move, alpha).sum(), _LARGEST_MOVE)

    alpha = _root(lambda alpha: excess(best_move(alpha), alpha) @ np.log(relative), 1)
    move, shape, unit = best_move(alpha), relative**alpha * curvature, variance.max() ** alpha
    # The sandwich variance of the estimate, less the part that the response's own error holds.
    rates = scale.slope(z + move * shape) * np.abs(weights)
    scatter = (excess(move, alpha) ** 2 - (rates * residuals) ** 2).sum()
    return move / unit, np.sqrt(max(scatter, 0)) / (rates @ np.abs(shape)) / unit, alpha


def _root(falling: Callable[[float], float], end: float) -> float:
    """The root of a function between zero and an `end`, or the nearer of those if it has none
    there."""
    if falling(0) <= 0:
        return 0.0
    return end if falling(end) >= 0 else float(brentq(falling, 0, end, xtol=1e-9))
