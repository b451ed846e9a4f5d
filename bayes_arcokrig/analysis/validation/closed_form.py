"""One level without each of some inputs, for every draw, from the solver's closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.validation.reweighting import Draws
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.runs.anchors import Anchors

WORK_ARRAY = 1_000_000  # doubles


@dataclass(frozen=True, eq=False)
class Deletion:
    """A level without the runs at one input."""

    draws: Draws
    rows: Index
    w: Array  # the level below at this input, (p,)
    numbers: Array  # location, slope, c₀, c₁ and c₂ around w, (5, K, p)
    log_weights: Array  # the posterior without the runs, over that with them, (K,)
    probed: Array | None  # the log posterior without the runs at the draws' probes

    def conditional(self, below: Conditional | None) -> tuple[Conditional, float]:
        """The reweighted prediction on top of that of the level below, and its Pareto k."""
        numbers = self.numbers[..., None]
        conditional = Conditional(numbers[0], self.draws.model.dof - len(self.rows), numbers[1:])
        if below:
            conditional = conditional.recentred(below.mean - self.w[:, None])
        picks, k = self.draws.resample(self.log_weights, conditional.location[:, 0, 0], self.probed)
        return conditional.take(picks), k


def deletions(draws: Draws, groups: Sequence[Index], w: Array, spreads: Array) -> list[Deletion]:
    """Leave out each group of rows in turn. `w`, (n, p), is the level below at the runs, and
    `spreads` are the inputs' without each group."""
    sizes, found = np.array([len(rows) for rows in groups]), {}
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size).tolist()
        rows = np.array([groups[i] for i in members])
        joins = _joins(draws.model, rows, spreads[members])
        numbers, log_weights = _all_draws(draws, rows, w, joins)
        probed = [None] * len(rows)
        if draws.probes and not draws.model.exact:
            probes = draws.probes.draws
            probed = list(_all_draws(probes, rows, w, joins)[1].T + probes.log_density)
        for j, i in enumerate(members):
            own = numbers[..., j], log_weights[:, j], probed[j]
            found[i] = Deletion(draws, rows[j], w[rows[j, 0]], *own)
    return [found[i] for i in range(len(groups))]


def _joins(model: LevelModel, groups: Index, spreads: Array) -> tuple[Index, Array]:
    """The run whose join reaches each left-out input, or −1, and that join's weight there."""
    neighbours, weights = np.full(len(groups), -1), np.zeros(len(groups))
    if model.options.noisy:
        return neighbours, weights
    for i, [row] in enumerate(groups):
        z = model.inputs.with_logs(model.level.x)[:, model.inputs.active] / spreads[i]
        anchors = Anchors(np.delete(z, row, axis=0), model.inputs.reach)
        [nearest], [weights[i]] = anchors.nearest(z[row, None])
        if weights[i]:
            neighbours[i] = nearest + (nearest >= row)
    return neighbours, weights


def _all_draws(
    draws: Draws, groups: Index, w: Array, joins: tuple[Index, Array]
) -> tuple[Array, Array]:
    """For m groups of r rows: the five numbers, (5, K, p, m), and the log weights, (K, m)."""
    model, first, (neighbours, weights) = draws.model, groups[:, 0], joins
    sites = model.sites(model.level.x[first], model.coupling.apart(w[first].T))
    width = model.runs_per_point * max(model.runs, 2 * groups.size * w.shape[1])
    step, numbers, log_ratios = max(1, WORK_ARRAY // max(width, 1)), [], []
    for k in np.unique(draws.candidate):
        solver, theta = model.solver(k), draws.theta[draws.candidate == k]
        for start in range(0, len(theta), step):
            left = solver.at(theta[start : start + step]).without(groups, sites, neighbours)
            location = model.level.y[first].T + left.offset + weights * left.jump
            numbers.append([location, *left.spread])
            log_ratios.append(left.log_ratio)
    log_weights = np.concatenate(log_ratios)
    log_weights += np.column_stack([_prior_ratio(draws, rows) for rows in groups])
    if model.exact:  # θ has no effect on the prediction
        log_weights[:] = 0
    return np.concatenate(numbers, axis=1), log_weights


def _prior_ratio(draws: Draws, rows: Index) -> Array:
    """The jointly robust prior moves with the number of runs and their box. Others are held."""
    model, result = draws.model, np.zeros(len(draws.theta))
    if not model.prior.follows_design:
        return result
    z = np.delete(model.design.runs.z, rows, axis=0)
    extent = np.ptp(z, axis=0)
    extent[list(model.design.runs.labels)] = 1
    geometry = replace(model.geometry, runs=len(z), extent=np.where(extent > 0, extent, 1.0))
    for k in np.unique(draws.candidate):
        here, before = draws.candidate == k, model.candidates[k]
        after = before.on(replace(model.design, geometry=geometry))
        theta = before.unpack(draws.theta[here])
        result[here] = after.log_prior(theta) - before.log_prior(theta)
    return result
