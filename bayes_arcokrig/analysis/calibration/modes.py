"""Finding where the posterior lies, and cutting it along its valleys.

Fisher scoring starts from many draws of the prior, and each ascent takes its own start for the
prior's mean. So the ends spread along ridges much as draws do (randomised maximum likelihood;
Oliver, He and Reynolds, 1996), and each has a local covariance. Fisher's steps need no scale, which
matters: an inferred noise makes a funnel around each match, whose neck can be a thousandth of the
prior.

The sampler treats the regions between valleys as it does a level's candidates: each has chains of
its own, and a weight from its integral. No walker has to cross a valley.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.sampling.optimiser import NEGLIGIBLE_NATS, Maxima, maximise
from bayes_arcokrig.sampling.proposal import Proposal

_STARTS = 24
_STARTS_PER_STRAY = 8  # further ones, for each ascent that ends outside the heaviest region
_DIFFERENCE_SD = 0.1  # a finite difference's step, which stands clear of rounding
_LITTLE_GAIN_NATS = 0.2  # an ascent ends when a step promises less
# Two ends are in different regions if the line between them dips halfway to having no mass.
_VALLEY_NATS = NEGLIGIBLE_NATS / 2
_MOST_REGIONS = 16


def find_modes(density: CalibrationDensity, rng: np.random.Generator) -> Maxima:
    """The ends of ascents that may have any mass, the heaviest first."""
    ends = ends_on(density, _ascend(density, density.disperse(rng, _STARTS)))
    if strays := _STARTS - np.sum(_region_numbers(density, ends) == 0):
        ends = _with_more(density, ends, density.disperse(rng, _STARTS_PER_STRAY * int(strays)))
    # Discrete unknowns have no gradient. So further starts each keep a random half of the best
    # values yet, for as long as that finds clearly better ones (iterated local search).
    height = -np.inf
    while density.is_discrete.any() and ends.heights.max() > height + _VALLEY_NATS:
        height, best = ends.heights.max(), ends.points[ends.heights.argmax()]
        starts = density.disperse(rng, _STARTS_PER_STRAY * _STARTS)
        is_kept = density.is_discrete & rng.choice([False, True], starts.shape)
        ends = _with_more(density, ends, np.where(is_kept, best, starts))
    return ends


def _with_more(density: CalibrationDensity, ends: Maxima, starts: Array) -> Maxima:
    both = zip(vars(ends).values(), vars(_ascend(density, starts)).values(), strict=True)
    return ends_on(density, Maxima(*map(np.concatenate, both)))


def ends_on(density: CalibrationDensity, ends: Maxima) -> Maxima:
    """Those ends that have any mass under a density, with their heights there, heaviest first."""
    ends = replace(ends, heights=density.log_prob(ends.points))
    masses, order = ends.log_masses, np.argsort(-ends.log_masses)
    if not np.isfinite(masses.max()):
        raise DataError(
            "No values of the unknowns were found at which the measurements are possible. Check "
            "their units and their noise."
        )
    # The ends of one mode scatter below it, by up to a nat for each parameter.
    return ends[order[masses[order] > masses.max() - NEGLIGIBLE_NATS - density.dim]]


def proposal_at(ends: Maxima) -> Proposal:
    """A component at each end. Their masses are tempered, to allow for that scatter."""
    weights = softmax(ends.log_masses / ends.points.shape[1])
    return Proposal.around(ends.points, (ends.covariances + ends.covariances.mT) / 2, weights)


def regions(density: CalibrationDensity, ends: Maxima) -> list[tuple[CalibrationDensity, Proposal]]:
    """The density within each region, and a first proposal for it. A point belongs to the region of
    the nearest end, by the ends' own covariances."""
    numbers, around = _region_numbers(density, ends), proposal_at(ends)
    if not numbers.any():
        return [(density, around)]
    return [
        (replace(density, region=partial(_is_within, around, own)), proposal_at(ends[own]))
        for own in numbers == np.unique(numbers)[:, None]
    ]


def _is_within(around: Proposal, is_own: Mask, scores: Array) -> Mask:
    return is_own[around.nearest(scores)]


def _region_numbers(density: CalibrationDensity, ends: Maxima) -> Index:
    """Each region gathers the ends that no valley parts from the heaviest one still left. The last
    takes any that are left over."""
    numbers = np.full(len(ends), last := _MOST_REGIONS - 1)
    quarters = np.arange(1, 4)[:, None, None] / 4
    for k in range(last):
        if not len(left := np.flatnonzero(numbers == last)):
            break
        first, others = ends[left[:1]], ends[left]
        between = (first.points + quarters * (others.points - first.points)).reshape(
            -1, density.dim
        )
        lowest = density.log_prob(between).reshape(-1, len(left)).min(axis=0)
        numbers[left[lowest > np.minimum(others.heights, first.heights) - _VALLEY_NATS]] = k
        numbers[left[0]] = k
    return numbers


def _ascend(density: CalibrationDensity, starts: Array) -> Maxima:
    is_free, gaps = ~density.is_discrete, np.full(starts.shape, _DIFFERENCE_SD**2)

    def objective(x: Array, rows: Index) -> tuple[Array, Array, Array]:
        height, slope, information = _fisher(density, x, gaps[rows], is_free)
        gaps[rows] = _DIFFERENCE_SD / np.sqrt(information.diagonal(0, 1, 2))
        offset = x - starts[rows]
        return height - np.vecdot(offset, offset) / 2, slope - offset, information

    return maximise(objective, starts, tolerance=_LITTLE_GAIN_NATS)


def _fisher(
    density: CalibrationDensity, x: Array, gaps: Array, is_free: Mask
) -> tuple[Array, Array, Array]:
    """The log likelihood, its gradient, and Fisher's information plus the prior's, by forward
    differences along the free axes."""
    eye = np.eye(density.dim)
    axes = np.vstack([np.zeros(density.dim), eye[is_free]])
    factors = density.factors((x[:, None] + axes * gaps[:, None]).reshape(-1, density.dim))
    errors, sd = (v.reshape(len(x), len(axes), -1) for v in (factors.errors, factors.sd))
    of_errors, of_log_sd = changes = np.zeros((2, *x.shape, sd.shape[-1]))
    of_errors[:, is_free] = (errors[:, 1:] - errors[:, :1]) / sd[:, :1]
    of_log_sd[:, is_free] = np.log(sd[:, 1:] / sd[:, :1])
    changes[:] = np.where(np.isfinite(changes), changes, 0) / gaps[..., None]
    z = errors[:, :1] / sd[:, :1]
    slope = np.vecdot(of_log_sd, z * z - factors.counts) - np.vecdot(of_errors, z)
    information = of_errors @ of_errors.mT + 2 * (of_log_sd * factors.counts) @ of_log_sd.mT
    return factors.log_likelihood[:: len(axes)], slope, information * (1 + 1e-10 * eye) + eye
