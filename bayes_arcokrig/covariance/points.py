"""Points as a covariance sees them, and the pairs of them at which it is evaluated."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from bayes_arcokrig._support.arrays import (
    Array,
    Index,
    is_traced,
    pair_ends,
    pair_inner,
)
from bayes_arcokrig._support.caching import Caching, cached_property

# How many numbers of runs have their tables of indices cached.
_SIZES_KEPT = 6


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
    def table(self) -> Array:
        """Each input and then the level below, in rows of their own, (d + 1, m)."""
        return np.concatenate([self.z.T, self.below[None]]).copy()  # in C's order

    @cached_property
    def features(self) -> dict[Hashable, Array]:
        """The values of the `Features` that have been evaluated here."""
        return {}

    def embedded(self, rates: Array) -> Array:
        """Each input times its rate, (m, ·). A label has an axis of its own, so that any two are
        equally far apart."""
        numeric = np.delete(self.z * rates, list(self.labels), axis=1)
        labels = [
            (self.z[:, [i]] == np.arange(count)) * rates[i] / np.sqrt(2)
            for i, count in self.labels.items()
        ]
        return np.hstack([numeric, *labels])

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: slice | Index) -> "Points":
        run = None if self.run is None else self.run[rows]
        return Points(self.z[rows], self.below[rows], self.labels, run)


class Pairs(Caching, ABC):
    """Pairs of a point of `a` and a point of `b`, arranged in an array of some `shape`. One formula
    then serves the runs' matrix, a block against new points, and a diagonal."""

    def __init__(self, a: Points, b: Points, shape: tuple[int, int]) -> None:
        self.a, self.b, self.shape = a, b, shape
        self.is_traced = is_traced(a.z) or is_traced(b.z)

    @abstractmethod
    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        """Values by point, (..., m), as values at each pair's two ends. Together they broadcast
        to (..., *shape)."""

    def inner(self, of_a: Array, of_b: Array) -> Array:
        """The inner product of each pair's vectors (k, m), in the pairs' shape."""
        return np.multiply(*self.ends(of_a, of_b)).sum(axis=0)


class Triangle(Pairs):
    """Each pair of a level's n runs once: the packed form of a symmetric matrix, (1, M)."""

    def __init__(self, runs: Points) -> None:
        self.n = n = len(runs)
        super().__init__(runs, runs, (1, n * (n + 1) // 2))
        self.diagonal = np.arange(n) * (2 * n + 1 - np.arange(n)) // 2

    @property
    def indices(self) -> tuple[Index, ...]:
        return _indices(self.n)

    @property
    def positions(self) -> Index:
        """Where each entry of a symmetric (n, n) matrix lies in its packed form."""
        return _positions(self.n)

    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        i, j = self.indices
        return of_a.take(i[None], axis=-1), of_b.take(j[None], axis=-1)

    def inner(self, of_a: Array, of_b: Array) -> Array:
        return (of_a.T @ of_b)[self.indices][None]


class Block(Pairs):
    """Every point of `a` with every point of `b`, or with those of its own group, as in
    `_support.arrays`."""

    def __init__(self, a: Points, b: Points, groups: int = 1) -> None:
        super().__init__(a, b, (len(a), len(b) // groups))
        self.groups = groups

    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        return pair_ends(of_a, of_b, self.groups)

    def inner(self, of_a: Array, of_b: Array) -> Array:
        return pair_inner(of_a, of_b, self.groups)


class Diagonal(Pairs):
    """Each point of `a` with the point of `b` in the same place, (1, m)."""

    def __init__(self, a: Points, b: Points) -> None:
        super().__init__(a, b, (1, len(a)))

    def ends(self, of_a: Array, of_b: Array) -> tuple[Array, Array]:
        return of_a[..., None, :], of_b[..., None, :]


@lru_cache(maxsize=_SIZES_KEPT)
def _indices(n: int) -> tuple[Index, ...]:
    return np.triu_indices(n)


@lru_cache(maxsize=_SIZES_KEPT)
def _positions(n: int) -> Index:
    i, j = _indices(n)
    positions = np.empty((n, n), dtype=np.intp)
    positions[i, j] = positions[j, i] = np.arange(len(i))
    return positions
