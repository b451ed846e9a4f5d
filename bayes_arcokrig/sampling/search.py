"""Finding a density's modes: a wide scatter, then ascents from the best of it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.sampling.optimiser import NEGLIGIBLE_NATS, Maxima, Objective, maximise
from bayes_arcokrig.sampling.target import Target

# Near a singular R the density has rounding noise of about 0.01, so differences need long steps.
_SLOPE_STEP = 0.01
_CURVATURE_STEP = 0.2
_LONGEST_STEP_SDS = 8  # of the peak, that such a step may span
_MAX_STARTS = 16
_SCATTER_PER_START = 24
_MAX_MODES = 4
_COARSE_MODES = 2  # the modes of a coarser density that are climbed again
_DISTINCT = 0.6  # points that are closer than this along every axis belong to one mode
_LEAST_SD, _MAX_SD = 1e-6, 2.0  # of a Laplace approximation, along any direction
_FULL_PRECISION_NATS = 1e-12


def find_modes(target: Target, rng: np.random.Generator, effort: int = 1) -> Maxima:
    """Search from 4 to 16 starts, times `effort`. Cheap densities get more, as they are free."""
    count = effort * int(min(target.dim + 3 + costs.CALL_OVERHEAD_US / target.cost, _MAX_STARTS))
    scatter = target.disperse(rng, _SCATTER_PER_START * count)
    heights = target.log_prob(scatter)
    # The best few of all would sit in one basin. So most starts win a separate heat, and the
    # rest are good points that lie far from any better one.
    remote = count // 3
    winners = heights.reshape(count, -1).argmax(axis=1) + _SCATTER_PER_START * np.arange(count)
    good = np.argsort(-heights)[: min(len(scatter) // 3, _SCATTER_PER_START * _MAX_STARTS)]
    squares = squareform(pdist(scatter[good] / scatter.std(axis=0), "sqeuclidean"))
    gaps = np.where(np.tri(len(good), k=-1, dtype=bool), squares, np.inf).min(axis=1)
    starts = np.concatenate([good[np.argsort(-gaps)[:remote]], winners[remote:]])
    return climb(target, scatter[np.unique(starts)])


def ascend(target: Target, points: Array, covariances: Array | None, **limits: Any) -> Maxima:
    """`maximise` for a target, with its `limits`."""
    return maximise(_with_slope(target), points, covariances, **limits)


def climb(target: Target, points: Array, covariances: Array | None = None) -> Maxima:
    """The few highest distinct modes uphill of some points, highest first. There are none if no
    point has a finite density. `covariances` are guesses at those of the modes."""
    ends = ascend(target, points, covariances, merge_within=_DISTINCT)
    ends = ends[np.argsort(-ends.heights)]
    is_near = (np.abs(ends.points[:, None] - ends.points) <= _DISTINCT).all(axis=2).tolist()
    kept: list[int] = []
    for k in range(np.count_nonzero(ends.heights > ends.heights[0] - NEGLIGIBLE_NATS)):
        if not any(is_near[k][j] for j in kept):
            kept.append(k)
    modes = ends[np.array(kept[:_MAX_MODES], dtype=np.intp)]
    variances, axes = np.linalg.eigh(modes.covariances)
    variances = variances.clip(_LEAST_SD**2, _MAX_SD**2)
    return Maxima(modes.points, modes.heights, (axes * variances[:, None]) @ axes.mT)


def coarse_to_fine(target: Target, find: Callable[[Target], Maxima]) -> tuple[Maxima, bool]:
    """`find` the modes of the target's coarsest version, and climb from there through the finer
    ones. The flag says whether there were any, which leaves the covariances inexact."""
    if (coarser := target.coarser()) is not None:
        modes, is_inexact = coarse_to_fine(coarser, find)
        if len(modes := modes[:_COARSE_MODES]):
            covariances = (modes if is_inexact else with_laplace(coarser, modes)).covariances
            if len(modes := climb(target, modes.points, covariances / 2)):
                return modes, True
    return find(target), False


def look_further(target: Target, modes: Maxima) -> Maxima:
    """The modes, with any higher one that a long stride along one axis comes upon.

    The range of an input that has no effect can have a mode short of its best one.
    """
    if not len(modes):
        return modes
    axes = 2 * _MAX_SD * np.eye(target.dim)  # just beyond the widest Laplace approximation
    heights = target.log_prob(points := modes.points[0] + np.vstack([axes, -axes]))
    if heights.max() <= modes.heights[0] + 1:
        return modes
    starts = np.vstack([points[heights.argmax()], modes.points])
    return climb(target, starts, np.concatenate([modes.covariances[:1], modes.covariances]))


def best_mode(target: Target, rng: np.random.Generator, effort: int) -> Maxima:
    """The highest mode that a wide search finds, to full precision, if there is any."""
    find = partial(find_modes, rng=rng, effort=effort)
    is_wide = effort > 1 and target.cost < costs.COSTLY_US
    modes = find(target) if is_wide else coarse_to_fine(target, find)[0]
    if not len(modes):
        return modes
    return with_laplace(target, polished(target, modes.points, modes.covariances))


def polished(target: Target, points: Array, covariances: Array) -> Maxima:
    """The highest of the modes near some rough ones, to full precision."""
    precise = _with_slope(target, central=True)
    ends = maximise(precise, points, covariances, tolerance=_FULL_PRECISION_NATS)
    return ends[np.argsort(-ends.heights)[:1]]


def with_laplace(target: Target, modes: Maxima) -> Maxima:
    """The modes, with the covariances of Laplace's approximation. One is dropped if the density
    cannot be computed there, as where a matrix is only just singular."""
    if not len(modes):
        return modes
    hessians = _negative_hessians(target, modes.points)
    usable = np.flatnonzero(np.isfinite(hessians).all(axis=(1, 2)))
    modes, (curvatures, axes) = modes[usable], np.linalg.eigh(hessians[usable])
    curvatures = np.abs(curvatures).clip(_MAX_SD**-2, _LEAST_SD**-2)
    return Maxima(modes.points, modes.heights, (axes / curvatures[:, None]) @ axes.mT)


def _with_slope(target: Target, *, central: bool = False) -> Objective:
    """The log density and its gradient, which is by differences if those are cheaper."""
    steps = _SLOPE_STEP * np.eye(dim := target.dim)
    stencil = np.concatenate([np.zeros((1, dim)), steps, *([-steps] if central else [])])
    if target.gradient_cost < len(stencil) * target.cost:
        return lambda x, _: (*target.with_gradient(x), None)

    def by_differences(x: Array, _: Index) -> tuple[Array, Array, None]:
        values = target.log_prob((x[:, None] + stencil).reshape(-1, dim)).reshape(len(x), -1)
        behind = values[:, dim + 1 :] if central else values[:, :1]
        with np.errstate(invalid="ignore"):
            slope = (values[:, 1 : dim + 1] - behind) / (_SLOPE_STEP * (1 + central))
        return values[:, 0], np.where(np.isfinite(slope), slope, 0.0), None

    return by_differences


def _negative_hessians(target: Target, points: Array) -> Array:
    """A step far longer than the peak is wide measures its tails. That widens the first proposal,
    which mostly helps. But it loses the correlations of `narrow` axes, so their steps shorten."""
    lengths, narrow = np.full(points.shape, _CURVATURE_STEP), target.narrow
    while True:
        per_step = _second_differences(target, points, lengths[:, None])
        sds = np.sqrt(np.abs(per_step.diagonal(0, 1, 2)))  # that each step spans
        is_long = (sds > _LONGEST_STEP_SDS) & (lengths > _LEAST_SD) & narrow
        if not is_long.any():
            return per_step / (lengths[:, None] * lengths[..., None])
        lengths[is_long] /= sds[is_long]


def _second_differences(target: Target, points: Array, lengths: Array) -> Array:
    """Their negatives, from gradients or from values, whichever are cheaper. The steps at each
    point have some `lengths`, (k, 1, dim)."""
    (count, dim), axes = points.shape, np.eye(target.dim)
    if 2 * target.gradient_cost < (dim + 1) * target.cost:
        around = points[:, None] + lengths * np.concatenate([-axes, axes]) / 2
        slopes = target.with_gradient(around.reshape(-1, dim))[1].reshape(count, 2, dim, dim)
        changes = (slopes[:, 0] - slopes[:, 1]) * lengths
        return (changes + changes.mT) / 2
    i, j = np.nonzero(axes.cumsum(axis=1))  # the upper triangle
    moves = np.maximum(axes[i], axes[j])
    around = points[:, None] + lengths * np.concatenate([np.zeros((1, dim)), moves, -moves])
    values = target.log_prob(around.reshape(-1, dim)).reshape(count, -1)
    centre = np.where(values[:, :1] > -np.inf, values[:, :1], np.nan)
    drops = np.minimum(centre - values[:, 1:], 1e3).reshape(count, 2, -1).sum(axis=1)
    both = np.empty((count, dim, dim))
    both[:, i, j] = both[:, j, i] = drops
    own = drops[:, i == j]
    return np.where(axes, both, (both - own[:, None] - own[..., None]) / 2)
