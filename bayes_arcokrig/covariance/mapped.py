"""A product kernel over coordinates that θ bends or adds. Any maps can be used together."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.design import Design, Geometry
from bayes_arcokrig.covariance.formula import Field, Formula
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Block, Pairs, Points
from bayes_arcokrig.covariance.stationary import Stationary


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

    def fields(self) -> list[Field] | None:
        """The coordinates for the compiled loops, if they can be put in that form."""
        return None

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
        self._count = design.inputs  # of the coordinates
        self._maps: list[tuple[Map, list[int]]] = []  # each with the places of its own
        for each in maps:
            added = range(self._count, self._count + len(each.sources) - len(each.replaces))
            self._maps.append((each, [*each.replaces, *added]))
            self._count = added.stop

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
            is_replaced = any(i in each.replaces for each, _ in self._maps)
            yield found[i] if is_replaced else found[i] + straight

    def formula(self) -> Formula | None:
        if (straight := super().formula()) is None:
            return None
        fields = dict(enumerate(straight.fields))
        for each, places in self._maps:
            if (own := each.fields()) is None:
                return None
            fields |= zip(places, own, strict=True)
        return replace(straight, fields=tuple(fields.values()))

    def coordinates(self, theta: Theta, points: Points) -> Array:
        found = np.empty((len(theta), self._count, len(points)))
        found[:, : self.design.inputs] = super().coordinates(theta, points)
        for each, places in self._maps:
            found[:, places] = each.coordinates(theta, points)
        return found

    def gaps(self, theta: Theta, pairs: Pairs) -> Iterator[Array]:
        of_a, of_b = (self.coordinates(theta, points) for points in (pairs.a, pairs.b))
        for k, largest in enumerate(self._largest_gaps(theta, of_a).T):
            gap = np.abs(np.subtract(*pairs.ends(of_a[:, k], of_b[:, k])))
            yield np.minimum(gap, largest[:, None, None], out=gap)

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        runs = self.design.runs
        coordinates = self.coordinates(theta, runs)
        slopes = self._in_coordinates(coordinates, theta, weights * smooth)
        parts = [np.vecdot(slopes, coordinates)[:, : self.design.inputs]]
        for each, places in self._maps:
            owners, changes = each.derivatives(theta, runs)
            parts.append(np.vecdot(slopes[:, np.take(places, owners)], changes))
        return np.hstack(parts)
