"""What the sampler needs of a distribution."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask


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
        """The parameters' names. Among a mixture's candidates, equal names mean the same thing."""
        return tuple(map(str, range(self.dim)))

    @property
    def cost(self) -> float:
        """The rough microseconds that one evaluation takes."""
        return 5.0

    @property
    def narrow(self) -> Mask | bool:
        """The axes along which a peak may be far narrower than its tails suggest."""
        return False

    @property
    def gradient_cost(self) -> float:
        """The microseconds for one row of `with_gradient`, or infinity if there is no gradient."""
        return np.inf

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and its gradient (B, dim), which is zero where the density is."""
        raise NotImplementedError

    def with_notes(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and any by-products (B, k) that are worth keeping with a draw."""
        return self.log_prob(theta), theta[:, :0]

    def coarser(self) -> "Target | None":
        """A far cheaper density, on half the data, if there is one. Its modes are similar."""
        return None

    def exact(self) -> "Target | None":
        """The density that this one approximates, if a few dozen evaluations are affordable."""
        return None
