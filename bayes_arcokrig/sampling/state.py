"""Points of a target, with what is known of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array


@dataclass(frozen=True)
class State:
    """The fields share their leading axes, such as (chain, walker), which indexing acts on."""

    theta: Array  # (..., dim)
    log_prob: Array  # log π
    log_weight: Array  # log π − log q, for the π that the moves see; NaN until a q is chosen

    @classmethod
    def of(cls, theta: Array, log_prob: Array) -> "State":
        return cls(theta, log_prob, np.full(log_prob.shape, np.nan))

    @classmethod
    def combined(cls, how: Callable[[list[Array]], Array], parts: Sequence["State"]) -> "State":
        """As by `np.stack`, or by `np.concatenate` along a leading axis."""
        return cls(**{name: how([vars(each)[name] for each in parts]) for name in vars(parts[0])})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.log_prob.shape

    def __getitem__(self, index: Any) -> "State":
        return State(self.theta[index], self.log_prob[index], self.log_weight[index])

    def reshape(self, *shape: int) -> "State":
        theta = self.theta.reshape(*shape, self.theta.shape[-1])
        return State(theta, self.log_prob.reshape(shape), self.log_weight.reshape(shape))
