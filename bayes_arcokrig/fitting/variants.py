"""Variants of a fit that an analysis works on in its place."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.fitting.columns import check_reached
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import limits_of, transforms_of
from bayes_arcokrig.runs.labels import as_list
from bayes_arcokrig.sampling.run import Chains

# ν is raised to this if it is less, so that a level's variance exists and can be compared.
_LEAST_DOF = 3
MOST_POSITIONS = 5000  # that each get a model or an answer of their own

_unmapped: WeakKeyDictionary[FitState, dict[tuple[int, ...], FitState]] = WeakKeyDictionary()


def lightened(emulator: Emulator, draws: int) -> Emulator:
    """The emulator with at most this many draws at each level, and with finite variances."""
    levels = []
    for level in emulator.levels:
        if len(level.kept) > draws or level.model.dof < _LEAST_DOF:
            finite = replace(level.model, least_dof=_LEAST_DOF)
            level = FittedLevel(finite, level.few(draws), given_allowance=level.allowance)
        levels.append(level)
    return Emulator(emulator.runs, tuple(levels))


def at_few_draws(fitted: FitState, draws: int) -> FitState:
    """The fit with its own allowances, at the draws that `FittedLevel.few` picks."""
    if all(len(level.kept) <= draws for each in fitted.emulators for level in each.levels):
        return fitted
    chains = [[level.few(draws) for level in each.levels] for each in fitted.emulators]
    problem = Problem.of(fitted.runs, fitted.options, fitted.selector, fitted.choices)
    return problem.restore(lambda _, at: chains[at[0]][at[1]], fitted.method, fitted.seed)


def of_outputs(fitted: FitState, outputs: Index, draws: int | None = None) -> FitState:
    """Some outputs, in rising order, with all the draws or those that `FittedLevel.few` picks."""
    emulators = list[Emulator]()
    for emulator in fitted.emulators:
        own = np.flatnonzero(np.isin(fitted.runs.places_of(emulator.runs), outputs))
        has_too_many = draws and any(len(level.kept) > draws for level in emulator.levels)
        if len(own) == len(emulator.runs.outputs) and not has_too_many:
            emulators.append(emulator)
        elif len(own):
            chains = [
                level.few(draws) if draws else level.chains_with_kept for level in emulator.levels
            ]
            emulators += _rebuilt(fitted.of_group(emulator), own, chains).emulators
    return replace(fitted, runs=fitted.runs.only(outputs.tolist()), emulators=tuple(emulators))


def by_position(fitted: FitState) -> FitState:
    """The fit of a curve's columns alone, with numbered ones named by where they lie."""
    runs = replace(fitted.runs, origin=None, output_map=None)
    labels = [*map(runs.axis.label, range(len(runs.outputs)))]
    is_keyed = any(
        isinstance(v, Mapping) for v in (fitted.options.transform, fitted.options.limits)
    )
    if runs.outputs_named or not runs.curve or is_keyed or len(set(labels)) < len(labels):
        return replace(fitted, runs=runs) if fitted.runs.origin else fitted
    names = dict(zip(runs.outputs, labels, strict=True))

    def renamed(by_name: Mapping[str, Any]) -> dict[str, Any]:
        return {names[name]: value for name, value in by_name.items() if name in names}

    groups = tuple(tuple(renamed(dict.fromkeys(each.runs.outputs))) for each in fitted.emulators)
    form = replace(fitted.form, scales=renamed(fitted.form.scales), groups=groups)
    levels = [
        [
            replace(v, dependence=replace(v.dependence, weights=renamed(v.dependence.weights)))
            for v in group
        ]
        for group in fitted.choices.levels
    ]
    runs = replace(runs, outputs=tuple(labels), outputs_named=True, angles=renamed(runs.angles))
    new = Problem.of(runs, fitted.options, fitted.selector, Choices(form, levels)).restore(
        lambda _, at: fitted.emulators[at[0]].levels[at[1]].chains_with_kept,
        fitted.method,
        fitted.seed,
    )
    return replace(fitted, runs=new.runs, form=new.form, emulators=new.emulators)


def _rebuilt(own: FitState, outputs: Index, chains: Sequence[Chains]) -> FitState:
    """Some outputs of a fit that has one emulator. Each level is built again, so that it agrees
    with what is left of the levels below it."""
    # Sizing the allowances anew takes less time than solving at all the draws that sized the fit's.
    levels = [
        LevelChoices.of(level, None if own.allows_for_gaps else NO_ALLOWANCE)
        for level in own.emulators[0].levels
    ]
    problem = Problem.of(
        own.runs.only(outputs.tolist()), own.options, own.selector, Choices(own.form, [levels])
    )
    return problem.restore(lambda _, place: chains[place[1]], own.method, own.seed)


def of_one(fitted: FitState, output: Any) -> tuple[FitState, Any]:
    """A fit that models this output by itself, if one is named, and its key there."""
    if not fitted.runs.origin or output is None or output in fitted.runs.landmarks:
        return fitted, output
    names = [fitted.runs.whole.outputs[fitted.runs.whole.output_index(v)] for v in as_list(output)]
    return unmapped(fitted, names), names if isinstance(output, list) else names[0]


def unmapped(fitted: FitState, outputs: Sequence[Any] | None = None) -> FitState:
    """For work that needs a model of each output by itself: the fit, or if its columns are not the
    user's outputs, a new one of some of those as they stand. They are given by name or index."""
    if not (whole := fitted.runs.origin):
        return fitted
    kept = (
        range(len(whole.outputs))
        if outputs is None
        else sorted({*map(whole.output_index, outputs)})
    )
    if len(kept) > MOST_POSITIONS:
        raise DataError(
            f"This needs a model of each position, and {len(kept):,} are past the limit of "
            f"{MOST_POSITIONS:,}. Ask about some of them by name, or fit fewer."
        )
    check_reached(whole, np.array(kept))
    if (key := tuple(kept)) not in (known := _unmapped.setdefault(fitted, {})):
        runs, given = whole.only(kept), (fitted.options.transform, fitted.options.limits)
        options = fitted.options
        if any(isinstance(each, Mapping) for each in given):
            own = transforms_of(whole, given[0]), limits_of(whole, given[1])
            transform, limits = ({whole.outputs[j]: each[j] for j in kept} for each in own)
            options = replace(options, transform=transform, limits=limits)
        known[key] = Problem.of(runs, options, fitted.selector).fit_as(fitted)
    return known[key]


def reaching(fitted: FitState, thresholds: Mapping[int, Iterable[float]]) -> FitState:
    """A fit whose scales let some outputs reach their thresholds.

    The default model may take the logarithm of an output that happens to be positive in every run.
    That is no evidence that it cannot be negative, so such an output is fitted again as it stands.
    """
    outputs, scales = fitted.runs.outputs, fitted.scales
    names = dict(zip(outputs, transforms_of(fitted.runs, fitted.options.transform), strict=True))
    opened = []
    for j, values in thresholds.items():
        if any(map(scales[j].cuts_off, values)) and names[outputs[j]] == "auto":
            opened.append(outputs[j])
            warn(
                f"The fit chose a {scales[j].name.replace('_', ' ')} scale for {outputs[j]!r}, on "
                "which it could never reach the threshold, so this answer is from a new fit with "
                f"{option('transform', 'none')}. Fit with that to save the time. If the output "
                f"truly cannot get there, state its {option('limits')}."
            )
    if not opened:
        return fitted
    options = replace(fitted.options, transform=names | dict.fromkeys(opened, "none"))
    return Problem.of(fitted.runs, options, fitted.selector).fit_as(fitted)
