"""What the sampler needs of a distribution."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.arrays import Array


class LogDensity(Protocol):
    def log_prob(self, theta: Array) -> Array:
        """Up to a constant, (B,) for (B, dim): finite or -inf."""


class Target(LogDensity, ABC):
    """A log density on ℝ^dim. A subclass gives `log_prob`, `dim` and `disperse`. The rest only
    saves time."""

    @property
    @abstractmethod
    def dim(self) -> int: ...

    @abstractmethod
    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Points spread over everywhere that a mode could be."""

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters. In the candidates of one mixture, equal names mean the same thing."""
        return tuple(map(str, range(self.dim)))

    @property
    def cost(self) -> float:
        """Of one evaluation, in the units of `_support.costs`."""
        return 5.0

    @property
    def gradient_cost(self) -> float:
        """The same for `with_gradient`. It is infinite if there is none."""
        return np.inf

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and its gradient (B, dim), which is zero where the density is."""
        raise NotImplementedError

    def with_notes(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and any numbers (B, k) that are worth keeping with a draw."""
        return self.log_prob(theta), theta[:, :0]

    def coarser(self) -> "Target | None":
        """A far cheaper density with similar modes, if there is one."""
        return None
