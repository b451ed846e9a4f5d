"""Leave-one-out predictions of the top level."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby, islice
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import fixed_scale
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.monte_carlo import FEW_DRAWS
from bayes_arcokrig.analysis.validation.closed_form import in_closed_form
from bayes_arcokrig.analysis.validation.refitting import at_same_draws, moves_an_edge, without
from bayes_arcokrig.analysis.validation.reweighting import PARETO_LIMIT, PosteriorSample
from bayes_arcokrig.analysis.validation.whole_values import (
    ValidationScope,
    by_point,
    without_their_values,
)
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.prediction import GroupPrediction, Prediction
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs

# Inputs that get a refit for their Pareto k, for each set of outputs that share their ranges.
MOST_REFITS = 16
_MOST_REBUILT = 100  # with no closed form, the most inputs that each take a rebuilt fit
_FOLDS = 25  # for more inputs than that
_LABEL = "Leaving runs out"


@dataclass(frozen=True)
class _LeftOutInput:
    """The prediction of one input that was left out."""

    conditionals: list[Conditional]
    pareto_k: float
    converged: bool = True


@dataclass(frozen=True)
class _CrossValidation:
    prediction: Prediction
    doubtful: list[int]  # the user's rows whose weights or refit cannot be trusted
    scope: ValidationScope
    informative: Mask  # the user's rows that say what a new input faces


# By fit, and then by `keep_cheap`.
_results: WeakKeyDictionary[FitState, dict[bool, _CrossValidation]] = WeakKeyDictionary()


def loo(fitted: FitState, keep_cheap: bool = False, which: str = "") -> Prediction:
    """As `Fit.loo`. `which` says in a warning which model is meant, if not the user's own."""
    if not isinstance(keep_cheap, bool | np.bool_):
        raise ValueError(f"keep_cheap must be True or False, not {keep_cheap!r}.")
    result = _result(fitted, keep_cheap)
    if not which and (words := " ".join(result.scope.sentences())):
        warn(f"{fitted.runs.levels[-1].label}: {words}")
    if rows := result.doubtful:
        warn(
            f"{fitted.runs.levels[-1].label}{which}: the leave-one-out predictions of "
            f"{fitted.runs.levels[-1].name_rows(rows)} may be too good. Each moves the posterior "
            f"too far for importance weights (as when Pareto k is above {PARETO_LIMIT}), and its "
            f"refit did not converge or was past the limit of {MOST_REFITS}. To check one, predict "
            "it from a fit without it."
        )
    return result.prediction


def what_it_tells(fitted: FitState) -> tuple[ValidationScope, Mask]:
    """What the fit's `loo` speaks for, and by which of its values, (n, p).

    Runs in a crowd flatter it, and so do those left out alone where others took their values along.
    """
    result = _result(fitted, keep_cheap=False)
    finished = ~np.isnan(fitted.runs.levels[-1].given_y)
    informative = finished & result.informative[:, None]
    return result.scope, np.where(informative.sum(axis=0) > 1, informative, finished)


def _result(fitted: FitState, keep_cheap: bool) -> _CrossValidation:
    known = _results.setdefault(fitted, {})
    if keep_cheap not in known:
        with one_thread():
            known[keep_cheap] = _compute(fitted, keep_cheap)
    return known[keep_cheap]


