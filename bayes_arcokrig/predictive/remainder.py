"""What a level's slopes leave out, where the features below it are out of place.

They are the first term T of a Taylor series. For a feature of height A, the next is about T²/A.
A few runs seldom lie on such a feature, so their residuals do not show it.
"""

import numpy as np

from bayes_arcokrig._support.arrays import Array, squared_distances
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites


def remainder(model: LevelModel, sites: Sites) -> Array:
    """One sd of it, (p, m). It is never above T, and fades toward the runs."""
    regression, count = model.regression, len(model.coupling.dependence.shifted)
    assert sites.below.terms is not None
    every = regression.coefficients(np.zeros_like(regression.centre))
    coefficients = every[:, None, : regression.first_scale_term][..., -count:]
    first = np.abs(coefficients @ sites.below.terms[:, -count:])[:, 0]
    total = np.ptp(model.level.y, axis=0)[:, None] + first
    runs, spacing = model.design.runs.z, model.spacing or np.inf
    nearness = np.exp(-4 * squared_distances(sites.points.z, runs) / spacing**2)
    return (1 - nearness).prod(axis=1) * first**2 / np.where(total > 0, total, 1)
