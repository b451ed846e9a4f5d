"""Levels without each of some inputs, at every draw, from the solver's closed form."""

from collections.abc import Sequence
from dataclasses import replace
from operator import call

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.validation.reweighting import PosteriorSample
from bayes_arcokrig.coupling.base import LevelBelow
from bayes_arcokrig.coupling.dependence import weighted_sum
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.predictive.conditional import Conditional, as_chain
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.anchors import CompactWeights
from bayes_arcokrig.runs.levels import Runs


def in_closed_form(
    emulator: Emulator,
    samples: Sequence[PosteriorSample],
    x: Array,
    rows: Sequence[Sequence[Index]],
    first: int,
) -> dict[int, tuple[list[Conditional], float]]:
    """For those inputs x that have a closed form: each level's prediction without its `rows` there,
    and the highest Pareto k.

    Levels below the `first` lose no runs. From there up, the level below must be known at every
    run, and have no stated noise.
    """
    models = [sample.model for sample in samples[first:]]
    is_observed = all(model.coupling.is_observed for model in models)
    if not is_observed or any(model.level.sd is not None for model in models[:-1]):
        return {}
    if any(model.coupling.dependence.shifted for model in models):
        return {}  # the slopes below move at every run, and have an allowance
    checks = [model.regression.is_identified_without for model in models]
    able = [i for i, own in enumerate(rows) if all(map(len, own[first:]))]
    able = [i for i in able if all(map(call, checks, rows[i][first:]))]
    lower, outputs = emulator.up_to(first - 1), emulator.runs.outputs
    dependence = models[0].coupling.dependence
    kept = {i: lower.read(dependence, x[[i]], spread=True, noise=True) for i in able}
    found = {i: [each.conditional for each in kept[i].levels] for i in able}
    ks, spans = dict.fromkeys(able, 0.0), [_spans_without(emulator.runs, rows[i]) for i in able]
    parents = [v.model.coupling.dependence.weights_of(t, outputs) for t, v in enumerate(samples)]
    for t, sample in enumerate(samples[first:], first):
        model, groups = sample.model, [rows[i][t] for i in able]
        below, nearest = model.coupling.at_runs, _nearest_runs(model, groups, spans)
        numbers, log_ratios = without_each(sample, groups, below, nearest)
        for j, (i, group) in enumerate(zip(able, groups, strict=True)):
            column = numbers[..., j, None]
            own = Conditional(column[0], model.dof - len(group), column[1:])
            if parents[t]:
                mean = weighted_sum(parents[t], [each.mean for each in found[i]])
                own = own.recentred(mean - below.mean[:, group[:1]])
            picks, k = sample.resample(log_ratios[:, j], own.location[:, 0, 0])
            found[i].append(own.take(picks))
            ks[i] = max(ks[i], k)
    chains = (
        as_chain(found[i][:-1], parents) if models[1:] else kept[i].conditionals for i in able
    )
    return {i: ([*chain, found[i][-1]], ks[i]) for i, chain in zip(able, chains, strict=True)}


def without_each(
    sample: PosteriorSample,
    groups: Sequence[Index],
    below: LevelBelow,
    nearest: tuple[Index, Array] | None = None,
    *,
    cross_validates: bool = True,
) -> tuple[Array, Array]:
    """Predict each of m groups of rows from the other runs, given the level `below` at all runs.

    Return a `Conditional`'s location and spread, (5, K, p, m), and the log of the likelihood
    without the group over that with it, (K, m). `nearest` is as from `_nearest_runs`. Without
    `cross_validates`, σ² is the posterior's own under any model.
    """
    model, sizes, count = sample.model, np.array([*map(len, groups)]), len(sample.theta)
    neighbours, weights = nearest or (np.full(len(groups), -1), np.zeros(len(groups)))
    numbers = np.empty((5, count, len(below.mean), len(sizes)))
    log_ratios = np.zeros((count, len(sizes)))
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        rows = np.array([groups[i] for i in members.tolist()])
        sites = model.sites(model.level.x[rows[:, 0]], below.at(rows[:, 0]))
        per_draw = model.runs_per_point * max(model.runs, 2 * rows.size * len(below.mean))
        step = max(1, WORK_DOUBLES // (2 * per_draw or 1))
        for k in np.unique(sample.candidate):
            solver, every = model.solver(k), sample.distinct(k)
            solver = solver if cross_validates else replace(solver, cross_validates=False)
            for some in np.split(every, range(step, len(every), step)):
                left = solver.at(sample.theta[some]).without(rows, sites, neighbours[members])
                location = model.level.y[rows[:, 0]].T + left.offset + weights[members] * left.jump
                found = np.array([location, *left.spread])
                numbers[:, some[:, None], :, members] = found.transpose(1, 3, 0, 2)
                if not model.exact:  # else θ has no effect on the prediction
                    log_ratios[some[:, None], members] = left.log_ratio
    return numbers[:, sample.originals], log_ratios[sample.originals]


def _nearest_runs(
    model: LevelModel, groups: Sequence[Index], spans: Sequence[Array]
) -> tuple[Index, Array]:
    """The run whose smoothed jump reaches each left-out input, or −1, and its weight there."""
    neighbours, weights = np.full(len(groups), -1), np.zeros(len(groups))
    x = model.inputs.with_logs(model.level.x)[:, model.inputs.active]
    for i, [row] in enumerate(() if model.options.noisy else groups):
        anchors = CompactWeights(np.delete(z := x / spans[i], row, axis=0), model.inputs.reach)
        [nearest], [weights[i]] = anchors.nearest(z[row, None])
        if weights[i]:
            neighbours[i] = nearest + (nearest >= row)
    return neighbours, weights


def _spans_without(runs: Runs, rows: Sequence[Index]) -> Array:
    """What a fit without each level's rows would standardise the active inputs by."""
    kept = [level.without(own).given_x for level, own in zip(runs.levels, rows, strict=True)]
    spans = np.ptp(runs.inputs.with_logs(np.vstack(kept)), axis=0)
    spans = np.where(runs.inputs.is_label, 1, spans)[runs.inputs.active]
    return np.where(spans > 0, spans, np.inf)
