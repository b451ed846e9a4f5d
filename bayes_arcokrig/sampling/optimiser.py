"""The local optimiser: a trust-region quasi-Newton ascent, from many starts at once.

SciPy's optimisers take one start at a time. Here each step evaluates all the starts in one batch,
which costs hardly more than one of them when the density is cheap.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import Array, Index, Mask

# objective(x, rows) takes the current points (B, dim) of the starts numbered `rows`. It returns
# their values (B,), their gradients (B, dim), and either None or a positive definite stand-in for
# the negative Hessian (B, dim, dim), such as Fisher's information.
Objective = Callable[[Array, Index], tuple[Array, Array, Array | None]]

_STEPS_PER_PARAMETER = 4
_MAX_RADIUS = 3.0  # of the trust region, along any axis; it starts at half of this
_OPTIMISM = 3  # an ascent seldom gains more than this many times what one step promises
_STEPS_TO_CATCH_UP = 10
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
    ascent ends when the gradient promises a gain under `tolerance` for its next step, or when
    several times that gain would leave it under the `floor`. With `merge_within` the ascents are
    rivals: one also ends when it is that close, along every axis, to a higher one, or gains too
    slowly to catch up with the highest.
    """
    count, dim = starts.shape
    height, slope, curvature = objective(x := starts.copy(), live := np.arange(count))
    if curvature is not None:
        inverse = np.linalg.inv(curvature)
    elif covariances is not None:
        inverse = covariances
    else:
        inverse = np.eye(dim) / np.abs(slope).max(axis=1, initial=1)[:, None, None] ** 0.5
    ends, radius = Maxima(x.copy(), height.copy(), inverse.copy()), np.full(count, _MAX_RADIUS / 2)
    if not (going := np.isfinite(height)).any():
        return ends
    # The arrays hold only the `live` ascents: picking those anew would cost more than the step.
    for _ in range(max_steps or _STEPS_PER_PARAMETER * (dim + 5)):
        step = np.vecdot(inverse, slope[:, None])
        whole = np.abs(step).max(axis=1, initial=1e-12)
        step *= ((length := np.minimum(whole, radius)) / whole)[:, None]
        going &= (promise := np.vecdot(step, slope)) > tolerance
        if floor > -np.inf:
            going &= height + _OPTIMISM * promise > floor
        if merge_within and count > 1:
            is_near = cdist(x, ends.points, "chebyshev") < merge_within
            going &= ~(is_near & (ends.heights > height[:, None])).any(axis=1)
            behind = np.minimum(ends.heights.max() - height, NEGLIGIBLE_NATS)
            going &= promise > tolerance + behind / _STEPS_TO_CATCH_UP
        if (left := np.count_nonzero(going)) < len(live):
            ends.covariances[live] = inverse
            if not left:
                return ends
            state = x, height, slope, inverse, radius, step, length
            x, height, slope, inverse, radius, step, length = (each[going] for each in state)
            live, going = live[going], going[going]
        new_height, new_slope, curvature = objective(new_x := x + step, live)
        better = (gain := new_height - height) > 0
        if curvature is None:
            inverse = _bfgs_update(inverse, step, slope - new_slope, gain)
        else:
            inverse[better] = np.linalg.inv(curvature[better])
        grown = np.minimum(np.maximum(2 * length, radius), _MAX_RADIUS)
        radius, height = np.where(better, grown, length / 3), np.where(better, new_height, height)
        x, slope = np.where(better[:, None], new_x, x), np.where(better[:, None], new_slope, slope)
        ends.points[live], ends.heights[live] = x, height
    ends.covariances[live] = inverse
    return ends


def _bfgs_update(inverse: Array, step: Array, fall_in_slope: Array, gain: Array) -> Array:
    """The inverse curvatures after a step. One that gained along a convex stretch is doubled."""
    curvature = np.vecdot(step, fall_in_slope)
    usable = (curvature > 0) & (gain > -NEGLIGIBLE_NATS)
    scaled = step / np.where(usable, curvature, np.inf)[:, None]
    left = np.eye(step.shape[1]) - scaled[:, :, None] * fall_in_slope[:, None]
    inverse = left @ inverse @ left.mT + scaled[:, :, None] * step[:, None]
    if np.count_nonzero(usable) < len(usable):
        inverse[(gain > 0) & ~usable] *= 2
    return inverse
