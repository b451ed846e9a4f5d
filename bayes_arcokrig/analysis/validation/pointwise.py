"""Each top-level run given the runs at other inputs, at every draw: ArviZ's `loo` starts there."""

from dataclasses import replace

import numpy as np
from scipy import stats

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.validation.closed_form import WORK_ARRAY
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.predictive.emulator import Emulator


def pointwise(emulator: Emulator, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each run's log density and a draw of it, on the model's scale: (chain, draw, n, p).

    The Student-t distributions are the posterior's own, without the default model's allowance.
    """
    model, (_, theta) = emulator.top.model, emulator.top.chains.flat
    level, n, p = model.level, model.runs, len(model.powers)
    repeats = level.rows_at(level.x, model.inputs.active)
    groups = [rows for i, rows in enumerate(repeats) if rows[0] == i]
    sizes = np.array([len(rows) for rows in repeats])
    _check(emulator, groups)
    found = np.empty((2, len(theta), p, n))
    for size in np.unique(sizes):
        rows = np.array([each for each in groups if len(each) == size])
        found[..., rows] = _without(emulator, rows)[..., None]
    location, variance = found.mT.reshape(2, *emulator.top.chains.candidate.shape, n, p)
    scale = np.sqrt(variance + (0 if level.sd is None else level.sd**2))
    dof = np.minimum(model.dof - sizes, 1e9)[:, None]
    again = location + scale * rng.standard_t(dof, scale.shape)
    return stats.t.logpdf(level.y, dof, location, scale), again


def _without(emulator: Emulator, groups: Index) -> Array:
    """The location and squared scale at the input of each of m groups of rows: (2, K, p, m)."""
    model, (candidate, theta) = emulator.top.model, emulator.top.chains.flat
    x, y = model.level.x[groups[:, 0]], model.level.y[groups[:, 0]]
    sites = model.sites(x, model.coupling.apart(emulator.lower.mean(x)))
    found = np.empty((2, len(theta), *y.T.shape))
    step = max(1, WORK_ARRAY // (2 * model.runs**2 * len(model.powers)))
    for k in np.unique(candidate):
        solver = replace(model.solver(k), cross_validates=False)
        rows = np.flatnonzero(candidate == k)
        for some in np.split(rows, range(step, len(rows), step)):
            left = solver.at(theta[some]).without(groups, sites, np.full(len(x), -1))
            found[:, some] = y.T + left.offset, left.spread[1]
    return found


def _check(emulator: Emulator, groups: list[Index]) -> None:
    model, label = emulator.top.model, emulator.top.model.level.label
    if model.solver_kind.workload.folds:
        raise DataError(
            f"{label} is {model.solver_kind.remark}, where each run's density at every draw would "
            "take hours. Score fit.loo() instead."
        )
    if not model.regression.spread.all():
        raise DataError(
            f"{label}: its trend and scale fit an output exactly, so that its runs have no finite "
            "density. Leave out loo=True, or that output."
        )
    is_identified = all(map(model.regression.is_identified_without, groups))
    if model.dof <= max(map(len, groups)) or not is_identified:
        raise DataError(f"{label} has too few runs to leave one out. Add runs, or use fewer terms.")
