"""The Monte Carlo error of an integral, from the differences between batches of its points.

The batches are parts of one Sobol net. So they overstate the error a little, as the whole is more
even than independent parts would be.
"""

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import GOLDEN, midpoints

BATCHES = 8


def error_variates(paths: int) -> Array:
    """For each path, an error in units of the standard error that the batches give."""
    variates = special.stdtrit(BATCHES - 1, midpoints(paths))
    return variates[np.argsort(np.arange(paths) * GOLDEN % 1)]
