"""A first estimate of a density's evidence, and a first proposal, from
Laplace approximations at its modes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.mixture import TEMPERATURE
from bayes_arcokrig.sampling.optimiser import NEGLIGIBLE_NATS, Maxima
from bayes_arcokrig.sampling.proposal import Proposal, least_size
from bayes_arcokrig.sampling.search import (
    climb,
    coarse_to_fine,
    find_modes,
    look_further,
    with_laplace,
)
from bayes_arcokrig.sampling.target import Target

# A climb makes about this many calls of the density, with as many points in each. The figure only
# orders the jobs, sends them to threads, and moves the progress bar.
_CLIMB_CALLS = 16
_WIDENING = 1.5  # of each mode's covariance, in the first proposal


@dataclass(frozen=True, eq=False)
class Guess:
    """What is known of a density before it is sampled. If no point had a finite density, all but
    the evidence are None."""

    log_evidence: float = -np.inf
    proposal: Proposal | None = None  # if there is a better one than the modes give
    mode: Array | None = None  # the one with the most mass
    covariance: Array | None = None  # around it
    modes: Maxima | None = None
    is_measured: bool = True  # whether their curvatures are

    def first_proposal(self) -> Proposal:
        if self.proposal:
            return self.proposal
        assert self.modes
        weights = softmax(self.modes.log_masses / TEMPERATURE)
        return Proposal.around(self.modes.points, _WIDENING * self.modes.covariances, weights)


def likeliest(guesses: Sequence[Guess]) -> tuple[int, Array | None]:
    """Which has the most evidence, and its mode."""
    k = int(np.argmax([guess.log_evidence for guess in guesses]))
    return k, guesses[k].mode


def search(target: Target, seed: np.random.SeedSequence) -> Guess:
    """The guess from a wide search for modes."""
    return guess_by(target, partial(find_modes, rng=np.random.default_rng(seed)))


def search_job(target: Target, seed: np.random.SeedSequence) -> Job:
    return climbing_job(search, target, seed, effort=target.dim)


def guess_job(target: Target, find: Callable[[Target], Maxima]) -> Job:
    return climbing_job(guess_by, target, find)


def climbing_job(function: Callable[..., Any], target: Target, *more: Any, effort: int = 1) -> Job:
    call = _CLIMB_CALLS * target.cost
    return Job(function, (target, *more), effort * _CLIMB_CALLS * call, call)


def guess_by(target: Target, find: Callable[[Target], Maxima]) -> Guess:
    """The guess from the modes that `find` gives for the target, or for a coarser version of it."""
    modes, is_coarse = coarse_to_fine(target, find)
    if is_coarse:
        return replace(_guess(modes), is_measured=False)
    return _sharp(target, modes)


def guess_above(target: Target, point: Array) -> Guess:
    """The guess from the one mode that lies uphill of a point."""
    return _sharp(target, climb(target, point[None]))


def guess_from(draws: Array, rng: np.random.Generator) -> Guess | None:
    """A proposal alone, from the draws of a similar posterior, if there are enough of them."""
    distinct = len(np.unique(draws, axis=0))
    if distinct < least_size(draws.shape[1]):
        return None
    return Guess(proposal=Proposal.of_draws(draws, distinct / 2, rng))


def sharpened(
    targets: Sequence[Target], guesses: Sequence[Guess], best: float = -np.inf
) -> Plan[list[Guess]]:
    """The guesses, with curvatures measured for those that could rival the `best` evidence."""
    best = max(best, *(guess.log_evidence for guess in guesses), -np.inf)
    jobs = {
        k: climbing_job(_sharp, target, guess.modes)
        for k, (target, guess) in enumerate(zip(targets, guesses, strict=True))
        if not guess.is_measured and guess.log_evidence > best - NEGLIGIBLE_NATS - target.dim / 2
    }
    found = dict(zip(jobs, (yield list(jobs.values())), strict=True))
    return [found.get(k, guess) for k, guess in enumerate(guesses)]


def _sharp(target: Target, modes: Maxima) -> Guess:
    return _guess(with_laplace(target, look_further(target, modes)))


def _guess(modes: Maxima) -> Guess:
    if not len(modes):
        return Guess()
    best = (masses := modes.log_masses).argmax()
    return Guess(float(masses[best]), None, modes.points[best], modes.covariances[best], modes)
