"""Finding where the posterior lies, by Fisher scoring from many draws of the prior.

Each climb takes its own start for the prior's mean. So the ends spread along ridges much as draws
do (randomised maximum likelihood; Oliver, He and Reynolds, 1996), and each has a local covariance.
The steps need no scale, which matters: a noise that is inferred makes a funnel around each match,
whose neck can be a thousandth of the prior.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity

_MOST_STEPS = 30
_LITTLE_GAIN = 0.1  # a climb ends when a step promises less than this
_FIRST_REACH = 1.0  # its first step is at most so long along any axis
_LONGEST_REACH = 2.0
_SHORTEST_REACH = 1e-4
_FIRST_DIFFERENCE = 0.01
_DIFFERENCE = 0.1  # later ones are this share of a standard deviation, to stand clear of rounding
_REDRAWS = 8  # unknowns with few values are drawn again in so many steps, and then stay


@dataclass(frozen=True)
class Ends:
    starts: Array  # (k, dim)
    points: Array
    heights: Array  # the log density there
    covariances: Array  # (k, dim, dim)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Index | Mask) -> "Ends":
        return Ends(*(each[rows] for each in vars(self).values()))

    def __add__(self, other: "Ends") -> "Ends":
        return Ends(
            *map(np.concatenate, zip(*(vars(v).values() for v in (self, other)), strict=True))
        )

    @property
    def log_masses(self) -> Array:
        """Laplace's, which are rough: most ends lie off their mode."""
        return self.heights + np.linalg.slogdet(2 * np.pi * self.covariances)[1] / 2


def climbed(
    density: CalibrationDensity, starts: Array, points: Array, rng: np.random.Generator
) -> Ends:
    """From `points`, which are the `starts` unless an earlier climb got further."""
    starts, x, count = starts.copy(), points.copy(), len(points)
    is_held, unknowns = density.has_few_values, len(density.unknowns.columns)
    likelihood, slope = density.terms(x).log_likelihood, np.zeros_like(x)
    information = np.tile(np.eye(density.dim), (count, 1, 1))
    gaps, reach = np.full(x.shape, _FIRST_DIFFERENCE), np.full(count, _FIRST_REACH)
    live = moved = np.flatnonzero(np.isfinite(likelihood))

    def height(rows: Index, at: Array, log_likelihood: Array) -> Array:
        return log_likelihood - ((at - starts[rows]) ** 2).sum(axis=1) / 2

    for turn in range(_MOST_STEPS):
        if redraws := is_held.any() and turn < _REDRAWS and len(live):
            offered = np.where(is_held, density.disperse(rng, len(live)), x[live])
            found = density.terms(offered).log_likelihood
            taken = found + rng.standard_exponential(len(live)) > likelihood[live]
            x[live[taken]], likelihood[live[taken]] = offered[taken], found[taken]
            starts[:, is_held], moved = x[:, is_held], np.union1d(moved, live[taken])
        if len(moved):
            slope[moved], information[moved] = _scores(density, x[moved], gaps[moved], ~is_held)
            gaps[moved] = _DIFFERENCE / np.sqrt(information[moved].diagonal(0, 1, 2))
        gradient = (slope - (x - starts))[live]
        step = np.linalg.solve(information[live], gradient[..., None])[..., 0]
        going = (np.vecdot(step, gradient) > 2 * _LITTLE_GAIN) & (reach[live] > _SHORTEST_REACH)
        live, step = (live, step) if redraws else (live[going], step[going])
        if not len(live):
            break
        # A size that is far too small asks for a vast step, which must not stall the unknowns'.
        for block in np.split(step, [unknowns], axis=1):
            block *= np.minimum(1, reach[live] / np.abs(block).max(axis=1, initial=1e-12))[:, None]
        offered, length = x[live] + step, np.abs(step).max(axis=1)
        found = density.terms(offered).log_likelihood
        better = height(live, offered, found) > height(live, x[live], likelihood[live])
        reach[live] = np.where(better, np.clip(2 * length, reach[live], _LONGEST_REACH), length / 3)
        moved = live[better]
        x[moved], likelihood[moved] = offered[better], found[better]
    ends = Ends(starts, x, likelihood + density.log_prior(x), np.linalg.inv(information))
    return ends[np.isfinite(ends.heights)]


def _scores(
    density: CalibrationDensity, x: Array, gaps: Array, is_free: Mask
) -> tuple[Array, Array]:
    """The log likelihood's gradient, and Fisher's information with the prior's, by differences."""
    axes = np.vstack([np.zeros(density.dim), np.eye(density.dim)[is_free]])
    terms = density.terms((x[:, None] + axes * gaps[:, None]).reshape(-1, density.dim))
    errors, sd = (v.reshape(len(x), len(axes), -1) for v in (terms.errors, terms.sd))
    of_errors, of_log_sd = changes = np.zeros((2, *x.shape, sd.shape[-1]))
    of_errors[:, is_free] = (errors[:, 1:] - errors[:, :1]) / sd[:, :1]
    of_log_sd[:, is_free] = np.log(sd[:, 1:] / sd[:, :1])
    changes[:] = np.where(np.isfinite(changes), changes, 0) / gaps[..., None]
    z = errors[:, :1] / sd[:, :1]
    slope = np.vecdot(of_log_sd, z * z - terms.counts) - np.vecdot(of_errors, z)
    information = of_errors @ of_errors.mT + 2 * (of_log_sd * terms.counts) @ of_log_sd.mT
    return slope, information * (1 + 1e-10 * np.eye(density.dim)) + np.eye(density.dim)
