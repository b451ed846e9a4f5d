"""The global optimiser: differential evolution in a box, for a score with ridges and steps.

Points are held as shares of the box, as `Box.from_unit` takes them.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import differential_evolution

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS

Score = Callable[[Array], Array]  # of points (m, d) in the box; higher is better

MEMBERS = 40  # of a population
GENERATIONS = 20  # are enough to close in on a peak that the population surrounds
# Members may pass the unit cube by this much and count as on its face, where optima often lie.
_OVERHANG = 0.1


def scattered(score: Score, box: Box, rng: np.random.Generator, *more: Array) -> Array:
    """Many evenly spread points and any `more`, the best first."""
    unit = np.vstack([sobol(len(box.free), SURVEY_POINTS // 2, rng), *more])
    return unit[np.argsort(-score(box.from_unit(unit)), kind="stable")]


def around(point: Array, rng: np.random.Generator) -> Array:
    """A population at all distances from a point, from the box's rounding to a tenth of it."""
    steps = np.geomspace(1e-4, 0.1, MEMBERS)[:, None] * rng.normal(size=(MEMBERS, len(point)))
    return np.asarray(point + steps).clip(0, 1)


def evolved(
    score: Score, box: Box, members: Array, rng: np.random.Generator, generations: int = GENERATIONS
) -> Array:
    """The best point, and then every point that was tried, in turn. Points are scored as the box
    rounds them, and lose to all others if it does not hold them."""
    tried = []

    def loss(columns: Array) -> Array:
        tried.append(columns.T.clip(0, 1))
        x = box.rounded(box.from_unit(tried[-1]))
        heights = np.where(box.holds(x, box.free), score(x), -np.inf)
        return -np.arcsinh(np.nan_to_num(heights, neginf=-1e300))

    found = differential_evolution(
        loss,
        [(-_OVERHANG, 1 + _OVERHANG)] * members.shape[1],
        maxiter=generations,
        init=members,
        recombination=0.9,
        tol=1e-12,  # at 0, rounding error would decide whether equal members have converged
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=rng,
    )
    return np.vstack([found.x.clip(0, 1), *tried])
