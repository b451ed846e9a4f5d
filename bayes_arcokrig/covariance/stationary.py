"""The paper's correlation: a product over the inputs of one kernel, each with its own range."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_arcokrig._types import EPS, Array
from bayes_arcokrig.covariance.base import RANGES, Covariance, Split
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel, PowerExponential
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import CACHE_SIZE, Block, Pairs, Points
from bayes_arcokrig.covariance.products import LONG_RANGE, Product, product_of

# A search starts with the shortest range between e⁷ boxes and a third of the runs' spacing, and
# with the others spread around it by an sd of up to 3 in their logarithms.
_LONGEST, _SHORTEST, _MOST_UNEVEN = -7, 1, 3
# Objective priors need R − 11ᵀ to all its digits. Above this u, a subtraction gives enough of them.
_CANCELS = 0.3
# Prepared distances serve all inputs at once, for what one in so many costs as a coordinate.
_FEW = 3
_GAUSSIAN = PowerExponential(2)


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
        # The slopes of other kernels are too slow to beat differences.
        self.has_gradient = type(self.product) is not Product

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
        return pairs.correlation(product, theta.exp(RANGES), log=log)

    def largest_u(self, theta: Theta, pairs: Pairs) -> Array:
        """A bound on u over all pairs and inputs, (B,)."""
        return np.maximum.reduce(theta.exp(RANGES).T * pairs.farthest[:, None])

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
        if list(self.places) != [RANGES]:  # a subclass has added to the product
            return super().derivatives(theta, smooth)
        prepared = self.design.pairs.prepared(self.product)
        slopes = self.product.slopes(prepared, np.exp(theta[RANGES]))
        slopes *= smooth[:, None]
        return [slopes]

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        pairs, product, rate = self.design.pairs, self.product, np.exp(theta[RANGES])
        weights, total = weights * smooth, np.zeros_like(rate)
        for piece in pairs.pieces(2 * len(rate)):
            total += product.weighed_slopes(pairs.prepared(product, piece), rate, weights[:, piece])
        return total

    def slopes(self, theta: Theta, pairs: Block, weights: Array) -> Array:
        correlation = self.correlation(self.product, theta, pairs)
        return np.array([weights @ (correlation * each) for each in self.log_slopes(theta, pairs)])

    def log_slopes(self, theta: Theta, pairs: Block) -> Iterator[Array | float]:
        """Of R in each input of `pairs.b`, and then in its level below, (B, n, m)."""
        for i, rate in enumerate(theta.exp(RANGES).T[..., None, None]):
            gap = pairs.b.z[:, i] - pairs.a.z[:, i, None]
            yield 0.0 if i in pairs.a.labels else rate * self.product.log_derivative(rate * gap)
        yield 0.0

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

    def coordinate_slopes(self, theta: Theta, points: Points) -> dict[int, Array]:
        """For the first coordinates in turn, the input that each depends on, or d for the level
        below, and its derivative in that, which broadcasts to (B, m)."""
        return {}

    def log_slopes(self, theta: Theta, pairs: Block) -> Iterator[Array | float]:
        of_a, of_b = self.coordinates(theta, pairs.a), self.coordinates(theta, pairs.b)
        changes = self.coordinate_slopes(theta, pairs.b)
        for i, straight in enumerate(super().log_slopes(theta, pairs)):
            if i not in changes:
                yield straight
                continue
            k = list(changes).index(i)
            gap = of_b[:, k, None] - of_a[:, k, :, None]
            yield changes[i][:, None] * self.product.log_derivative(gap)

    def correlation(self, product: Product, theta: Theta, pairs: Pairs, log: bool = False) -> Array:
        of_a = self._all_coordinates(theta, pairs.a)
        of_b = of_a if pairs.b is pairs.a else self._all_coordinates(theta, pairs.b)
        if log:
            along = zip(of_a.swapaxes(0, 1), of_b.swapaxes(0, 1), strict=True)
            total = np.zeros((len(theta), *pairs.shape))
            for ends in along:
                total += product.log_along(np.subtract(*pairs.ends(*ends)))
        else:
            total = pairs.correlation_along(product, of_a, of_b)
        if self._straight is not None:
            return total
        rate = np.exp(theta[RANGES])
        rate[:, list(self.moved)] = 0
        rest = pairs.correlation(product, rate, log=log)
        return np.add(total, rest, out=total) if log else np.multiply(total, rest, out=total)

    @cached_property
    def _straight(self) -> list[int] | None:
        """The other inputs, if they are so few that they are best taken for coordinates too."""
        design = self.design
        others = [i for i in range(design.inputs) if i not in self.moved]
        return others if len(others) * _FEW <= design.inputs and not design.runs.labels else None

    def _all_coordinates(self, theta: Theta, points: Points) -> Array:
        own = self.coordinates(theta, points)
        if not (straight := self._straight):
            return own
        return np.hstack([own, np.exp(theta[RANGES][:, straight, None]) * points.z.T[straight]])

    def largest_u(self, theta: Theta, pairs: Pairs) -> Array:
        both = self.coordinates(theta, Points.joined(pairs.a, pairs.b))
        return np.maximum(super().largest_u(theta, pairs), np.ptp(both, axis=2).max(axis=1))

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        runs, straight = self.design.runs, self._straight
        coordinates = self._all_coordinates(theta, runs)
        slopes = self._in_coordinates(coordinates, weights * smooth)
        stretching, own = np.vecdot(slopes, coordinates), coordinates.shape[1] - len(straight or ())
        if straight is None:
            of_ranges = super().gradient(theta, smooth, weights)
        else:
            of_ranges = np.empty_like(theta[RANGES])
            of_ranges[:, straight] = stretching[:, own:]
        of_ranges[:, list(self.moved)] = stretching[:, : len(self.moved)]
        owners, changes = self.coordinate_derivatives(theta, runs)
        return np.hstack([of_ranges, np.vecdot(slopes[:, owners], changes)])

    def _in_coordinates(self, coordinates: Array, weights: Array) -> Array:
        """The derivative of Σ weights · log R in each run's coordinates, (B, k, n)."""
        count, _, n = coordinates.shape
        square, result = (
            weights.take(self.design.pairs.positions, axis=1),
            np.empty_like(coordinates),
        )
        if self.product.kernel == _GAUSSIAN:  # its derivative is linear in the gap
            return 2 * (coordinates @ square - coordinates * square.sum(axis=1)[:, None])
        step = max(1, CACHE_SIZE // (4 * count * n))
        for start in range(0, n, step):
            rows = slice(start, start + step)
            for k, along in enumerate(coordinates.swapaxes(0, 1)):
                slopes = self.product.log_derivative(along[:, rows, None] - along[:, None])
                result[:, k, rows] = np.vecdot(slopes, square[:, rows])
        return result
