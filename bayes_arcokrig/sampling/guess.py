"""A first view of a density, from Laplace approximations at its modes."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.evidence import normalised
from bayes_arcokrig.sampling.jobs import Job
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.search import Modes, climb, find_modes, laplace, laplace_by_gradient
from bayes_arcokrig.sampling.target import Differentiable, Target

# A search takes about so many evaluations for each parameter. Only the progress bar and the order
# of the jobs depend on it.
SEARCH_WORK = 150
# Above this many microseconds an evaluation, a stand-in is searched in the target's place.
_COSTLY = 200
# The first proposal has a component for each of so many modes, each with its covariance widened so
# much, and with weights from log masses that are flattened so much.
_MOST_MODES, _WIDENING, _FLATTENING = 6, 1.5, 3


@dataclass(frozen=True)
class Guess:
    """All but the evidence are None if no point had a finite density."""

    log_evidence: float = -np.inf
    proposal: Proposal | None = None
    mode: Array | None = None  # the one with the most mass
    covariance: Array | None = None  # around it


def search(target: Target, seed: np.random.SeedSequence) -> Guess:
    """From a wide search."""
    if target.cost > _COSTLY:
        target = target.stand_in() or target
    modes = find_modes(target, np.random.default_rng(seed))
    return _guess(modes, [laplace(target, point) for point in modes.points[:_MOST_MODES]])


def search_job(target: Target, seed: np.random.SeedSequence) -> Job:
    return Job(search, (target, seed), SEARCH_WORK * target.dim * target.cost)


def climb_from(target: Differentiable, starts: Array) -> Guess:
    """From a few good starts, by the target's own gradient."""
    modes = climb(target.with_gradient, starts)
    return _guess(modes, [laplace_by_gradient(target, x) for x in modes.points[:_MOST_MODES]])


def _guess(modes: Modes, each: list[Array]) -> Guess:
    if not each:
        return Guess()
    points, covariances = modes.points[: len(each)], np.array(each)
    masses = modes.heights[: len(each)] + np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
    proposal = Proposal.around(points, _WIDENING * covariances, normalised(masses / _FLATTENING))
    best = masses.argmax()
    return Guess(float(masses[best]), proposal, points[best], covariances[best])
