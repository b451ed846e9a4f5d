"""Which runs are the same run: within a level, between levels, and at prediction."""

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._types import Array, Index

# Six significant digits are off by up to 5e-6 of the value, and float32 by far less.
ROUNDING = 1e-5
# The cap protects an input such as 1e6 + [0, 1], whose runs all agree to six digits.
SHARE_OF_SPREAD = 1e-3


def find(rows: Array, table: Array) -> Index:
    """For each row, the index of an identical row of `table`, or −1."""
    # Adding zero turns −0.0 into 0.0.
    where = {row.tobytes(): k for k, row in enumerate(table + 0.0)}
    return np.array([where.get(row.tobytes(), -1) for row in rows + 0.0], dtype=np.intp)


def snap(upper: Array, lower: Array) -> Array:
    """`upper`, with each row that is a rounded copy of a row of `lower` replaced by that row.

    A match must be one to one, so two distinct runs never become one.
    """
    lower = np.unique(lower, axis=0)
    distinct, back = np.unique(upper, axis=0, return_inverse=True)
    spread = np.ptp(np.vstack([lower, distinct]), axis=0)
    tolerance = np.minimum(ROUNDING * np.abs(lower).max(axis=0), SHARE_OF_SPREAD * spread)
    tolerance = np.where(spread > 0, np.maximum(tolerance, 1e-15 * spread), 1.0)
    tree = KDTree((lower - lower[0]) / tolerance)
    distance, nearest = tree.query((distinct - lower[0]) / tolerance, k=2, p=np.inf)
    close, partner = distance[:, 0] <= 1, nearest[:, 0]
    claims = np.bincount(partner[close], minlength=len(lower))
    matched = close & (distance[:, 1] > 1) & (claims[partner] == 1)
    # A gap that could matter must look like rounding, and not like two runs that lie close.
    wide = matched[:, None] & (np.abs(distinct - lower[partner]) > ROUNDING * spread)
    for row, column in np.argwhere(wide):
        a, b = distinct[row, column], lower[partner[row], column]
        matched[row] &= _rounds_to(a, b) or _rounds_to(b, a)
    return np.where(matched[:, None], lower[partner], distinct)[back.ravel()]


def _rounds_to(value: float, short: float) -> bool:
    with np.errstate(over="ignore"):
        single = float(np.float32(value))
    texts = (f"{each:.{digits}g}" for each in (value, single) for digits in range(6, 17))
    return short == single or short in map(float, texts)
