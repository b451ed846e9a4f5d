"""Fits at a single θ."""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.sampling.adjustment import adjustments
from bayes_arcokrig.sampling.guess import Guess, climbing_job
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.search import best_mode, polished
from bayes_arcokrig.sampling.target import Target

EFFORT = 8  # of the search for the highest mode, by default


def highest_mode(target: Target, seed: np.random.SeedSequence, effort: int) -> Guess:
    if not len(mode := best_mode(target, np.random.default_rng(seed), effort)):
        return Guess()
    return Guess(float(mode.log_masses[0]), mode=mode.points[0], covariance=mode.covariances[0])


def at_likeliest(targets: Sequence[Target], guesses: Sequence[Guess]) -> Plan[Chains | None]:
    """The mode of the target with the most evidence. That of an approximation is made exact."""
    moves = yield from adjustments(targets, guesses)
    k = int(np.argmax([v.log_evidence + own.lift for v, own in zip(guesses, moves, strict=True)]))
    mode, covariance = guesses[k].mode, guesses[k].covariance
    if mode is not None and covariance is not None and (exact := targets[k].exact()):
        start = (mode + moves[k].shift)[None], covariance[None]
        [found] = yield [climbing_job(polished, exact, *start)]
        mode = found.points[0]
    return single_draw(k, mode)


def single_draw(candidate: int, theta: Array | None) -> Chains | None:
    return None if theta is None else Chains(np.array([[candidate]]), theta[None, None])


def checked(model: LevelModel, chains: Chains | None) -> Chains:
    if chains is None:
        raise DataError(
            f"{model.level.label}: no ranges were found at which the posterior under the "
            f"{model.prior.name} prior can be computed. Runs may lie too close together "
            f"for this kernel. Use the default model, or {option('nugget', True)}."
        )
    return chains
