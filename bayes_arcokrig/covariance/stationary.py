"""The paper's correlation: a product over the inputs of one kernel, each with its own range."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import EPS, Array
from bayes_arcokrig.covariance.base import RANGES, Covariance, Split
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Pairs, Points
from bayes_arcokrig.covariance.products import LONG_RANGE, product_of

# A search starts with the shortest range between e⁷ boxes and a third of the runs' spacing, and
# with the others spread around it by an sd of up to 3 in their logarithms.
_LONGEST, _SHORTEST, _MOST_UNEVEN = -7, 1, 3
# Objective priors need R − 11ᵀ to all its digits. Above this u, a subtraction gives enough of them.
_CANCELS = 0.3


@dataclass(frozen=True, eq=False)
class Ranges(Parameter):
    """ξ = −log φ, for the standardised inputs."""

    runs: int
    extent: Array

    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        common = rng.uniform(_LONGEST, _SHORTEST + np.log(self.runs) / self.size, (count, 1))
        own = rng.uniform(0, _MOST_UNEVEN, (count, 1)) * rng.standard_normal((count, self.size))
        return common + own - own.max(axis=1, keepdims=True) - np.log(self.extent)


class Stationary(Covariance):
    """R = Πᵢ r(|Δzᵢ| / φᵢ)."""

    def __init__(self, design: Design, kernel: Kernel) -> None:
        super().__init__(design)
        self.name, self.product = kernel.name, product_of(kernel)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        design = self.design
        return (Ranges(RANGES, design.inputs, design.pairs.n, design.geometry.extent),)

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return pairs.correlation(self.product, np.exp(theta[RANGES]))

    def diagonal(self, theta: Theta, points: Points) -> Array:
        return np.ones((len(theta), 1))

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        rate = np.exp(theta[RANGES])
        long = (rate * pairs.farthest).max(axis=1) < LONG_RANGE
        if not long.any():
            return Split(None, pairs.correlation(self.product, rate))
        logs = pairs.correlation(self.product.at_long_range(), rate[long], log=True)
        if long.all():
            return Split(np.ones(len(rate)), np.expm1(logs, out=logs))
        rest = np.empty((len(rate), *pairs.shape))
        rest[long], rest[~long] = np.expm1(logs), pairs.correlation(self.product, rate[~long])
        return Split(long.astype(float), rest)

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        prepared = self.design.pairs.prepared(self.product)
        slopes = self.product.slopes(prepared, np.exp(theta[RANGES]))
        slopes *= smooth[:, None]
        return [slopes]

    def less_one(self, theta: Theta) -> tuple[Array, Array]:
        (deficit, error), rate = super().less_one(theta), np.exp(theta[RANGES])
        long = (rate * np.ptp(self.design.runs.z, axis=0)).max(axis=1) < _CANCELS
        if long.any():
            logs = self.design.pairs.correlation(self.product, rate[long], log=True)
            deficit[long] = np.expm1(logs[:, 0])
            error[long] = -EPS * deficit[long].min(axis=1)
        return deficit, error + self.product.error_at_zero

    def variables(self, theta: Theta) -> dict[str, Array]:
        return {"phi": self.design.geometry.to_phi(theta[RANGES])}
