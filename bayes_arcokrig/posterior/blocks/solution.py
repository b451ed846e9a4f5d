"""The block solver's answers at some draws, from its local experts."""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.blocks.experts import LocalExperts, in_turn
from bayes_arcokrig.posterior.blocks.kriging import BlendedKriging
from bayes_arcokrig.posterior.blocks.paths import BlockPathSampler
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.exact.deletion import leave_out
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Kriging, LeftOut, PathSampler, Solution
from bayes_arcokrig.posterior.variates import Variates


class BlockSolution(Solution):
    def __init__(self, experts: LocalExperts, draws: slice) -> None:
        self.experts, self.draws = experts, draws

    def __len__(self) -> int:
        return len(self.experts.theta[self.draws])

    def __getitem__(self, draws: slice) -> Solution:
        kept = range(len(self.experts.theta))[self.draws][draws]
        return BlockSolution(self.experts, slice(kept.start, kept.stop))

    def predict(self, sites: Sites) -> Kriging:
        return BlendedKriging(self.experts, self.draws, sites)

    def slopes(self, sites: Sites) -> Array:
        layout, points = self.experts.layout, sites.points
        total = np.zeros((points.z.shape[1] + 1, *sites.base.shape))
        for cell in in_turn(cells := layout.points_by_cell(points)):
            rows, weights = cells[cell]
            expert = self.experts.of_cell(cell, with_factor=False)[self.draws]
            total[..., rows] += weights * expert.slopes(local := sites.at(rows))
            if len(cells) > 1:  # or else its weight is one all around
                location = expert.predict(local).location.sum(axis=0)
                total[:-1, :, rows] += layout.weight_slopes(cell, local.points)[:, None] * location
        return total

    def without(self, groups: Index, sites: Sites, neighbours: Index) -> LeftOut:
        """Among this many runs a few do not move the posterior, so the likelihood ratio is one."""
        shape, layout = (len(self), *sites.base.shape), self.experts.layout
        offset, spread, jump = np.zeros(shape), np.zeros((4, *shape)), np.zeros(shape)
        for cell in in_turn(cells := layout.points_by_cell(sites.points)):
            points, weights = cells[cell]
            own, near = groups[points], neighbours[points]
            rows = np.union1d(layout.rows(cell), np.r_[own.ravel(), near[near >= 0]])
            factors = self.experts.of_runs(rows)[self.draws]
            near = np.where(near >= 0, rows.searchsorted(near), -1)
            left = leave_out(factors, rows.searchsorted(own), sites.at(points), near)
            for total, part in [(offset, left.offset), (spread, left.spread), (jump, left.jump)]:
                total[..., points] += weights * part
        return LeftOut(offset, spread, np.zeros((len(self), len(groups))), jump)

    def paths(self, errors: Array, variates: Variates) -> PathSampler:
        return BlockPathSampler(self.experts, self.draws, variates)

    def estimates(self) -> Estimates:
        whole = self.experts.evaluation.estimates
        return Estimates(**{name: each[self.draws] for name, each in vars(whole).items()})

    def residuals(self) -> Array:
        """They are zero for the runs that the likelihood does not count."""
        layout, counted = self.experts.layout, self.experts.evaluation.gls.residual[self.draws]
        result = np.zeros((*counted.shape[:2], layout.design.pairs.n))
        result[..., layout.counted] = counted
        return result

    def noise_variance(self, points: Points) -> Array:
        whole = self.experts.whole
        theta = whole.candidate.unpack(self.experts.theta[self.draws])
        scale2 = self.estimates().scale2 * whole.regression.spread**2
        return whole.candidate.covariance.noise(theta, points)[:, None] * scale2[..., None]

    def condition_numbers(self) -> Array:
        """Those of one cell's matrix stand for all."""
        return self.experts.of_cell(0)[self.draws].condition_numbers()
