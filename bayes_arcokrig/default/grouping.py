"""Which outputs share their ranges, where the user left that open.

Sharing costs one fit in place of many, and suits the points of a curve. But a mass, a stress and a
frequency depend on the inputs in different ways, and the smoothest would settle the ranges of all.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, Index
from bayes_arcokrig.default.crowds import subsample
from bayes_arcokrig.default.judge import ModelScores, judge
from bayes_arcokrig.default.scoring import of_candidate
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.groups import groups_of
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.runs.arrays import span
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.guess import Guess, search_job
from bayes_arcokrig.sampling.jobs import Plan

# Up to this many outputs each get ranges of their own. More get at most twice as many groups.
FEW_OUTPUTS = 8
# Outputs are taken for a curve if each correlates with the next by more than this.
_NEIGHBOURS_CORRELATION = 0.7
# An output moves to other ranges if they promise errors this many times smaller.
_GAIN = 1.5
# The search ends when this many outputs in a row were found to gain nothing by their own ranges.
_PATIENCE = 3


def is_one_curve(runs: Runs) -> bool:
    """Whether the outputs have positions, or are many and change smoothly from each to the next."""
    if runs.curve or len(runs.outputs) <= FEW_OUTPUTS:
        return bool(runs.curve)
    y = _unit_columns(max((level.y for level in runs.levels), key=len))
    y = y[:, y.any(axis=0)]
    if (p := y.shape[1]) < 3:
        return True
    near, far = (1 - np.abs((y[:, k:] * y[:, :-k]).sum(axis=0)) for k in (1, (p + 1) // 2))
    # Unrelated outputs correlate too if one input rules them all, but no more so with neighbours.
    return bool(
        near.max() < 1 - _NEIGHBOURS_CORRELATION and 2 * near.mean() < far.mean() + ARITHMETIC_ERROR
    )


def output_groups(
    runs: Runs, options: Options, form: ModelForm
) -> Plan[tuple[tuple[str, ...], ...]]:
    """The names of each group's outputs, for outputs that could all share their ranges."""
    if is_one_curve(runs):
        return runs.curve_and_landmarks
    if len(runs.outputs) <= FEW_OUTPUTS:
        return tuple((name,) for name in runs.outputs)
    try:
        [group] = groups_of(subsample(runs, form), options, form)
    except DataError:  # the fewer runs do not identify some term
        return (runs.outputs,)
    members = yield from _grouped([model for model in group.models if model])
    return tuple(tuple(runs.outputs[j] for j in each) for each in members)


def _grouped(models: Sequence[LevelModel]) -> Plan[list[Index]]:
    """The outputs of each group, from the levels' models with all outputs together.

    All start at the ranges that they would share. Outputs that are unlike those tried before get
    ranges of their own in turn, and each output that is far likelier at those moves to them.
    """
    p = len(models[0].powers)
    best = yield from _scores_at_modes(models, None)
    if best is None:
        return [np.arange(p)]
    # A gain of g nats over n runs makes a typical error exp(g / n) times smaller, and chance alone
    # gains about one nat for each parameter.
    margin = sum(model.runs * np.log(_GAIN) + model.candidates[-1].dim for model in models)
    directions = _unit_columns(np.vstack([model.regression.own[:, -1].T for model in models]))
    likeness = np.where(directions.any(axis=0), 0.0, np.inf)
    group, failures = np.zeros(p, dtype=np.intp), 0
    while failures < _PATIENCE and group.max() + 1 < 2 * FEW_OUTPUTS and likeness.min() < np.inf:
        j = int(likeness.argmin())
        likeness = np.maximum(likeness, np.abs(directions[:, j] @ directions))
        likeness[j], failures = np.inf, failures + 1
        if (own := (yield from _scores_at_modes(models, j))) is None:
            continue
        gains = own.log_evidence - best.log_evidence
        keen = gains > margin
        if not keen.any() or judge([best.of(keen), own.of(keen)])[0] == 0:
            continue
        moves = (gains > 0) & (own.error < best.error)
        group[moves], failures = group.max() + 1, 0
        best = ModelScores(*np.where(moves, own, best))
    return sorted((np.flatnonzero(group == g) for g in np.unique(group)), key=min)


def _scores_at_modes(models: Sequence[LevelModel], output: int | None) -> Plan[ModelScores | None]:
    """Every output's scores, at the ranges that suit one of them or all. Each level's last
    candidate stands for it, which has a nugget if any has."""
    shared = [model.density(len(model.candidates) - 1) for model in models]
    targets = shared if output is None else [_of_output(each, output) for each in shared]
    guesses: list[Guess] = yield [search_job(each, np.random.SeedSequence(0)) for each in targets]
    levels = []
    for model, density, guess in zip(models, shared, guesses, strict=True):
        if guess.mode is None:
            return None
        [heights] = density.solver.likelihood(guess.mode[None]).by_output
        scores = of_candidate(model, len(model.candidates) - 1, guess)
        levels.append(scores._replace(log_evidence=np.where(model.powers > 0, heights, 0)))
    return ModelScores.chained(levels)


def _of_output(density: Density, j: int) -> Density:
    solver = density.solver
    powers = (solver.powers[[j]] > 0).astype(float)
    return Density(replace(solver, regression=solver.regression.only([j]), powers=powers))


def _unit_columns(y: Array) -> Array:
    """Centred, and of length one unless they are constant. A failed run counts as the mean."""
    varies = span(y) > 0
    y = np.nan_to_num(y - np.nanmean(y, axis=0)) * varies
    return y / np.where(varies, np.linalg.norm(y, axis=0), 1)
