"""A level's answers as a blend of local ones.

Each cell has an expert: exact kriging from the runs around it, at the σ² and coefficients that the
whole likelihood gives. Locations and spreads are averaged with the cells' weights. The experts'
errors are taken to be independent, and enter with the weights' square roots, which keeps the
variance that of the average and the covariance positive definite.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import (
    EPS,
    Array,
    Index,
    group_blocks,
)
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.algebra.cholesky import with_enough_jitter
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.blocks.layout import Layout
from bayes_arcokrig.posterior.blocks.surfaces import BlockSurfaces
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.exact.deletion import leave_out
from bayes_arcokrig.posterior.exact.factors import Factors, factorise
from bayes_arcokrig.posterior.exact.kriging import ExactKriging, gram
from bayes_arcokrig.posterior.exact.solution import ExactSolution
from bayes_arcokrig.posterior.likelihood import Evaluation, Likelihood
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Kriging, LeftOut, Solution, Solver, Surfaces
from bayes_arcokrig.posterior.variates import Variates

# Experts keep their factors while those fit in so many bytes for each draw. The others keep their
# weights, which are all that a mean needs, and are factorised again for a spread.
_BYTES_KEPT = 3e8
_POINTS_AT_ONCE = 256
_LABEL = "Solving nearby runs"


class Experts:
    """Those of one candidate at some draws, each built when it is first needed."""

    def __init__(self, whole: Solver, layout: Layout, likelihood: Likelihood, theta: Array) -> None:
        self.whole, self.layout, self.likelihood, self.theta = whole, layout, likelihood, theta
        self._kept: dict[int, ExactSolution] = {}
        self._room = _BYTES_KEPT * len(theta)

    @cached_property
    def evaluation(self) -> Evaluation:
        def attempt(more: float) -> Evaluation | None:
            likelihood = self.likelihood.with_more_jitter(more) if more else self.likelihood
            with np.errstate(all="ignore"):
                found = likelihood(self.theta)
            return None if np.isnan(found.gls.residual).any() else found

        return with_enough_jitter(attempt)

    def of_cell(self, cell: int, *, with_factor: bool) -> ExactSolution:
        found = self._kept.get(cell)
        if found is None or (with_factor and not found.factors.upper.size):
            factors = self.of_runs(self.layout.rows(cell))
            found = self._kept[cell] = ExactSolution(factors)
            if factors.upper.nbytes > self._room:
                without = replace(factors, upper=np.empty((len(self.theta), 0, 0)))
                self._kept[cell] = ExactSolution(without)
            else:
                self._room -= factors.upper.nbytes
        return found

    def of_runs(self, rows: Index) -> Factors:
        whole, design = self.whole, self.layout.design.of_runs(rows)
        local = replace(
            whole, candidate=whole.candidate.on(design), regression=whole.regression.at(rows)
        )
        factors = factorise(local, self.theta, self.evaluation.estimates)
        # A new copy has none of the matrices that the covariance may have kept.
        return replace(factors, solver=replace(local, candidate=whole.candidate.on(design)))


class BlockSolution(Solution):
    def __init__(self, experts: Experts, draws: slice) -> None:
        self.experts, self.draws = experts, draws

    def __len__(self) -> int:
        return len(self.experts.theta[self.draws])

    def __getitem__(self, draws: slice) -> Solution:
        kept = range(len(self.experts.theta))[self.draws][draws]
        return BlockSolution(self.experts, slice(kept.start, kept.stop))

    def expert(self, cell: int, *, with_factor: bool = True) -> ExactSolution:
        return self.experts.of_cell(cell, with_factor=with_factor)[self.draws]

    def predict(self, sites: Sites) -> "BlendedKriging":
        return BlendedKriging(self, sites)

    def slopes(self, sites: Sites) -> Array:
        layout, points = self.experts.layout, sites.points
        shares, total = layout.shares(points), np.zeros((points.z.shape[1] + 1, *sites.base.shape))
        changes = layout.share_slopes(points, shares)
        for cell, (rows, weights) in tracked(shares.by_cell().items(), _LABEL):
            expert = self.expert(cell, with_factor=False)
            local = _near(expert, sites, rows)
            total[..., rows] += weights * expert.slopes(local)
            change = changes[:, rows, (shares.cells[rows] == cell).argmax(axis=1)]
            total[:-1, :, rows] += change[:, None] * expert.predict(local).location.sum(axis=0)
        return total

    def without(self, groups: Index, sites: Sites, neighbours: Index) -> LeftOut:
        """A few of so many runs do not move the posterior, so the ratios are one."""
        shape, layout = (len(self), *sites.base.shape), self.experts.layout
        offset, spread, jump = np.zeros(shape), np.zeros((4, *shape)), np.zeros(shape)
        cells = layout.shares(sites.points).by_cell()
        for cell, (points, weights) in tracked(cells.items(), _LABEL):
            own, near = groups[points], neighbours[points]
            rows = np.union1d(layout.rows(cell), np.r_[own.ravel(), near[near >= 0]])
            factors = self.experts.of_runs(rows)[self.draws]
            local = sites.near(factors.covariance.design.runs, points)
            near = np.where(near >= 0, rows.searchsorted(near), -1)
            left = leave_out(factors, rows.searchsorted(own), local, near)
            for total, part in [(offset, left.offset), (spread, left.spread), (jump, left.jump)]:
                total[..., points] += weights * part
        return LeftOut(offset, spread, np.zeros((len(self), len(groups))), jump)

    def paths(self, sites: Sites, lower: Array, errors: Array, variates: Variates) -> Array:
        blend, m, dof = self.predict(sites), len(sites), self.experts.whole.dof
        own = blend.covariance(blend, noise=False)[0] * np.outer(~sites.known, ~sites.known)
        here, white = np.split(variates.normal(2 * m), 2, axis=-1)
        smooth = [
            variates.colour(each, here[:, [j]], 8 * EPS * each.diagonal().max())
            for j, each in enumerate(own)
        ]
        # Each expert has a σ² of its own, so the noise is read off their predictions.
        without, with_noise = np.empty((2, 5, 1, *sites.base.shape))
        blend.fill(without, noise=False)
        blend.fill(with_noise, noise=True)
        noise = np.sqrt((with_noise[2] - without[2]).clip(0)) * white
        error = np.hstack(smooth) * np.sqrt(1 - 2 / dof)  # its variance was that of a t already
        stretch = variates.stretch(dof)[:, None, None]
        return np.array([blend.through(lower) + stretch * error, stretch * noise])

    def surfaces(
        self, centres: Sites, errors: Array, variates: Variates, *, rough: bool
    ) -> Surfaces:
        return BlockSurfaces(self, centres, variates, rough)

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
        return self._in_units(self.experts.whole.candidate.covariance.noise(self._theta, points))

    def roughness(self, points: Points) -> Array:
        """Averaged over the draws, as the next is. They broadcast to (p, m)."""
        covariance = self.experts.whole.candidate.covariance
        return self._in_units(covariance.roughness(self._theta, points)).mean(axis=0)

    def jitter_variance(self, points: Points) -> Array:
        diagonal = self.experts.whole.candidate.covariance.diagonal(self._theta, points)
        return self._in_units(self.experts.layout.arrangement.jitter * diagonal).mean(axis=0)

    @property
    def _theta(self) -> Theta:
        return self.experts.whole.candidate.unpack(self.experts.theta[self.draws])

    def _in_units(self, variance: Array) -> Array:
        """From shares of σ², (K, m), to (K, p, m)."""
        scale2 = self.estimates().scale2 * self.experts.whole.regression.spread**2
        return variance[:, None] * scale2[..., None]

    def condition_numbers(self) -> Array:
        """Of one cell's matrix."""
        return self.expert(0).condition_numbers()


