"""When the top level has so few runs that its γ and σ² take a prior from the level below."""

from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR
from bayes_arcokrig.algebra.least_squares import least_squares
from bayes_arcokrig.coupling.informed import Informed
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, Runs

_FEW_RUNS = 5
_LEAST_FOR_FLAT = 3  # under the paper's priors


def with_prior_if_few(runs: Runs, options: Options, form: ModelForm) -> ModelForm:
    """The prior is for one output at a time. Many of them keep their shared ranges if they can."""
    *lower, fewest = ((~np.isnan(level.y)).sum(axis=0).min() for level in runs.levels)
    if options.named or not fewest <= _FEW_RUNS < min(lower, default=0):
        return form
    if fewest >= _LEAST_FOR_FLAT and _is_exactly_linear(runs):
        return form
    if len(runs.outputs) > 1:
        is_many = len(runs.outputs) > MANY_OUTPUTS and options.share_ranges == "auto"
        if options.share_ranges is True or (is_many and fewest >= _LEAST_FOR_FLAT):
            return form
    groups = tuple((name,) for name in runs.outputs)
    return replace(form, groups=groups, couplings={len(lower): Informed.name})


def _is_exactly_linear(runs: Runs) -> bool:
    """Whether the top level is a line in its partners, which leaves no doubt of γ and σ²."""
    *_, below, top = runs.levels
    if ((rows := below.find(top.x, runs.inputs.active)) < 0).any():
        return False
    columns = np.stack([np.ones_like(top.y.T), below.y[rows].T, top.y.T], axis=1)
    return bool((least_squares(columns).s2 <= ARITHMETIC_ERROR**2 * (top.y**2).sum(axis=0)).all())
