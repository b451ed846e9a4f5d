"""Points that fill the unit cube evenly."""

import numpy as np
from scipy.stats import qmc

from bayes_arcokrig._types import Array


def sobol(dimension: int, count: int, rng: np.random.Generator | None = None) -> Array:
    """The first points of a Sobol sequence, which is scrambled if there is a generator."""
    engine = qmc.Sobol(dimension, scramble=rng is not None, seed=rng)
    return engine.random_base2(int(np.ceil(np.log2(count))))[:count]
