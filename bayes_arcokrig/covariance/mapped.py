"""A product kernel over coordinates that θ bends or adds. Any maps can be used together."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import RANGES, Covariance
from bayes_arcokrig.covariance.design import Design, Geometry
from bayes_arcokrig.covariance.kernels import Kernel, PowerExponential
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import CACHE_SIZE, Block, Pairs, Points
from bayes_arcokrig.covariance.products import Product
from bayes_arcokrig.covariance.stationary import Stationary

# Prepared distances serve all inputs at once, for what one in so many costs as a coordinate.
_FEW = 3
_GAUSSIAN = PowerExponential(2)


class Map(ABC):
    """From points to k coordinates. Each column of its parameters moves one of them."""

    name: str
    parameters: tuple[Parameter, ...]
    # For each coordinate, the input that it depends on, or d for the level below.
    sources: Sequence[int]
    # Those inputs, if the coordinates take their places and their ranges. Otherwise they are added.
    replaces: Sequence[int] = ()

    @abstractmethod
    def coordinates(self, theta: Theta, points: Points) -> Array:
        """In units of their ranges, (B, k, m)."""

    @abstractmethod
    def derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        """For each column, its coordinate and that one's derivative, (B, size, m)."""

    def slopes(self, theta: Theta, points: Points) -> Array | None:
        """Each coordinate's derivative in its source, (B, k, m or 1). Labels have none."""
        return None

    @abstractmethod
    def variables(self, theta: Theta, geometry: Geometry) -> dict[str, Array]:
        """As `Covariance.variables`."""


class Mapped(Stationary):
    """Π r(|Δu|), over the maps' coordinates u, and the inputs that those do not replace."""

    def __init__(self, design: Design, kernel: Kernel, maps: Sequence[Map]) -> None:
        super().__init__(design, kernel)
        self.name = "+".join([kernel.name, *(each.name for each in maps)])
        ends = np.cumsum([len(each.sources) for each in maps]).tolist()
        # Each map, with the number of its first coordinate.
        self._maps = list(zip(maps, [0, *ends], strict=False))
        self._moved = [i for each in maps for i in each.replaces]
        self._moved_to = [k + j for each, k in self._maps for j in range(len(each.replaces))]
        # If few inputs are left, they are best taken for coordinates too.
        others = [i for i in range(design.inputs) if i not in self._moved]
        self._all_as_coordinates = len(others) * _FEW <= design.inputs and not design.runs.labels
        self._straight = others if self._all_as_coordinates else []

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*super().parameters, *(v for each, _ in self._maps for v in each.parameters))

    def variables(self, theta: Theta) -> dict[str, Array]:
        found = super().variables(theta)
        for each, _ in self._maps:
            found |= each.variables(theta, self.design.geometry)
        return found

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        return Covariance.derivatives(self, theta, smooth)

    def log_slopes(self, theta: Theta, pairs: Block) -> Iterator[Array | float]:
        found = dict.fromkeys(range(self.design.inputs + 1), np.zeros(1))
        for each, _ in self._maps:
            if (slopes := each.slopes(theta, pairs.b)) is not None:
                of_a, of_b = each.coordinates(theta, pairs.a), each.coordinates(theta, pairs.b)
                for k, i in enumerate(each.sources):
                    gap = of_b[:, k, None] - of_a[:, k, :, None]
                    found[i] = found[i] + slopes[:, k, None] * self.product.log_derivative(gap)
        for i, straight in enumerate(super().log_slopes(theta, pairs)):
            yield found[i] if i in self._moved else found[i] + straight

    def _coordinates(self, theta: Theta, points: Points) -> Array:
        parts = [each.coordinates(theta, points) for each, _ in self._maps]
        rate = np.exp(theta[RANGES][:, self._straight, None])
        return np.hstack([*parts, rate * points.z.T[self._straight]])

    def correlation(self, product: Product, theta: Theta, pairs: Pairs, log: bool = False) -> Array:
        of_a = self._coordinates(theta, pairs.a)
        of_b = of_a if pairs.b is pairs.a else self._coordinates(theta, pairs.b)
        if log:
            along = zip(of_a.swapaxes(0, 1), of_b.swapaxes(0, 1), strict=True)
            total = np.zeros((len(theta), *pairs.shape))
            for ends in along:
                total += product.log_along(np.subtract(*pairs.ends(*ends)))
        else:
            total = pairs.correlation_along(product, of_a, of_b)
        if self._all_as_coordinates:
            return total
        rate = np.exp(theta[RANGES])
        rate[:, self._moved] = 0
        rest = pairs.correlation(product, rate, log=log)
        return np.add(total, rest, out=total) if log else np.multiply(total, rest, out=total)

    def largest_u(self, theta: Theta, pairs: Pairs) -> Array:
        both = self._coordinates(theta, Points.joined(pairs.a, pairs.b))
        return np.maximum(super().largest_u(theta, pairs), np.ptp(both, axis=2).max(axis=1))

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        runs, of_ranges = self.design.runs, np.empty_like(theta[RANGES])
        if not self._all_as_coordinates:
            of_ranges = super().gradient(theta, smooth, weights)
        coordinates = self._coordinates(theta, runs)
        slopes = self._in_coordinates(coordinates, weights * smooth)
        columns = [*self._moved_to, *range(-len(self._straight), 0)]
        of_ranges[:, self._moved + self._straight] = np.vecdot(slopes, coordinates)[:, columns]
        parts = [of_ranges]
        for each, first in self._maps:
            owners, changes = each.derivatives(theta, runs)
            parts.append(np.vecdot(slopes[:, first + np.array(owners)], changes))
        return np.hstack(parts)

    def _in_coordinates(self, coordinates: Array, weights: Array) -> Array:
        """The derivative of Σ weights · log R in each run's coordinates, (B, k, n)."""
        count, _, n = coordinates.shape
        square = weights.take(self.design.pairs.positions, axis=1)
        if self.product.kernel == _GAUSSIAN:  # its derivative is linear in the gap
            return 2 * (coordinates @ square - coordinates * square.sum(axis=1)[:, None])
        result, step = np.empty_like(coordinates), max(1, CACHE_SIZE // (4 * count * n))
        for start in range(0, n, step):
            rows = slice(start, start + step)
            for k, along in enumerate(coordinates.swapaxes(0, 1)):
                slopes = self.product.log_derivative(along[:, rows, None] - along[:, None])
                result[:, k, rows] = np.vecdot(slopes, square[:, rows])
        return result
