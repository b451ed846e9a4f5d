"""Finding the modes: a wide scatter, then quasi-Newton climbs from the best of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.optimiser import maximise
from bayes_arcokrig.sampling.target import Target

# Near a singular R the density has rounding noise of about 0.01, so differences need long steps.
_STEP = 0.01
_CURVATURE_STEP = 0.2  # for a curvature from values
_GRADIENT_STEP = 0.1  # and from gradients
_POLISH_STEP = 1e-3
_NEGLIGIBLE = 12.0  # a mode this far below the best one holds no mass worth sampling
_STARTS = 3  # climbs start from so many points, one more for each parameter, and any that are free
_MOST_STARTS = 16
_HEAT = 24  # each start wins a heat of so many scattered points
_MOST_GOOD = 1000  # remote starts are picked among so many, whose distances are quick to find
_FROM_COARSER = 2  # so many modes of a coarser density are climbed again
_FINER = 2  # a density has about so many times the curvature of its coarser version
_POLISHED = 4  # `best_mode` takes so many modes to full precision
_JOINED = 0.5  # a climb ends when it is this close to a higher climb
_DISTINCT = 0.7  # modes that are closer than this along every axis are one
_STRIDE = 4.0  # a higher mode is looked for so far along each axis
_LEAST_CURVATURE = 0.25  # a flat direction gets this, which is a standard deviation of 2
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class Modes:
    """Distinct local maxima, highest first. There are none if no point had a finite density."""

    points: Array  # (k, dim)
    heights: Array  # (k,)
    inverses: Array  # of the curvatures there, as far as the climbs learnt them, (k, dim, dim)


def find_modes(target: Target, rng: np.random.Generator, effort: int = 1) -> Modes:
    """Search from 4 to 16 starts, times `effort`."""
    count = effort * int(min(_STARTS + target.dim + costs.FREE / target.cost, _MOST_STARTS))
    scatter = target.disperse(rng, _HEAT * count)
    heights = target.log_prob(scatter)
    # The best few of all would sit in one basin. So most starts win a separate heat, and the
    # rest are good points that lie far from any better one.
    remote = count // 3
    winners = heights.reshape(count, -1).argmax(axis=1) + _HEAT * np.arange(count)
    good = np.argsort(-heights)[: min(len(scatter) // 3, _MOST_GOOD)]
    gaps = squareform(pdist(scatter[good] / scatter.std(axis=0)))
    gaps[np.triu_indices(len(good))] = np.inf
    starts = np.r_[good[np.argsort(-gaps.min(axis=1))[:remote]], winners[remote:]]
    return climb(target, scatter[np.unique(starts)])


def coarse_to_fine(target: Target, find: Callable[[Target], Modes]) -> tuple[Modes, bool]:
    """`find` the modes of the target's coarsest version, and climb from there through the finer
    ones. The flag says whether there were any, which leaves the curvatures inexact."""
    if (coarser := target.coarser()) is not None:
        modes, is_coarse = coarse_to_fine(coarser, find)
        starts, inverses = modes.points[:_FROM_COARSER], modes.inverses[:_FROM_COARSER]
        if len(starts):
            inverses = inverses if is_coarse else np.array([laplace(coarser, x) for x in starts])
            if len((modes := climb(target, starts, inverses / _FINER)).points):
                return modes, True
    return find(target), False


def best_mode(target: Target, rng: np.random.Generator, effort: int) -> Array | None:
    """The highest mode that a wide search finds, to full precision."""

    def loss(point: Array) -> float:
        return -max(target.log_prob(point[None])[0], -1e100)

    def with_gradient(point: Array) -> tuple[float, Array]:
        if target.cost > costs.COSTLY and np.isfinite(target.gradient_cost):
            [height], [slope] = target.with_gradient(point[None])
            return -max(height, -1e100), -slope
        steps = _POLISH_STEP * np.eye(len(point))
        values = target.log_prob(np.vstack([point, point + steps, point - steps]))
        values = np.maximum(values, max(values[0], -1e100) - 1)
        return -values[0], np.subtract(*values[1:].reshape(2, -1)[::-1]) / (2 * _POLISH_STEP)

    find = partial(find_modes, rng=rng, effort=effort)
    is_wide = effort > 1 and target.cost < costs.COSTLY
    starts = (find(target) if is_wide else coarse_to_fine(target, find)[0]).points[:_POLISHED]
    ends = [minimize(with_gradient, x, jac=True, method="L-BFGS-B", tol=1e-12).x for x in starts]
    return min([*ends, *starts], key=loss, default=None)


def measure(target: Target, x: Array) -> tuple[Array, Array]:
    """The log density at each row, and its gradient, in whichever way is faster."""
    dim = target.dim
    if target.gradient_cost < (dim + 1) * target.cost:
        return target.with_gradient(x)
    stencil = np.vstack([np.zeros(dim), _STEP * np.eye(dim)])
    values = target.log_prob((x[:, None] + stencil).reshape(-1, dim)).reshape(len(x), -1)
    with np.errstate(invalid="ignore"):
        slope = (values[:, 1:] - values[:, :1]) / _STEP
    return values[:, 0], np.where(np.isfinite(slope), slope, 0.0)


def climb(target: Target, points: Array, inverses: Array | None = None) -> Modes:
    """BFGS from all starts at once, perhaps with a guess at the curvature near each."""
    found = maximise(
        lambda x, _: (*measure(target, x), None), points, inverses, merge_within=_JOINED
    )
    x, height, inverse = found.points, found.heights, found.covariances
    kept: list[int] = []
    for k in np.argsort(-height):
        distinct = all(np.abs(x[k] - x[j]).max() > _DISTINCT for j in kept)
        if distinct and height[k] > height.max() - _NEGLIGIBLE:
            kept.append(int(k))
    return Modes(x[kept], height[kept], _tamed(inverse[kept]))


def look_further(target: Target, modes: Modes) -> Modes:
    """The modes, with any higher one that a long stride along one axis comes upon.

    The range of an input that has no effect can have a mode short of its best one.
    """
    if not len(modes.points):
        return modes
    axes = _STRIDE * np.eye(target.dim)
    points = modes.points[0] + np.vstack([np.zeros(target.dim), axes, -axes])
    heights = target.log_prob(points)
    if heights.max() <= heights[0] + 1:
        return modes
    starts = np.vstack([points[heights.argmax()], modes.points])
    return climb(target, starts, np.concatenate([modes.inverses[:1], modes.inverses]))


def laplace(target: Target, point: Array) -> Array:
    """The inverse of the curvature at a mode, with no standard deviation above 2."""
    dim = target.dim
    if 2 * target.gradient_cost < (dim + 1) * target.cost:
        steps = _GRADIENT_STEP * np.eye(dim)
        down, up = np.split(target.with_gradient(point + np.vstack([-steps, steps]))[1], 2)
        hessian = (down - up) / (2 * _GRADIENT_STEP)
        return _inverse((hessian + hessian.T) / 2)
    i, j = np.triu_indices(dim)
    steps = _CURVATURE_STEP * np.eye(dim)
    moves = np.where((i == j)[:, None], steps[i], steps[i] + steps[j])
    values = target.log_prob(point + np.vstack([np.zeros(dim), moves, -moves]))
    drops = np.minimum(values[0] - values[1:], 1e3).reshape(2, -1).sum(axis=0) / _CURVATURE_STEP**2
    own = drops[i == j]
    hessian = np.empty((dim, dim))
    hessian[i, j] = hessian[j, i] = np.where(i == j, drops, (drops - own[i] - own[j]) / 2)
    return _inverse(hessian)


def _tamed(inverse: Array) -> Array:
    """Positive definite, and with no standard deviation above 2."""
    variances, axes = np.linalg.eigh(inverse + inverse.mT)
    return (axes * np.clip(variances / 2, _LEAST_VARIANCE, 1 / _LEAST_CURVATURE)[:, None]) @ axes.mT


def _inverse(hessian: Array) -> Array:
    curvatures, axes = np.linalg.eigh(hessian)
    return (axes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)) @ axes.T
