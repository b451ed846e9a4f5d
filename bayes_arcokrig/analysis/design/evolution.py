"""The global optimiser: differential evolution in a box, for scores with ridges and steps.

It follows GDE3 (Kukkonen and Lampinen 2005), which for one score is the classic method. Points are
held as shares of the box, as `Box.from_unit` takes them.
"""

from collections.abc import Callable

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.design.fronts import leaders, ranked
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.runs.arrays import LARGEST

Score = Callable[[Array], Array]  # of points (m, d), as (m,) or (m, aims); higher is better

MEMBERS = 40  # of a population
GENERATIONS = 20  # are enough to close in on a peak that the population surrounds
# Members may pass the unit cube by this much and count as on its face, where optima often lie.
_OVERHANG = 0.1


def scattered(score: Score, box: Box, count: int, rng: np.random.Generator, *more: Array) -> Array:
    """The best `count` among many evenly spread points and any `more`."""
    unit = np.vstack([box.spread(SURVEY_POINTS // 2, rng), *more])
    return unit[ranked(_heights(score, box, unit), count)]


def around(points: Array, count: int, rng: np.random.Generator) -> Array:
    """A population at all distances from some points, from the box's rounding to a tenth of it."""
    points = np.resize(points, (count, points.shape[1]))
    lengths = rng.permutation(np.geomspace(1e-4, 0.1, count))
    return np.asarray(points + lengths[:, None] * rng.normal(size=points.shape)).clip(0, 1)


def evolved(
    score: Score, box: Box, members: Array, rng: np.random.Generator, generations: int = GENERATIONS
) -> tuple[Array, Array]:
    """The last population, the best first, and every point that was tried, in turn."""
    heights, size, tried = _heights(score, box, members), len(members), [members]
    for _ in range(generations):
        tried.append(children := _children(members, heights, rng))
        theirs = _heights(score, box, children)
        # A child replaces its parent if it is no worse, and joins it if neither beats the other.
        wins, loses = (theirs >= heights).all(axis=1), (theirs <= heights).all(axis=1)
        members = np.vstack([members[~wins], children[wins | ~loses]])
        heights = np.vstack([heights[~wins], theirs[wins | ~loses]])
        kept = ranked(heights, size)
        members, heights = members[kept], heights[kept]
    return members.clip(0, 1), np.vstack(tried).clip(0, 1)


def _children(members: Array, heights: Array, rng: np.random.Generator) -> Array:
    """Each starts from a member that no other beats, and steps by the difference of two others."""
    (size, d), best = members.shape, leaders(heights)
    own = np.arange(size)
    bases = np.where(np.isin(own, best), own, rng.choice(best, size))
    ends = rng.choice(heights.argmax(axis=0), size)  # which have neighbours on one side only
    bases = np.where(rng.random(size) < _OVERHANG, ends, bases)
    first = rng.integers(size, size=size)
    steps = members[first] - members[(first + rng.integers(1, size, size)) % size]
    # Members of a front differ by its whole length, so some steps shrink to their spacing.
    lengths = rng.uniform(0.5, 1, size) / len(best) ** rng.random(size)
    crossed = rng.random((size, d)) < 0.9
    crossed[own, rng.integers(d, size=size)] = True
    children = np.where(crossed, members[bases] + lengths[:, None] * steps, members)
    is_lost = np.abs(children - 0.5) > 0.5 + _OVERHANG
    return np.where(is_lost, rng.uniform(-_OVERHANG, 1 + _OVERHANG, (size, d)), children)


def _heights(score: Score, box: Box, unit: Array) -> Array:
    """Points are scored as the box rounds them, and lose to all others if it does not hold them."""
    x = box.rounded(box.from_unit(unit.clip(0, 1)))
    heights = np.where(box.holds(x, box.free)[:, None], score(x).reshape(len(x), -1), -np.inf)
    return np.nan_to_num(heights, nan=-np.inf).clip(-(LARGEST**1.5))
