"""What the analyses by Monte Carlo share: their sizes, and the error of an integral.

That error comes from the differences between batches of its points, which are parts of one Sobol
net. So they overstate it a little, as the whole is more even than independent parts would be.
"""

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import GOLDEN, midpoints

BATCHES = 8
FEW_DRAWS = 16  # of each level's θ, which are enough for a mean and a covariance
PATH_DRAWS = 32  # the same, among a few hundred paths
LIGHT_DRAWS = 4  # the same, in an emulator that only guides a search
SURVEY_POINTS = 2048  # of a Sobol net that surveys the inputs
VALUES_AT_ONCE = 2048  # in one call of an emulator
PATH_CENTRES = 64  # the points at which a path is drawn exactly


def error_variates(paths: int) -> Array:
    """For each path, an error in units of the standard error that the batches give."""
    variates = special.stdtrit(BATCHES - 1, midpoints(paths))
    return variates[np.argsort(np.arange(paths) * GOLDEN % 1)]