class BlendedKriging(Kriging):
    def __init__(self, solution: BlockSolution, sites: Sites) -> None:
        self.solution, self.sites = solution, sites
        self._cells = solution.experts.layout.shares(sites.points).by_cell()
        self._shape = (len(solution), *sites.base.shape)

    @property
    def location(self) -> Array:
        return self._line[0]

    def through(self, lower: Array) -> Array:
        """The location along paths (paths, p, m) of the level below, as many for each draw."""
        location, slope = self._line[:, :, None]
        offsets = (lower - self.sites.below.mean).reshape(len(location), -1, *lower.shape[1:])
        return (location + slope * offsets).reshape(lower.shape)

    def fill(self, out: Array, noise: bool) -> None:
        out[:] = 0
        for kriging, points, weights in self._in_turn(with_factor=len(out) > 1):
            kriging.fill(own := np.empty((*out.shape[:-1], len(points))), noise)
            out[..., points] += weights * own
        out[0][..., self.sites.known] = self.sites.values

    def covariance(self, other: Kriging, noise: bool, groups: int = 1) -> tuple[Array, Array]:
        assert isinstance(other, BlendedKriging)
        carried = gram(self._line[1][:, :, None], other._line[1][:, :, None])
        own = np.zeros_like(carried)
        for cell in tracked(sorted(self._cells.keys() & other._cells.keys()), _LABEL):
            (rows, weights), (columns, other_weights) = self._cells[cell], other._cells[cell]
            expert = self.solution.expert(cell)
            here = there = expert.predict(_near(expert, self.sites, rows))
            if other is not self:
                there = expert.predict(_near(expert, other.sites, columns))
            local, with_slopes = here.covariance(there, noise)
            with_slopes -= gram(here.slope[:, :, None], there.slope[:, :, None])
            share = np.sqrt(np.outer(weights, other_weights))
            own[:, rows[:, None], columns] += share * local
            carried[:, rows[:, None], columns] += share * with_slopes
        return group_blocks(own, groups), group_blocks(carried, groups)

    def response(self) -> tuple[Array, Array]:
        return self._line[1].sum(axis=0), np.empty((len(self.sites), 0))

    @cached_property
    def _line(self) -> Array:
        """The location and the slope."""
        line = np.zeros((2, *self._shape))
        for kriging, points, weights in self._in_turn(with_factor=False):
            line[..., points] += weights * np.array([kriging.location, kriging.slope])
        line[0][..., self.sites.known], line[1][..., self.sites.known] = self.sites.values, 0
        return line

    def _in_turn(self, *, with_factor: bool) -> Iterator[tuple[ExactKriging, Index, Array]]:
        """Each cell's prediction at some of its points, those points, and its weights there."""
        for cell, (points, weights) in tracked(self._cells.items(), _LABEL):
            expert = self.solution.expert(cell, with_factor=with_factor)
            for start in range(0, len(points), _POINTS_AT_ONCE):
                some = slice(start, start + _POINTS_AT_ONCE)
                kriging = expert.predict(_near(expert, self.sites, points[some]))
                yield kriging, points[some], weights[some]


def _near(expert: ExactSolution, sites: Sites, rows: Index) -> Sites:
    return sites.near(expert.factors.covariance.design.runs, rows)
