"""Closing in on the best point of a box, for a score that may have ridges and steps."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import differential_evolution

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.inputs.box import Box

Score = Callable[[Array], Array]  # of points (m, d); higher is better

# The steps, as shares of the box, by which a random ascent closes in on a peak.
_STEPS = (0.2, 0.1, 0.05, 0.02, 0.005)
# Points may pass the unit cube by this much and count as on its face, where optima often lie.
_OVERHANG = 0.1
_NUDGES = 1e-4, 0.1  # the least and the greatest distance `around` a point


def peaks(unit: Array, box: Box, count: int, score: Score, rng: np.random.Generator) -> Array:
    """The best of some points of the unit cube, and where a random ascent takes each."""
    heights = score(box.from_unit(unit))
    best = np.argsort(-heights, kind="stable")[: count // 2]
    starts, points, heights = unit[best], unit[best], heights[best]
    for step in np.repeat(_STEPS, 2):
        # The leader takes many steps, in case the peak is narrow in many inputs.
        owner = np.r_[: len(points), np.full(len(points), heights.argmax())]
        trials = np.clip(points[owner] + step * rng.normal(size=points[owner].shape), 0, 1)
        for k, trial, value in zip(owner, trials, score(box.from_unit(trials)), strict=True):
            if value > heights[k]:
                points[k], heights[k] = trial, value
    return np.vstack([starts, points])


def around(point: Array, count: int, rng: np.random.Generator) -> Array:
    """Points of the unit cube at all sorts of distances from one."""
    steps = np.geomspace(*_NUDGES, count)[:, None] * rng.normal(size=(count, len(point)))
    return np.asarray(point + steps).clip(0, 1)


def evolved(
    unit: Array, box: Box, generations: int, score: Score, rng: np.random.Generator
) -> Array:
    """The best point that differential evolution finds from these, which follows a narrow ridge.
    Points are scored as the box rounds them."""

    def loss(columns: Array) -> Array:
        x = box.rounded(box.from_unit(columns.T.clip(0, 1)))
        heights = np.where(box.holds(x, box.free), score(x), -np.inf)
        return -np.arcsinh(np.nan_to_num(heights, neginf=-1e300))

    found = differential_evolution(
        loss,
        [(-_OVERHANG, 1 + _OVERHANG)] * unit.shape[1],
        maxiter=generations,
        init=unit,
        recombination=0.9,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        seed=rng,
    )
    return np.asarray(found.x).clip(0, 1)
