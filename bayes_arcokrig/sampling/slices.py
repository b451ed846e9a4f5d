"""Slice sampling (Neal, 2003) of a few columns in many rows at once, each given its others."""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.sampling.target import LogDensity

# A sweep takes about two thirds off the distance to the bulk, so these forget a start that lies
# thousands of standard deviations away.
_SWEEPS = 14
_WIDTH = 20.0  # of the first interval, in columns that are logarithms or standard scores


def redrawn(density: LogDensity, theta: Array, columns: Index, rng: np.random.Generator) -> Array:
    """`theta` with a draw of the `columns` in each row."""
    theta, heights = theta.copy(), density.log_prob(theta)
    for j in np.tile(columns, _SWEEPS):
        floor, rows = heights - rng.standard_exponential(len(theta)), np.arange(len(theta))
        low = theta[:, j] - _WIDTH * rng.random(len(theta))
        high = low + _WIDTH
        for _ in range(np.finfo(float).nmant):  # the interval then shrinks to rounding error
            offered = theta[rows]
            offered[:, j] = tried = rng.uniform(low[rows], high[rows])
            is_left, found = tried < theta[rows, j], density.log_prob(offered)
            low[rows[is_left]], high[rows[~is_left]] = tried[is_left], tried[~is_left]
            taken = found >= floor[rows]
            theta[rows[taken]], heights[rows[taken]] = offered[taken], found[taken]
            if not len(rows := rows[~taken]):
                break
    return theta
