"""When the top level has so few runs that its γ and σ² take a prior from the level below."""

from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.coupling.informed import Informed
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, Runs

_FEW_RUNS = 5
_LEAST_FOR_FLAT = 3  # under the paper's priors


def with_prior_if_few(runs: Runs, options: Options, form: ModelForm) -> ModelForm:
    """The prior is for one output at a time. Many of them keep their shared ranges if they can."""
    if options.named or len(runs.levels) == 1 or len(runs.levels[-1].x) > QUICK_RUNS:
        return form
    *lower, fewest = (_inputs_run(level, runs.inputs.active) for level in runs.levels)
    if not fewest <= _FEW_RUNS < min(lower):
        return form
    if len(runs.outputs) > 1:
        is_many = len(runs.outputs) > MANY_OUTPUTS and options.share_ranges == "auto"
        if options.share_ranges is True or (is_many and fewest >= _LEAST_FOR_FLAT):
            return form
    groups = tuple((name,) for name in runs.outputs)
    return replace(form, groups=groups, couplings={len(lower): Informed.name})


def _inputs_run(level: Level, active: Index) -> int:
    """For the output that has fewest. Repeats tell only of the noise."""
    each_output = np.unique(~np.isnan(level.y.T), axis=0)
    return min(len(np.unique(level.x[rows][:, active], axis=0)) for rows in each_output)
