"""What the sampler needs of a distribution."""

from typing import Protocol

import numpy as np

from bayes_arcokrig._types import Array


class Target(Protocol):
    """A log density on ℝ^dim, up to a constant. `posterior.Density` is the one that matters."""

    @property
    def dim(self) -> int: ...

    @property
    def cost(self) -> float:
        """Roughly the microseconds of one evaluation."""

    def log_prob(self, theta: Array) -> Array:
        """(B,) for (B, dim): finite or -inf."""

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Points spread over everywhere that a mode could be."""

    def rough(self) -> "Target | None":
        """A far cheaper density with similar modes, if there is one."""
