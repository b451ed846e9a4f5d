"""An emulator without some of its runs, rebuilt level by level from the full one's draws."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.analysis.validation.reweighting import PARETO_LIMIT, PosteriorSample
from bayes_arcokrig.covariance.base import RANGES
from bayes_arcokrig.fitting.choices import Choices
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.groups import Place
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.outside import MARGIN
from bayes_arcokrig.sampling.guess import guess_from
from bayes_arcokrig.sampling.jobs import execute
from bayes_arcokrig.sampling.run import Chains, sample_level

# No one input is taken to make up for a log evidence that is this far below the best.
_OUT_OF_REACH_NATS = 20


def without(
    fitted: FitState, draws: Sequence[PosteriorSample], rows: Sequence[Index], refit: bool
) -> tuple[FitState, float]:
    """A fit of one emulator without the given rows of each level, and its highest Pareto k.

    Levels are reweighted by the ratio of their posteriors. One is fitted again when its
    parameters no longer mean the same, or when its k is too high and `refit` is set.
    """
    [emulator], ks = fitted.emulators, [0.0]

    def reuse(model: LevelModel, place: Place) -> FittedLevel | Chains | None:
        chains = emulator.levels[t := place[1]].chains_with_kept
        if _parameters(model) != _parameters(draws[t].model):
            return None
        if not len(rows[t]) and not model.coupling.is_moved_by(rows[:t]):
            is_same = np.array_equal(model.inputs.bounds, emulator.runs.inputs.bounds)
            return emulator.levels[t] if is_same and not any(map(len, rows[:t])) else chains
        if fitted.is_at_one_theta:  # the ranges stay, but a σ² in θ does not
            return None if np.isinf(model.dof) else chains
        if not model.solver_kind.sees_every_run:
            return _carried_over(draws[t], model)
        moved, k = _reweighted(draws[t], model)
        if moved is None:
            return None
        if refit and k > PARETO_LIMIT and fitted.settings:
            # Chains for every extension and every input would take many times the fit's own time.
            return _adapted(draws[t], chains, model, fitted.seed) if model.extensions else None
        ks.append(k)
        return moved

    choices = fitted.choices.without_allowances() if moves_an_edge(fitted, rows) else fitted.choices
    return _problem(fitted, rows, choices).fit_as(fitted, reuse=reuse), max(ks)


def moves_an_edge(fitted: FitState, rows: Sequence[Index]) -> bool:
    """Whether the rows lie so far beyond the others that a fit without them allows for that."""
    for level, own in zip(fitted.emulators[0].levels, rows, strict=True):
        if len(own) and level.allowance.terms:
            z = np.delete(level.model.design.runs.z, list(level.model.design.runs.labels), axis=1)
            rest = np.ptp(np.delete(z, own, axis=0), axis=0)
            if (np.ptp(z, axis=0) > (1 + MARGIN) * rest).any():
                return True
    return False


def at_same_draws(fitted: FitState, rows: Sequence[Index], count: int) -> FitState:
    """`without`, but each level keeps `count` of its draws, unweighted."""
    [emulator] = fitted.emulators

    def reuse(model: LevelModel, place: Place) -> Chains | None:
        level = emulator.levels[place[1]]
        if _parameters(model) != _parameters(level.model):
            return None
        return _carried_over(PosteriorSample(level.model, *level.few(count).flat), model)

    return _problem(fitted, rows, fitted.choices).fit_as(fitted, reuse=reuse)


def _carried_over(draws: PosteriorSample, model: LevelModel) -> Chains:
    moved = draws.under(model)
    return Chains(moved.candidate[None], moved.theta[None])


def anew(fitted: FitState, rows: Sequence[Index], at_mode: bool) -> FitState:
    """`without`, for a loss too large for reweighting: the draws and allowances are found again."""
    [emulator] = fitted.emulators

    def reuse(model: LevelModel, place: Place) -> FittedLevel | None:
        return None if any(map(len, rows[: place[1] + 1])) else emulator.levels[place[1]]

    problem = _problem(fitted, rows, fitted.choices.without_allowances())
    if at_mode or not fitted.settings:
        return problem.optimize(fitted.seed, 1, reuse=reuse)
    return problem.fit_as(fitted, reuse=reuse)


def _problem(fitted: FitState, rows: Sequence[Index], choices: Choices) -> Problem:
    """The rows are among the model's own runs. Any spare ones are left out too."""
    levels = (replace(each, spare=None) for each in choices.form.of_levels(fitted.runs).levels)
    runs = replace(fitted.runs, levels=tuple(map(Level.without, levels, rows)))
    return Problem.of(runs, fitted.options, fitted.selector, choices.for_other_runs())


def _parameters(model: LevelModel) -> tuple[list[int], list[tuple[str, ...]]]:
    return model.geometry.columns.tolist(), [each.names for each in model.candidates]


def _adapted(draws: PosteriorSample, chains: Chains, model: LevelModel, seed: int) -> Chains | None:
    """New draws by adaptive importance sampling, which starts from the old ones."""
    assert chains.verdict
    evidence, moved = chains.verdict.log_evidence, draws.under(model)
    near = np.flatnonzero(evidence > evidence.max() - _OUT_OF_REACH_NATS)
    targets, rng = [*map(model.density, near.tolist())], np.random.default_rng(seed)
    pairs = zip(near, targets, strict=True)
    guesses = [guess_from(moved.theta[moved.candidate == k, : each.dim], rng) for k, each in pairs]
    found = execute(sample_level(targets, None, np.random.SeedSequence(seed), guesses))
    return Chains(near[found.candidate], found.theta) if found else None


def _reweighted(draws: PosteriorSample, model: LevelModel) -> tuple[Chains | None, float]:
    moved = draws.under(model)
    log_weights = moved.log_density - draws.log_density
    if not np.isfinite(log_weights.max()):
        return None, np.inf
    shortness = np.empty(len(log_weights))
    for k in np.unique(moved.candidate):
        here = moved.candidate == k
        shortness[here] = model.candidates[k].unpack(moved.theta[here]).get(RANGES).sum(axis=1)
    picks, k = draws.resample(log_weights, shortness)
    return Chains(moved.candidate[None, picks], moved.theta[None, picks]), k
