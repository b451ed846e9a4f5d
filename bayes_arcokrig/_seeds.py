"""Seeds as users give them."""

from numbers import Integral
from typing import Any

import numpy as np

from bayes_arcokrig._advice import either


def as_seed(seed: Any) -> int:
    """A number that reproduces the work, even when the user gave none."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**32))
    if not isinstance(seed, Integral) or int(seed) < 0:
        others = either(", a NumPy Generator or None", "")
        name = either("seed", "The seed (--seed)")
        raise ValueError(f"{name} must be a whole number ≥ 0{others}, not {seed!r}.")
    return int(seed)
