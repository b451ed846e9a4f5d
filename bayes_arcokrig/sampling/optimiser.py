"""The local optimiser: a trust-region quasi-Newton ascent, from many starts at once.

SciPy's optimisers take one start at a time. Here each step evaluates all the starts in one batch,
which costs hardly more than one of them when the density is cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask

# objective(x, rows) takes the current points (B, dim) of the starts numbered `rows`. It returns
# their values (B,), their gradients (B, dim), and either None or a positive definite stand-in for
# the negative Hessian (B, dim, dim), such as Fisher's information.
Objective = Callable[[Array, Index], tuple[Array, Array, Array | None]]

_STEPS_PER_PARAMETER = 4
_MAX_RADIUS = 3.0  # of the trust region, along any axis; it starts at half of this
_OPTIMISM = 3  # an ascent seldom gains more than this many times what one step promises
# A point this far below a maximum holds no mass, and says nothing about the curvature there.
NEGLIGIBLE_NATS = 12.0
TOLERANCE_NATS = 0.04


@dataclass(frozen=True)
class Maxima:
    """Where some ascents ended. Indexing picks among them."""

    points: Array  # (k, dim)
    heights: Array  # the objective's values, (k,)
    covariances: Array  # the inverses of its negative Hessians, as last estimated, (k, dim, dim)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Index | Mask | slice) -> "Maxima":
        return Maxima(self.points[rows], self.heights[rows], self.covariances[rows])

    @property
    def log_masses(self) -> Array:
        """Laplace's approximation of the log integral around each, if the objective is a log
        density."""
        return self.heights + np.linalg.slogdet(2 * np.pi * self.covariances)[1] / 2


def maximise(
    objective: Objective,
    starts: Array,
    covariances: Array | None = None,
    *,
    tolerance: float = TOLERANCE_NATS,
    merge_within: float = 0.0,
    floor: float = -np.inf,
    max_steps: int | None = None,
) -> Maxima:
    """Ascend from each start (k, dim), on axes whose natural scale is about 1. The ends keep the
    starts' order, and a start whose value is not finite stays where it is.

    Where the objective gives no curvature, BFGS estimates it, from any first `covariances`. An
    ascent ends when the gradient promises a gain under `tolerance` for its next step, when it
    is closer than `merge_within`, along every axis, to a higher one, or when several times that
    gain would leave it under the `floor`.
    """
    x, (count, dim) = starts.copy(), starts.shape
    height, slope, curvature = objective(x, np.arange(count))
    if curvature is not None:
        inverse = np.linalg.inv(curvature)
    elif covariances is not None:
        inverse = covariances.copy()
    else:
        inverse = np.eye(dim) / np.abs(slope).max(axis=1, initial=1)[:, None, None] ** 0.5
    radius, live = np.full(count, _MAX_RADIUS / 2), np.flatnonzero(np.isfinite(height))
    for _ in range(max_steps or _STEPS_PER_PARAMETER * (dim + 5)):
        step = (inverse[live] @ slope[live, :, None])[:, :, 0]
        step *= np.minimum(1, radius[live] / np.abs(step).max(axis=1, initial=1e-12))[:, None]
        is_near = np.abs(x[live, None] - x).max(axis=2) < merge_within
        merged = (is_near & (height > height[live, None])).any(axis=1)
        promise = np.vecdot(step, slope[live])
        going = (promise > tolerance) & ~merged & (height[live] + _OPTIMISM * promise > floor)
        live, step = live[going], step[going]
        if not len(live):
            break
        new_height, new_slope, curvature = objective(x[live] + step, live)
        better, gain = new_height > height[live], new_height - height[live]
        moved = live[better]
        if curvature is None:
            inverse[live] = _bfgs_update(inverse[live], step, slope[live] - new_slope, gain)
        else:
            inverse[moved] = np.linalg.inv(curvature[better])
        length = np.abs(step).max(axis=1)
        radius[live] = np.where(better, np.clip(2 * length, radius[live], _MAX_RADIUS), length / 3)
        x[moved] += step[better]
        height[moved], slope[moved] = new_height[better], new_slope[better]
    return Maxima(x, height, inverse)


def _bfgs_update(inverse: Array, step: Array, fall_in_slope: Array, gain: Array) -> Array:
    """The inverse curvatures after a step. One that gained along a convex stretch is doubled."""
    curvature = np.vecdot(step, fall_in_slope)
    usable = (curvature > 0) & (gain > -NEGLIGIBLE_NATS)
    rho = (usable / np.where(usable, curvature, 1))[:, None, None]
    left = np.eye(step.shape[1]) - rho * step[:, :, None] * fall_in_slope[:, None]
    inverse = left @ inverse @ left.mT + rho * step[:, :, None] * step[:, None]
    inverse[(gain > 0) & ~usable] *= 2
    return inverse
