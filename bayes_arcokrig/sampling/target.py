"""What the sampler needs of a distribution."""

from typing import Protocol

import numpy as np

from bayes_arcokrig._types import Array


class LogDensity(Protocol):
    """A log density, up to a constant."""

    @property
    def cost(self) -> float:
        """Roughly the microseconds of one evaluation."""

    def log_prob(self, theta: Array) -> Array:
        """(B,) for (B, dim): finite or -inf."""


class Target(LogDensity, Protocol):
    """A log density on ℝ^dim that can be searched. A level's `Density` is the one that matters."""

    @property
    def dim(self) -> int: ...

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters. In the candidates of one mixture, equal names mean the same thing."""

    @property
    def gradient_cost(self) -> float:
        """As `cost`, for `with_gradient`. It is infinite if there is none."""

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and its gradient (B, dim), which is zero where the density is."""

    def with_notes(self, theta: Array) -> tuple[Array, Array]:
        """`log_prob`, and any numbers (B, k) that are worth keeping with a draw."""

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        """Points spread over everywhere that a mode could be."""

    def rough(self) -> "Target | None":
        """A far cheaper density with similar modes, if there is one."""

    def stand_in(self) -> "Target | None":
        """A far cheaper density that differs from this one by a smooth function, if any."""