def _compute(fitted: FitState, keep_cheap: bool) -> _CrossValidation:
    (x, group), top = distinct_inputs(fitted.runs), fitted.runs.levels[-1]
    first, active = np.unique(group, return_index=True)[1].tolist(), fitted.runs.inputs.active
    sources, doubtful, tested = [], np.zeros(len(x), dtype=bool), set[int]()
    by_value, is_kept = np.zeros((2, len(x)), dtype=bool)
    for emulator in fitted.emulators:
        part, own = fitted.of_group(emulator), emulator.runs.levels[-1]
        conditionals, inputs = without_their_values(part, x, keep_cheap)
        by_value[list(conditionals)], tested = True, tested | inputs
        is_kept |= (was_run := own.find(x, active) >= 0)
        # There is nothing to leave out where a run is spare, or is void or failed for this output.
        if others := [i for i in np.flatnonzero(~was_run).tolist() if i not in conditionals]:
            none = [np.empty(0, dtype=np.intp)] * len(emulator.levels)
            conditionals |= _at_same_draws(part, none, x, others)
        known = {i: _LeftOutInput(each, 0) for i, each in conditionals.items()}
        if alone := [i for i in range(len(x)) if i not in known]:
            rows = [top.name_rows([first[i]]) for i in alone]
            known |= zip(alone, _estimates(part, x[alone], rows, keep_cheap), strict=True)
        estimates = [known[i] for i in range(len(x))]
        doubtful |= [each.pareto_k > PARETO_LIMIT or not each.converged for each in estimates]
        chunks = _with_stated_noise([estimates[i].conditionals for i in group], top, emulator.runs)
        smearing = partial(emulator.smearing, x[group]) if emulator.smearing else None
        sources.append(
            GroupPrediction(emulator.runs, partial(_stored, _joined(chunks)), smearing=smearing)
        )
    index = None if len(top.numbers) == len(top.source.x) else pd.Index(top.numbers)
    void = None if top.source.void is None else top.source.void[top.numbers]
    # The fit is the key of a weak cache, so its result must not refer to it.
    t, directions = fitted.runs.index(-1), replace(fitted).directions
    prediction = Prediction(fitted.runs, top.given_x, sources, t, index, void, None, directions)
    informative = (by_value if tested else is_kept)[group]
    rows_in_doubt = np.flatnonzero(doubtful[group]).tolist()
    return _CrossValidation(
        prediction, rows_in_doubt, ValidationScope.of(fitted, tested), informative
    )


def _at_same_draws(
    fitted: FitState, lost: list[Index], x: Array, members: list[int]
) -> dict[int, list[Conditional]]:
    """The conditionals at some of the inputs x, without the `lost` rows of each level. So
    small a loss hardly moves the draws, and some of them serve as they are."""
    [rest] = at_same_draws(fitted, lost, FEW_DRAWS).emulators
    chunks = rest.chunks(x[members], spread=True, noise=True)
    found = [point for chunk in chunks for point in by_point(chunk)]
    return dict(zip(members, found, strict=True))


def _with_stated_noise(
    chunks: list[list[Conditional]], top: Level, own: Runs
) -> list[list[Conditional]]:
    """Add each `top` row's stated variance, for an output that has its `own` runs."""
    source = own.levels[-1].source
    if source.sd is None or not source.sd.any():
        return chunks
    # A void result may lie off the output's scale, so its prediction stands in for it.
    [predicted] = own.in_user_units(np.hstack([conditionals[-1].mean for conditionals in chunks]))
    y = source.informative_y[top.numbers, 0]
    sd = source.sd[top.numbers, 0] * own.scales[0].stretch(np.where(np.isnan(y), predicted, y))
    return [[*below, last.widened(v)] for (*below, last), v in zip(chunks, sd**2, strict=True)]


def _joined(points: list[list[Conditional]]) -> list[list[Conditional]]:
    """Gather single points into chunks, whose levels have equal numbers of draws and equal ν."""
    chunks = []
    for _, group in groupby(points, lambda point: [(len(v.location), v.dof) for v in point]):
        while alike := list(islice(group, POINTS_AT_ONCE)):
            chunks.append([Conditional.joined(level) for level in zip(*alike, strict=True)])
    return chunks


def _stored(chunks: list[list[Conditional]], spread: bool) -> list[list[Conditional]]:
    return chunks


def distinct_inputs(runs: Runs) -> tuple[Array, Index]:
    """The top level's distinct inputs, and which of them each of the user's rows is."""
    top = runs.levels[-1]
    active = top.x[:, runs.inputs.active]
    _, first, group = np.unique(active, axis=0, return_index=True, return_inverse=True)
    return top.x[first], group.ravel()[top.rows]


