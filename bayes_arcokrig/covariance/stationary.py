"""The paper's correlation: a product over the inputs of one kernel, each with its own range."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import EPS, Array
from bayes_arcokrig.covariance.base import RANGES, Covariance, Split
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Pairs, Points
from bayes_arcokrig.covariance.products import LONG_RANGE, Product, product_of

# A search starts with the shortest range between e⁷ boxes and a third of the runs' spacing, and
# with the others spread around it by an sd of up to 3 in their logarithms.
_LONGEST, _SHORTEST, _MOST_UNEVEN = -7, 1, 3
# Objective priors need R − 11ᵀ to all its digits. Above this u, a subtraction gives enough of them.
_CANCELS = 0.3
# Inputs are few when they are at most one in so many.
_FEW = 3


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

    @property
    def kernel_name(self) -> str:
        return self.product.kernel.name

    def values(self, theta: Theta, pairs: Pairs) -> Array:
        return self.correlation(self.product, theta, pairs)

    def correlation(self, product: Product, theta: Theta, pairs: Pairs, log: bool = False) -> Array:
        return pairs.correlation(product, np.exp(theta[RANGES]), log=log)

    def largest_u(self, theta: Theta, pairs: Pairs) -> Array:
        """A bound on u over all pairs and inputs, (B,)."""
        return (np.exp(theta[RANGES]) * pairs.farthest).max(axis=1)

    def diagonal(self, theta: Theta, points: Points) -> Array:
        return np.ones((len(theta), 1))

    def split(self, theta: Theta, pairs: Pairs) -> Split:
        long = self.largest_u(theta, pairs) < LONG_RANGE
        if not long.any():
            return Split(self.correlation(self.product, theta, pairs))
        rest = self.correlation(self.product.at_long_range(), theta.take(long), pairs, log=True)
        np.expm1(rest, out=rest)
        if not long.all():
            less_one, rest = rest, np.empty((len(theta), *pairs.shape))
            rest[long] = less_one
            rest[~long] = self.correlation(self.product, theta.take(~long), pairs)
        constant = long[:, None, None] * np.ones((len(pairs.a), 1))
        return Split(rest, constant, np.ones((1, len(pairs.b))))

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


class Deformed(Stationary):
    """The same product, with a factor along each of some coordinates that θ bends or adds.

    Each parameter after the ranges moves one of those coordinates.
    """

    moved: Sequence[int] = ()  # the inputs that the coordinates replace, in their order

    @abstractmethod
    def coordinates(self, theta: Theta, points: Points) -> Array:
        """In units of their ranges, (B, k, m)."""

    @abstractmethod
    def coordinate_derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        """For each of those parameters, its coordinate and that one's derivative, (B, size, m)."""

    def correlation(self, product: Product, theta: Theta, pairs: Pairs, log: bool = False) -> Array:
        rate = np.exp(theta[RANGES])
        rate[:, list(self.moved)] = 0
        of_a = self.coordinates(theta, pairs.a)
        of_b = of_a if pairs.b is pairs.a else self.coordinates(theta, pairs.b)
        along = list(zip(of_a.swapaxes(0, 1), of_b.swapaxes(0, 1), strict=True))
        # The prepared distances serve all inputs at once, which does not pay for a few of them.
        straight = [i for i in range(rate.shape[1]) if i not in self.moved]
        if are_few := len(straight) * _FEW <= rate.shape[1] and not pairs.a.labels:
            along += [
                (rate[:, [i]] * pairs.a.z[:, i], rate[:, [i]] * pairs.b.z[:, i]) for i in straight
            ]
        total = np.zeros((len(theta), *pairs.shape))
        for at_a, at_b in along:
            total += product.log_along(np.subtract(*pairs.ends(at_a, at_b)))
        if log:
            return total if are_few else total + pairs.correlation(product, rate, log=True)
        np.exp(total, out=total)
        return total if are_few else total * pairs.correlation(product, rate)

    def largest_u(self, theta: Theta, pairs: Pairs) -> Array:
        both = self.coordinates(theta, Points.joined(pairs.a, pairs.b))
        return np.maximum(super().largest_u(theta, pairs), np.ptp(both, axis=2).max(axis=1))

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        pairs, [of_ranges] = self.design.pairs, super().derivatives(theta, smooth)
        owners, slopes = self.coordinate_derivatives(theta, pairs.a)
        gap, change = (
            np.subtract(*pairs.ends(each, each))[:, :, 0]
            for each in (self.coordinates(theta, pairs.a), slopes)
        )
        stretching = self.product.kernel.log_slope(np.abs(gap)) * smooth[:, None]
        of_ranges[:, list(self.moved)] = stretching[:, : len(self.moved)]
        return [of_ranges, (stretching / np.where(gap == 0, 1, gap))[:, owners] * change]
