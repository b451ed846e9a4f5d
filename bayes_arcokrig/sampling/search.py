"""Finding the modes: a wide scatter, then quasi-Newton climbs from the best of it."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import pdist, squareform

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.target import Target

# Near a singular R the density has rounding noise of about 0.01, so differences need long steps.
_STEP = 0.01
_CURVATURE_STEP = 0.2
# A mode this far below the best one holds no mass worth sampling.
_NEGLIGIBLE = 12.0


@dataclass(frozen=True)
class Modes:
    """Distinct local maxima, highest first. There are none if no point had a finite density."""

    points: Array  # (k, dim)
    heights: Array  # (k,)


def find_modes(target: Target, rng: np.random.Generator, effort: int = 1) -> Modes:
    """Search from 4 to 16 starts, times `effort`."""
    rough = target.rough() if effort == 1 else None
    if rough is not None:
        starts = find_modes(rough, rng).points[:2]
        modes = _climb(target, starts) if len(starts) else None
        if modes and len(modes.points):
            return modes
    # Where an evaluation is cheap, Python's overhead makes more starts nearly free.
    count = effort * int(min(3 + target.dim + 100 / target.cost, 16))
    scatter = target.disperse(rng, 24 * count)
    heights = target.log_prob(scatter)
    # The best few of all would sit in one basin. So most starts win a separate heat, and the
    # rest are good points that lie far from any better one.
    remote = count // 3
    winners = heights.reshape(count, -1).argmax(axis=1) + 24 * np.arange(count)
    good = np.argsort(-heights)[: min(8 * count, 1000)]
    gaps = squareform(pdist(scatter[good] / scatter.std(axis=0)))
    gaps[np.triu_indices(len(good))] = np.inf
    starts = np.r_[good[np.argsort(-gaps.min(axis=1))[:remote]], winners[remote:]]
    return _climb(target, scatter[np.unique(starts)])


def best_mode(target: Target, rng: np.random.Generator, effort: int) -> Array | None:
    """The highest mode that a wide search finds, to full precision."""

    def loss(point: Array) -> float:
        return -max(target.log_prob(point[None])[0], -1e100)

    def with_gradient(point: Array) -> tuple[float, Array]:
        steps = 1e-3 * np.eye(len(point))
        values = target.log_prob(np.vstack([point, point + steps, point - steps]))
        values = np.maximum(values, max(values[0], -1e100) - 1)
        return -values[0], np.subtract(*values[1:].reshape(2, -1)[::-1]) / 2e-3

    starts = find_modes(target, rng, effort).points[:4]
    ends = [minimize(with_gradient, x, jac=True, method="L-BFGS-B", tol=1e-12).x for x in starts]
    return min([*ends, *starts], key=loss, default=None)


def _climb(target: Target, points: Array) -> Modes:
    """BFGS from all starts at once, with one batch of evaluations for each step."""
    dim = target.dim
    eye = np.eye(dim)
    stencil = np.vstack([np.zeros(dim), _STEP * eye])

    def measure(x: Array) -> tuple[Array, Array]:
        values = target.log_prob((x[:, None] + stencil).reshape(-1, dim)).reshape(len(x), -1)
        with np.errstate(invalid="ignore"):
            slope = (values[:, 1:] - values[:, :1]) / _STEP
        return values[:, 0], np.where(np.isfinite(slope), slope, 0.0)

    x = points.copy()
    height, slope = measure(x)
    inverse = eye / np.maximum(np.abs(slope).max(axis=1), 1)[:, None, None] ** 0.5
    reach = np.full(len(x), 1.5)  # the longest move allowed along any axis
    live = np.flatnonzero(np.isfinite(height))
    for _ in range(20 + 4 * dim):
        step = (inverse[live] @ slope[live, :, None])[:, :, 0]
        longest = np.abs(step).max(axis=1, initial=1e-12)
        step *= np.minimum(1, reach[live] / longest)[:, None]
        # A climb ends when it has little to gain, or when it has joined a higher one.
        gap = np.abs(x[live, None] - x).max(axis=2)
        joined = ((gap < 0.5) & (height > height[live, None])).any(axis=1)
        going = (np.vecdot(step, slope[live]) > 0.04) & ~joined
        live, step = live[going], step[going]
        if not len(live):
            break
        new_height, new_slope = measure(x[live] + step)
        change, better = slope[live] - new_slope, new_height > height[live]
        curvature = np.vecdot(step, change)
        usable = (curvature > 1e-8) & (new_height > height[live] - 10)
        rho = (usable / np.where(usable, curvature, 1))[:, None, None]
        left = eye - rho * step[:, :, None] * change[:, None]
        inverse[live] = left @ inverse[live] @ left.mT + rho * step[:, :, None] * step[:, None]
        inverse[live[better & ~usable]] *= 2
        length = np.abs(step).max(axis=1)
        reach[live] = np.where(better, np.clip(2 * length, reach[live], 3), length / 3)
        moved = live[better]
        x[moved] += step[better]
        height[moved], slope[moved] = new_height[better], new_slope[better]

    kept: list[int] = []
    for k in np.argsort(-height):
        distinct = all(np.abs(x[k] - x[j]).max() > 0.7 for j in kept)
        if distinct and height[k] > height.max() - _NEGLIGIBLE:
            kept.append(int(k))
    return Modes(x[kept], height[kept])


def laplace(target: Target, point: Array) -> Array:
    """The inverse of the curvature at a mode, with no standard deviation above 2."""
    dim = target.dim
    i, j = np.triu_indices(dim)
    steps = _CURVATURE_STEP * np.eye(dim)
    moves = np.where((i == j)[:, None], steps[i], steps[i] + steps[j])
    values = target.log_prob(point + np.vstack([np.zeros(dim), moves, -moves]))
    drops = np.minimum(values[0] - values[1:], 1e3).reshape(2, -1).sum(axis=0) / _CURVATURE_STEP**2
    own = drops[i == j]
    hessian = np.empty((dim, dim))
    hessian[i, j] = hessian[j, i] = np.where(i == j, drops, (drops - own[i] - own[j]) / 2)
    curvatures, axes = np.linalg.eigh(hessian)
    return (axes / np.maximum(np.abs(curvatures), 0.25)) @ axes.T
