"""Variants of a fit that an analysis works on in its place."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.errors import warn
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import transforms_of
from bayes_arcokrig.sampling.run import Chains

# ν is raised to this if it is less, so that a level's variance exists and can be compared.
_LEAST_DOF = 3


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
