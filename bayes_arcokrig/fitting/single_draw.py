"""Fits at a single θ."""

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.sampling.search import best_mode
from bayes_arcokrig.sampling.target import Target

EFFORT = 8  # of the search for the highest mode, by default


def mode_and_evidence(
    target: Target, seed: np.random.SeedSequence, effort: int
) -> tuple[Array | None, float]:
    mode = best_mode(target, np.random.default_rng(seed), effort)
    return (mode.points[0], float(mode.log_masses[0])) if len(mode) else (None, -np.inf)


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
