"""A level below whose errors at the runs are taken to be independent of each other."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.coupling.base import Coupling, Mean
from bayes_arcokrig.covariance.design import Design


@dataclass(frozen=True, eq=False)
class Independent(Coupling):
    """Their variances join the diagonal, times the square of γ's least-squares estimate."""

    variances: Array | None  # (n,); None if they do not reach the level

    def under(self, mean: Mean, design: Design) -> tuple[Self, Design]:
        if self.variances is None or not (self.variances.any() and mean.feels_errors):
            return replace(self, variances=None), design
        regression = mean.regression
        [b] = regression.coefficients(np.zeros_like(regression.centre))
        gammas = mean.gamma + mean.scale @ b[len(regression.trend) :]
        return self, replace(design, extra=self.variances * (gammas / regression.spread[0]) ** 2)

    @property
    def is_latent(self) -> bool:
        return self.variances is not None
