"""Bands that hold all of a point's outputs at once.

Each is the outputs' own intervals, all stretched about their medians by one factor on the model's
scale. That factor is the least with which the wanted share of joint paths lies wholly inside.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.posterior.variates import Variates, correlated
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.quantiles import PATH_COUNTS, quantiles

_PATHS_OUTSIDE = 200  # there are enough paths for this number to leave the band


def bands(
    groups: Sequence[Iterable[list[Conditional]]],
    directions: Sequence[Sequence[Array]],
    points: int,
    ends: Sequence[float],
) -> list[Array]:
    """The lower and upper edges of each group of outputs, (2, p, m), from its chunks of points.

    `directions` has each level's unit residuals for each group, and `ends` an interval's.
    """
    prob, rng = ends[1] - ends[0], np.random.default_rng(0)
    size = int(np.clip(_PATHS_OUTSIDE / (1 - prob), *PATH_COUNTS))
    by_level = [correlated(each, size, rng) for each in directions]
    needed, intervals = np.zeros((points, size), dtype=np.float32), []
    for chunks, variates in zip(groups, zip(*by_level, strict=True), strict=True):
        found, rows, students = [], iter(needed), list[Array]()
        for conditionals in chunks:
            students = students or [*map(_students, variates, conditionals)]
            found.append(own := quantiles(conditionals, np.array([ends[0], 0.5, ends[1]])))
            for i, row in zip(range(own.shape[2]), rows, strict=False):
                lower, median, upper = own[..., i] - conditionals[-1].mean[:, i]
                errors = _errors(conditionals, i, variates, students) - median
                over, under = (np.where(v, v, np.inf) for v in (upper - median, lower - median))
                np.maximum(row, np.maximum(errors / over, errors / under).max(axis=1), out=row)
        intervals.append(np.dstack(found))
    stretch = np.maximum(np.quantile(needed, prob, axis=1), 1).astype(float)
    return [own[::2] + (stretch - 1) * (own[::2] - own[1]) for own in intervals]


def typical_errors(
    groups: Sequence[Iterable[list[Conditional]]],
    directions: Sequence[Sequence[Array]],
    points: int,
) -> list[Array]:
    """For each group of outputs, the lower quartile, the mean, the upper quartile and then a few
    joint paths, (3 + paths, p, m). Each point has random numbers of its own."""
    size, rng = 2 * _PATHS_OUTSIDE // points, np.random.default_rng(0)
    by_level, found = [correlated(each, size * points, rng) for each in directions], []
    for chunks, variates in zip(groups, zip(*by_level, strict=True), strict=True):
        own: list[Array] = []
        for conditionals in chunks:
            students = [*map(_students, variates, conditionals)]
            lower, upper = quantiles(conditionals, np.array([1 / 4, 3 / 4])).mT
            for i, mean in enumerate(conditionals[-1].mean.T):
                rows = np.arange(size) + size * len(own)
                few = [each.of(rows) for each in variates], [each[rows] for each in students]
                own.append(
                    np.vstack([lower[i], mean, upper[i], mean + _errors(conditionals, i, *few)])
                )
        found.append(np.dstack(own))
    return found


def _students(variates: Variates, conditional: Conditional) -> Array:
    return variates.normal("band", 1)[..., 0] * variates.stretch(conditional.dof)[:, None]


def _errors(
    conditionals: Sequence[Conditional],
    point: int,
    variates: Sequence[Variates],
    students: Sequence[Array],
) -> Array:
    """Joint paths' offsets from the top level's mean, (paths, p)."""
    e = np.zeros(1)
    for conditional, own, t in zip(conditionals, variates, students, strict=True):
        assert conditional.spread is not None
        picks = own.draws(len(conditional.location))
        slope, c0, c1, c2 = np.ascontiguousarray(conditional.spread[..., point])[:, picks]
        offset = (conditional.location[..., point] - conditional.mean[:, point])[picks]
        e = offset + slope * e + np.sqrt(np.abs((c2 * e + c1) * e + c0)) * t
    return e