def _estimates(
    fitted: FitState, x: Array, names: list[str], keep_cheap: bool
) -> list[_LeftOutInput]:
    """For a fit of one emulator: the closed form where there is one, and else a rebuilt fit.
    Messages call the inputs by their `names`."""
    [emulator] = fitted.emulators
    # Levels beneath a scale that is fixed at zero do not reach the top.
    lowest = max(t for t, level in enumerate(emulator.levels) if level.model.options.gamma == 0)
    first = len(emulator.levels) - 1 if keep_cheap else lowest
    rows = _rows_at(emulator, x, first, names)
    if folds := emulator.top.model.solver_kind.workload.folds:
        return _in_folds(fitted, x, rows, folds)
    samples = [PosteriorSample.of(level, len(x)) for level in emulator.levels]

    def rebuilt(i: int, refit: bool) -> _LeftOutInput:
        try:
            rest, k = without(fitted, samples, rows[i], refit)
        except DataError as error:
            label = fitted.runs.levels[-1].label
            raise DataError(
                f"{label}: {names[i]} cannot be left out. Without it: {error}"
            ) from None
        # A level that was not fitted again has had its warning.
        levels = zip(rest.emulators[0].levels, emulator.levels, strict=True)
        verdicts = [
            new.chains.verdict for new, old in levels if new.chains is not old.chains_with_kept
        ]
        converged = all(verdict.converged for verdict in verdicts if verdict)
        return _LeftOutInput(rest.emulators[0].conditionals(x[i : i + 1]), k, converged)

    closed = in_closed_form(emulator, samples, x, rows, first)
    if not closed and len(x) > _MOST_REBUILT:
        return _in_folds(fitted, x, rows, _FOLDS)
    found = {
        i: _LeftOutInput(*each) for i, each in closed.items() if not moves_an_edge(fitted, rows[i])
    }
    estimates = [found.get(i) or rebuilt(i, refit=False) for i in tracked(range(len(x)), _LABEL)]
    worst = sorted(range(len(x)), key=lambda i: -estimates[i].pareto_k)[:MOST_REFITS]
    for i in tracked(worst, _LABEL):
        if estimates[i].pareto_k > PARETO_LIMIT:
            estimates[i] = rebuilt(i, refit=True)
    return estimates


def _in_folds(
    fitted: FitState, x: Array, rows: list[list[Index]], count: int
) -> list[_LeftOutInput]:
    # At random, because every k-th input of a sorted grid may be a whole plane of it.
    folds = np.random.default_rng(0).permutation(len(x)) % count
    found: dict[int, list[Conditional]] = {}
    for fold in tracked(range(min(count, len(x))), _LABEL):
        members = np.flatnonzero(folds == fold).tolist()
        lost = [np.concatenate(each) for each in zip(*(rows[i] for i in members), strict=True)]
        found |= _at_same_draws(fitted, lost, x, members)
    return [_LeftOutInput(found[i], 0) for i in range(len(x))]


def _rows_at(emulator: Emulator, x: Array, first: int, names: list[str]) -> list[list[Index]]:
    """The rows that each level loses with each input. Those below level `first` lose none."""
    active, by_level, none = emulator.runs.inputs.active, [], np.empty(0, dtype=np.intp)
    for t, fitted_level in enumerate(emulator.levels):
        level, regression = fitted_level.model.level, fitted_level.model.regression
        by_level.append(rows := level.rows_at(x, active) if t >= first else [none] * len(x))
        worst = int(np.argmax([len(each) for each in rows]))
        q = 0 if fitted_level.model.coupling.has_proper_prior else regression.q
        if (left := len(level.x) - len(rows[worst])) <= q:
            fix = f", or fix the scale with {fixed_scale()}" if q and regression.has_scale else ""
            raise DataError(
                f"{level.label} has too few runs to leave one out: without the input of the top "
                f"level's {names[worst]} it has {left}, and needs {q + 1}. Add runs{fix}."
            )
    return [list(each) for each in zip(*by_level, strict=True)]
