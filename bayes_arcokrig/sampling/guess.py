"""A first view of a density, from Laplace approximations at its modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.search import (
    Modes,
    climb,
    coarse_to_fine,
    find_modes,
    laplace,
    look_further,
)
from bayes_arcokrig.sampling.target import Target

# A climb costs about so many evaluations. Only the progress bar and the jobs' order depend on it.
_CLIMB_WORK = 150
_CLIMB_CALL = 16  # and each of its calls of the density so many
_MOST_MODES = 6  # the first proposal has a component for each of so many
_WIDENING = 1.5  # of each one's covariance
_FLATTENING = 3  # of the log masses that give their weights
# An inexact curvature may cost a log evidence so much, and a half more for each parameter.
_WITHIN_REACH = 12
_DRAWS_EACH = 4  # so many distinct draws for each parameter can start a proposal
_EFFICIENCY = 0.5  # they count as this share of independent ones


@dataclass(frozen=True)
class Guess:
    """All but the evidence are None if no point had a finite density."""

    log_evidence: float = -np.inf
    proposal: Proposal | None = None
    mode: Array | None = None  # the one with the most mass
    covariance: Array | None = None  # around it
    unmeasured: Modes | None = None  # the modes, if their curvatures have yet to be measured


def likeliest(guesses: Sequence[Guess]) -> tuple[int, Array | None]:
    """Which has the most evidence, and its mode."""
    k = int(np.argmax([guess.log_evidence for guess in guesses]))
    return k, guesses[k].mode


def search(target: Target, seed: np.random.SeedSequence) -> Guess:
    """From a wide search."""
    return guess_by(target, partial(find_modes, rng=np.random.default_rng(seed)))


def search_job(target: Target, seed: np.random.SeedSequence) -> Job:
    return climbing_job(search, target, seed, effort=target.dim)


def guess_job(target: Target, find: Callable[[Target], Modes]) -> Job:
    return climbing_job(guess_by, target, find)


def climbing_job(function: Callable[..., Any], target: Target, *more: Any, effort: int = 1) -> Job:
    work = effort * _CLIMB_WORK * target.cost
    return Job(function, (target, *more), work, _CLIMB_CALL * target.cost)


def guess_by(target: Target, find: Callable[[Target], Modes]) -> Guess:
    """From the modes that `find` gives for the target, or for a coarser version of it."""
    modes, is_coarse = coarse_to_fine(target, find)
    if is_coarse:
        return replace(_guess(modes, modes.inverses), unmeasured=modes)
    return _sharp(target, modes)


def guess_above(target: Target, point: Array) -> Guess:
    """From the one mode that lies uphill of a point."""
    return _sharp(target, climb(target, point[None]))


def guess_from(draws: Array, rng: np.random.Generator) -> Guess | None:
    """From enough draws of a posterior that is nearby. The evidence is left to the pilot."""
    distinct = len(np.unique(draws, axis=0))
    if distinct < _DRAWS_EACH * (draws.shape[1] + 2):
        return None
    return Guess(proposal=Proposal.of_draws(draws, _EFFICIENCY * distinct, rng))


def sharpened(
    targets: Sequence[Target], guesses: Sequence[Guess], best: float = -np.inf
) -> Plan[list[Guess]]:
    """The guesses, with curvatures measured for those that could rival the `best` evidence."""
    best = max(best, *(guess.log_evidence for guess in guesses), -np.inf)
    jobs = {
        k: climbing_job(_sharp, target, guess.unmeasured)
        for k, (target, guess) in enumerate(zip(targets, guesses, strict=True))
        if guess.unmeasured and guess.log_evidence > best - _WITHIN_REACH - target.dim / 2
    }
    found = dict(zip(jobs, (yield list(jobs.values())), strict=True))
    return [found.get(k, guess) for k, guess in enumerate(guesses)]


def _sharp(target: Target, modes: Modes) -> Guess:
    modes = look_further(target, modes)
    return _guess(modes, np.array([laplace(target, x) for x in modes.points[:_MOST_MODES]]))


def _guess(modes: Modes, covariances: Array) -> Guess:
    if not (count := len(covariances)):
        return Guess()
    points, covariances = modes.points[:count], (covariances + covariances.mT) / 2
    masses = modes.heights[:count] + np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
    proposal = Proposal.around(points, _WIDENING * covariances, softmax(masses / _FLATTENING))
    best = masses.argmax()
    return Guess(float(masses[best]), proposal, points[best], covariances[best])
