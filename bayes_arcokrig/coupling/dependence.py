"""What a level draws on, among all that lies below it.

In the paper that is the level just below, as it is. More generally a level's mean is

    Hβ + Fc + γ(x) w(x),   w = Σ aₛ yₛ,

where w sums some lower levels, its *parents*. The first has a = 1. The columns F are the means of
the other parents, and any slopes of w. So the fixed weights a do not bind the mean: they only say
how the parents' errors reach the level, and what a link reads.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayes_arcokrig._support.arrays import Array

Weights = Mapping[int, Array]  # a, by the position of the parent, each (p, 1)


@dataclass(frozen=True)
class Dependence:
    parents: tuple[int, ...] | None = None  # with None, the level just below
    # By output, the weights a of the parents after the first.
    weights: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    # Inputs along which w's features may be out of place: w(x + s) ≈ w(x) + Σ sᵢ ∂w/∂xᵢ.
    shifted: tuple[int, ...] = ()
    smooth: bool = False  # w is the response beneath the parents' roughness and noise

    def parents_of(self, t: int) -> tuple[int, ...]:
        return (t - 1,)[:t] if self.parents is None else self.parents

    def weights_of(self, t: int, outputs: Sequence[str]) -> Weights:
        parents = self.parents_of(t)
        weights = np.ones((len(parents), len(outputs), 1))
        if self.weights:
            weights[1:, :, 0] = np.transpose([self.weights[name] for name in outputs])
        return dict(zip(parents, weights, strict=True))

    @property
    def has_terms(self) -> bool:
        """Whether F has any columns."""
        return bool(self.weights or self.shifted)


CHAIN, ALONE = Dependence(), Dependence(())


def weighted_sum(weights: Weights, by_level: Mapping[int, Array] | Sequence[Array]) -> Array:
    """Σ aₛ yₛ, for values (..., p, m) and at least one parent."""
    first, *others = weights
    return sum((weights[s] * by_level[s] for s in others), by_level[first])
