"""Points of a target, with their log densities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array


@dataclass(frozen=True)
class State:
    """The fields share their leading axes, such as (chain, walker), which indexing acts on."""

    theta: Array  # (..., dim)
    log_prob: Array

    @classmethod
    def concatenate(cls, parts: Sequence["State"], axis: int = 0) -> "State":
        theta = np.concatenate([each.theta for each in parts], axis)
        return cls(theta, np.concatenate([each.log_prob for each in parts], axis))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.log_prob.shape

    def __getitem__(self, index: Any) -> "State":
        return State(self.theta[index], self.log_prob[index])

    def reshape(self, *shape: int) -> "State":
        theta = self.theta.reshape(*shape, self.theta.shape[-1])
        return State(theta, self.log_prob.reshape(shape))
