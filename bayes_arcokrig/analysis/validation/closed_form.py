"""Levels without each of some inputs, at every draw, from the solver's closed form."""

from collections.abc import Sequence
from dataclasses import replace
from operator import call

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.validation.reweighting import PosteriorSample
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.predictive.conditional import Conditional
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
    known = [w for model in models if (w := model.coupling.known_values) is not None]
    if len(known) < len(models) or any(model.level.sd is not None for model in models[:-1]):
        return {}
    checks = [model.regression.is_identified_without for model in models]
    able = [i for i in range(len(x)) if all(map(call, checks, rows[i][first:]))]
    chains = {i: emulator.up_to(first - 1).conditionals(x[i : i + 1]) for i in able}
    ks, spans = dict.fromkeys(able, 0.0), [_spans_without(emulator.runs, rows[i]) for i in able]
    for t, (sample, w) in enumerate(zip(samples[first:], known, strict=True), first):
        model, groups = sample.model, [rows[i][t] for i in able]
        numbers, log_ratios = without_each(sample, groups, w, _nearest_runs(model, groups, spans))
        for j, (i, group) in enumerate(zip(able, groups, strict=True)):
            column = numbers[..., j, None]
            own = Conditional(column[0], model.dof - len(group), column[1:])
            if chains[i]:
                own = own.recentred(chains[i][-1].mean - w[group[0], :, None])
            picks, k = sample.resample(log_ratios[:, j], own.location[:, 0, 0])
            chains[i].append(own.take(picks))
            ks[i] = max(ks[i], k)
    return {i: (chains[i], ks[i]) for i in able}


def without_each(
    sample: PosteriorSample,
    groups: Sequence[Index],
    w: Array,
    nearest: tuple[Index, Array] | None = None,
    *,
    cross_validates: bool = True,
) -> tuple[Array, Array]:
    """Predict each of m groups of rows from the other runs, where the level below is w, (n, p).

    Return a `Conditional`'s location and spread, (5, K, p, m), and the log of the likelihood
    without the group over that with it, (K, m). `nearest` is as from `_nearest_runs`. Without
    `cross_validates`, σ² is the posterior's own under any model.
    """
    model, sizes, count = sample.model, np.array([*map(len, groups)]), len(sample.theta)
    neighbours, weights = nearest or (np.full(len(groups), -1), np.zeros(len(groups)))
    numbers = np.empty((5, count, w.shape[1], len(sizes)))
    log_ratios = np.zeros((count, len(sizes)))
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        rows = np.array([groups[i] for i in members.tolist()])
        sites = model.sites(model.level.x[rows[:, 0]], model.coupling.apart(w[rows[:, 0]].T))
        per_draw = model.runs_per_point * max(model.runs, 2 * rows.size * w.shape[1])
        step = max(1, WORK_DOUBLES // (2 * per_draw or 1))
        for k in np.unique(sample.candidate):
            solver, every = model.solver(k), np.flatnonzero(sample.candidate == k)
            solver = solver if cross_validates else replace(solver, cross_validates=False)
            for some in np.split(every, range(step, len(every), step)):
                left = solver.at(sample.theta[some]).without(rows, sites, neighbours[members])
                location = model.level.y[rows[:, 0]].T + left.offset + weights[members] * left.jump
                found = np.array([location, *left.spread])
                numbers[:, some[:, None], :, members] = found.transpose(1, 3, 0, 2)
                if not model.exact:  # else θ has no effect on the prediction
                    log_ratios[some[:, None], members] = left.log_ratio
    return numbers, log_ratios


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
