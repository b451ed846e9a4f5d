"""The posterior cut along its valleys, so that no walker has to cross one.

The sampler treats the parts as it does a level's candidates: each has chains of its own, and a
weight from its integral.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.calibration.climbs import Ends
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.target import Target

_MOST_REGIONS = 16
_ALONG = np.array([0.25, 0.5, 0.75])[:, None, None]  # the way between two ends is tried here
_VALLEY = 6.0  # they are apart if it dips so far below both
_NEGLIGIBLE = 12.0  # an end is dropped if its log mass is so far below the best
_SCATTER = 1.0  # or further by so much for each parameter, as ends scatter around their mode
_FLATTENING = 3.0  # of the log masses that weigh the ends, with that scatter
# The ends' own spread makes up the prior's part of the covariance. So much of that is taken off.
_SPREAD_BY_ENDS = 0.6


def promising(ends: Ends) -> Ends:
    """Those that may have any mass, the heaviest first."""
    masses, order = ends.log_masses, np.argsort(-ends.log_masses)
    return ends[order[masses[order] > masses.max() - _NEGLIGIBLE - _SCATTER * ends.points.shape[1]]]


def proposal_at(ends: Ends) -> Proposal:
    weights = softmax(ends.log_masses / (_FLATTENING + _SCATTER * ends.points.shape[1] / 2))
    covariances = ends.covariances - _SPREAD_BY_ENDS * ends.covariances @ ends.covariances
    return Proposal.around(ends.points, (covariances + covariances.mT) / 2, weights)


def grouped(density: CalibrationDensity, ends: Ends) -> Index:
    """The region of each of some `promising` ends, or −1 for those that are left over."""
    region = np.full(len(ends), -1)
    for k in range(_MOST_REGIONS):
        if not len(left := np.flatnonzero(region < 0)):
            break
        first, own = ends[left[:1]], ends[left]
        ways = first.points + _ALONG * (own.points - first.points)
        lowest = density.log_prob(ways.reshape(-1, density.dim)).reshape(len(ways), -1).min(axis=0)
        region[left[lowest > np.minimum(own.heights, first.heights) - _VALLEY]] = k
        region[left[0]] = k
    return region


@dataclass(frozen=True, eq=False)
class Region(Target):
    """The density where one of this region's ends is the nearest, by their own covariances."""

    density: CalibrationDensity
    around: Proposal  # with a component at each end
    is_own: Array

    @property
    def dim(self) -> int:
        return self.density.dim

    @property
    def cost(self) -> float:
        return self.density.cost

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return self.density.disperse(rng, count)

    def log_prob(self, scores: Array) -> Array:
        if self.is_own.all():
            return self.density.log_prob(scores)
        found, inside = np.full(len(scores), -np.inf), self.is_own[self.around.nearest(scores)]
        found[inside] = self.density.log_prob(scores[inside])
        return found


def regions(density: CalibrationDensity, ends: Ends) -> list[tuple[Region, Proposal]]:
    region = grouped(density, ends := promising(ends))
    ends, is_left = ends[np.argsort(region < 0, kind="stable")], np.sort(region < 0)
    region = region[region >= 0]
    if is_left.any():
        region = np.r_[region, region[proposal_at(ends[~is_left]).nearest(ends.points[is_left])]]
    around, masks = proposal_at(ends), region == np.arange(region.max() + 1)[:, None]
    return [(Region(density, around, own), proposal_at(ends[own])) for own in masks]
