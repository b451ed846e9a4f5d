"""Points as a covariance sees them, and the pairs of them at which it is evaluated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.covariance.products import Product

# Doubles in one work array. At this size a few of them fit in a core's own cache.
CACHE_SIZE = 80_000
# The same for work on many arrays at once.
_ALONG_SIZE = 24_000
# Tables of indices are kept for so many numbers of runs.
_SIZES_KEPT = 6
# A shorter piece of the pairs would spend its time in Python.
_SHORTEST_PIECE = 1024
# Up to so many pieces' worth is done whole, since copying the pieces costs more than it saves.
_WHOLE = 2
# New points keep up to this many prepared distances between draws. More are computed again.
_MOST_KEPT = 30_000_000


@dataclass(frozen=True, eq=False)
class Points(Caching):
    z: Array  # the inputs, with the runs' box mapped to [−½, ½], (m, d)
    below: Array  # the level below, mapped in the same way; zeros where it cannot be read, (m,)
    # How many labels each column of codes has. Any two labels are a distance of one apart.
    labels: Mapping[int, int] = field(default_factory=dict)
    # At a level with a stated noise: one of its runs at each point's input, or −1, (m,).
    run: Index | None = None

    @classmethod
    def joined(cls, *parts: "Points") -> "Points":
        z, below = np.vstack([part.z for part in parts]), np.hstack([part.below for part in parts])
        runs = [part.run for part in parts if part.run is not None]
        return cls(z, below, parts[0].labels, np.hstack(runs) if len(runs) == len(parts) else None)

    @cached_property
    def extremes(self) -> Array:
        return np.maximum.reduce(np.abs(self.z))

    @cached_property
    def columns(self) -> Array:
        """zᵀ, in rows of its own."""
        return np.ascontiguousarray(self.z.T)

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: slice | Index) -> "Points":
        run = None if self.run is None else self.run[rows]
        return Points(self.z[rows], self.below[rows], self.labels, run)


class Pairs(Caching, ABC):
    """Pairs of a point of `a` and a point of `b`, arranged in an array of some `shape`."""

    shape: tuple[int, int]

    def __init__(self, a: Points, b: Points, once: bool = False) -> None:
        """Pairs that are used `once`, or at few θ, do not repay preparing their distances."""
        self.a, self.b, self.once = a, b, once

    @abstractmethod
    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        """Values by point, (..., m), as values at each pair's two ends. Together they broadcast
        to (..., *shape)."""

    @abstractmethod
    def _gaps(self, piece: slice) -> Array:
        """|Δz| along each input, for a piece of the flattened pairs: (d, pairs)."""

    def inner(self, of_a: Array, of_b: Array) -> Array:
        """The inner product of each pair's vectors (k, m), in the pairs' shape."""
        return np.multiply(*self.ends(of_a, of_b)).sum(axis=0)

    def distances(self, piece: slice = slice(None)) -> Array:
        """Along each input, for a piece of the flattened pairs: (d, pairs)."""
        gaps = self._gaps(piece)
        for i in self.a.labels:
            np.minimum(gaps[i], 1, out=gaps[i])
        return gaps

    @cached_property
    def farthest(self) -> Array:
        """A bound on |Δz| along each input. It is one for any points in the runs' box."""
        bound = np.maximum(self.a.extremes + self.b.extremes, 1)
        for i in self.a.labels:
            bound[i] = 1
        return bound

    def of(self, feature: Callable[[Points], Array]) -> tuple[Array, Array]:
        """`ends`, for a function of the points."""
        of_a = feature(self.a)
        return self.ends(of_a, of_a if self.b is self.a else feature(self.b))

    def correlation(self, product: Product, rate: Array, *, log: bool = False) -> Array:
        """A product kernel, or its logarithm, at inverse ranges (B, d): (B, *shape)."""
        if self.once and not log and not self.a.labels:
            of_a, of_b = (rate[..., None] * points.z.T for points in (self.a, self.b))
            return self.correlation_along(product, of_a, of_b)
        function = product.log_correlate if log else product.correlate
        if len(pieces := self.pieces(len(rate))) == 1:
            return function(self.prepared(product), rate).reshape(len(rate), *self.shape)
        result = np.empty((len(rate), self.shape[0] * self.shape[1]))
        for piece in pieces:
            result[:, piece] = function(self.prepared(product, piece), rate)
        return result.reshape(len(rate), *self.shape)

    def correlation_along(self, product: Product, of_a: Array, of_b: Array) -> Array:
        """The product over k coordinates (B, k, m), in units of their ranges: (B, *shape)."""
        along = zip(of_a.swapaxes(0, 1), of_b.swapaxes(0, 1), strict=True)
        return product.along([self.ends(*each) for each in along], (len(of_a), *self.shape))

    def pieces(self, batch: int) -> list[slice]:
        """Of the flattened pairs, each of which stays in the cache."""
        count, step = self.shape[0] * self.shape[1], max(_SHORTEST_PIECE, CACHE_SIZE // batch)
        if count <= _WHOLE * step:
            return [slice(None)]
        return [slice(start, start + step) for start in range(0, count, step)]

    def prepared(self, product: Product, piece: slice = slice(None)) -> Array:
        """All that a kernel can compute before it knows the ranges."""
        if self.once or not self._can_keep(product):
            return product.prepare(self.distances(piece))
        if product.key not in self._kept:
            self._kept[product.key] = product.prepare(self.distances())
        return self._kept[product.key][..., piece]

    def _can_keep(self, product: Product) -> bool:
        return self.shape[0] * self.shape[1] * self.a.z.shape[1] * product.width <= _MOST_KEPT

    @cached_property
    def _kept(self) -> dict[tuple[type, str], Array]:
        return {}


class Triangle(Pairs):
    """Each pair of a level's n runs once: the packed form of a symmetric matrix, (1, M)."""

    def __init__(self, runs: Points, once: bool = False) -> None:
        super().__init__(runs, runs, once)
        self.n = n = len(runs)
        self.shape = 1, n * (n + 1) // 2
        self.diagonal = np.arange(n) * (2 * n + 1 - np.arange(n)) // 2

    @property
    def indices(self) -> tuple[Index, ...]:
        return _indices(self.n)

    @property
    def positions(self) -> Index:
        return packed_positions(self.n)

    def correlation_along(self, product: Product, of_a: Array, of_b: Array) -> Array:
        """Run i is paired with runs i, i + 1, …, i + n/2, counted in a circle. That gives every
        pair by shifting whole arrays, which is several times faster than picking them out."""
        (count, k, n), shifts = of_a.shape, self.n // 2 + 1
        own = of_a.transpose(1, 2, 0)
        twice = np.concatenate([own, own], axis=1).reshape(k, -1)
        shifted = sliding_window_view(twice, n * count, axis=1)[:, : shifts * count : count]
        circle, step = np.empty((shifts, n * count)), max(1, _ALONG_SIZE // (n * count))
        for start in range(0, shifts, step):
            tile = slice(start, start + step)
            ends = [(row[0], row[tile]) for row in shifted]
            circle[tile] = product.along(ends, circle[tile].shape)
        return circle.reshape(-1, count).T.take(_in_circle(n), axis=1)[:, None]

    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        i, j = self.indices
        return of_a.take(i[None], axis=-1), of_b.take(j[None], axis=-1)

    def _gaps(self, piece: slice) -> Array:
        return _distances(self.a, self.b, *(index[piece] for index in self.indices))

    def inner(self, of_a: Array, of_b: Array) -> Array:
        return (of_a.T @ of_b)[self.indices][None]

    def _can_keep(self, product: Product) -> bool:
        return True  # the limits on a level's size allow for it


class Block(Pairs):
    """Every point of `a` with every point of `b`."""

    def __init__(self, a: Points, b: Points, once: bool = False) -> None:
        super().__init__(a, b, once)
        self.shape = len(a), len(b)

    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        return of_a[..., :, None], of_b[..., None, :]

    def inner(self, of_a: Array, of_b: Array) -> Array:
        return of_a.T @ of_b

    def _gaps(self, piece: slice) -> Array:
        count = len(self.a) * len(self.b)
        if piece.indices(count) != (0, count, 1):
            i, j = np.divmod(np.arange(*piece.indices(count)), len(self.b))
            return _distances(self.a, self.b, i, j)
        gaps = self.a.columns[:, :, None] - self.b.columns[:, None]
        return np.abs(gaps, out=gaps).reshape(len(gaps), -1)


class Diagonal(Pairs):
    """Each point of `a` with the point of `b` in the same place, (1, m)."""

    def __init__(self, a: Points, b: Points) -> None:
        super().__init__(a, b)
        self.shape = 1, len(a)

    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        return of_a[..., None, :], of_b[..., None, :]

    def _gaps(self, piece: slice) -> Array:
        return np.abs(self.a.z[piece] - self.b.z[piece]).T


@lru_cache(maxsize=_SIZES_KEPT)
def _indices(n: int) -> tuple[Index, ...]:
    return np.triu_indices(n)


@lru_cache(maxsize=_SIZES_KEPT)
def packed_positions(n: int) -> Index:
    """Where each entry of a symmetric (n, n) matrix lies in its packed form."""
    i, j = _indices(n)
    positions = np.empty((n, n), dtype=np.intp)
    positions[i, j] = positions[j, i] = np.arange(len(i))
    return positions


@lru_cache(maxsize=_SIZES_KEPT)
def _in_circle(n: int) -> Index:
    """Where each packed pair lies in an array by shift and run."""
    i, j = _indices(n)
    return np.where(j - i <= n // 2, (j - i) * n + i, (n + i - j) * n + j)


def _distances(a: Points, b: Points, i: Index, j: Index) -> Array:
    result = np.empty((a.z.shape[1], len(i)))
    for row, of_a, of_b in zip(result, a.z.T, b.z.T, strict=True):
        np.abs(of_a[i] - of_b[j], out=row)
    return result
