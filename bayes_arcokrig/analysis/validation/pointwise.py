"""Each top-level run given the runs at other inputs, at every draw: ArviZ's `loo` starts there."""

import numpy as np
from scipy import stats

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.validation.closed_form import without_each
from bayes_arcokrig.analysis.validation.leave_one_out import distinct_inputs
from bayes_arcokrig.analysis.validation.reweighting import PosteriorSample
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.quantiles import GAUSSIAN_DOF
from bayes_arcokrig.runs.matching import find


def pointwise(emulator: Emulator, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each run's log density and a draw of it, on the model's scale: (chain, draw, n, p).

    The Student-t distributions are the posterior's own, without the default model's allowance.
    """
    model, chains = emulator.top.model, emulator.top.chains
    level, active, x = model.level, model.inputs.active, distinct_inputs(emulator.runs)[0]
    groups, group = level.rows_at(x, active), find(level.x[:, active], x[:, active])
    _check(emulator, groups)
    sample = PosteriorSample(model, *chains.flat)
    below = emulator.lower.apart(model.coupling, level.x)
    numbers = without_each(sample, groups, below, cross_validates=False)[0][[0, 2]][..., group]
    location, variance = numbers.mT.reshape(2, *chains.candidate.shape, *level.y.shape)
    scale = np.sqrt(variance + (0 if level.sd is None else level.sd**2))
    dof = np.minimum(model.dof - np.bincount(group)[group], GAUSSIAN_DOF)[:, None]
    again = location + scale * rng.standard_t(dof, scale.shape)
    return stats.t.logpdf(level.y, dof, location, scale), again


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
