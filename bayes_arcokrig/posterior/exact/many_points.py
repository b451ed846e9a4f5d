"""Gaussian vectors at so many points that their whole covariance is too costly to factorise.

They are drawn exactly at some anchors, which fill the region, and each patch of the other points is
drawn given those. So every variance is exact, and so is every covariance within a patch or with an
anchor. Between two patches, the part that the anchors do not explain is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import compact_groups
from bayes_arcokrig.algebra.cholesky import pivoted
from bayes_arcokrig.posterior.variates import Variates

# Up to so many distinct points are drawn at once.
_FEW = 768
_ANCHORS, _LARGEST_PATCH = 384, 192
# An anchor is conditioned on while the others leave it this many times the rounding in variance.
_RESOLVED = 100


@dataclass(frozen=True)
class Patches:
    """Of the rows of some points. Equal points stay together."""

    anchors: Index
    others: list[Index]

    @classmethod
    def of(cls, z: Array) -> "Patches":
        distinct, back = np.unique(z, axis=0, return_inverse=True)
        if len(distinct) <= _FEW:
            return cls(np.arange(len(z)), [])
        anchors = _far_apart(distinct, _ANCHORS)
        rest = np.delete(np.arange(len(distinct)), anchors)
        patches = compact_groups(distinct, rest, _LARGEST_PATCH)
        first, *others = (np.flatnonzero(np.isin(back, each)) for each in (anchors, *patches))
        return cls(first, others)

    def colour(
        self,
        covariance: Callable[[Index, Index], Array],
        normal: Array,
        variates: Variates,
        rounding: float,
    ) -> Array:
        """As `Variates.colour`, for a covariance that is given between any two sets of rows."""
        own, result = covariance(self.anchors, self.anchors), np.empty_like(normal)
        result[..., self.anchors] = variates.colour(own, normal[..., self.anchors], rounding)
        if not self.others:
            return result
        root, order = pivoted(own, _RESOLVED * rounding)
        rank = root.shape[1] if own.diagonal().max() > _RESOLVED * rounding else 0
        root, used = root[:rank, :rank], self.anchors[order[:rank]]
        drawn = result[..., used].reshape(normal[..., 0].size, rank)
        white = _solve(root, drawn.T).T.reshape(*normal.shape[:-1], rank)
        for rows in self.others:
            v = _solve(root, covariance(used, rows)) if rank else np.empty((0, len(rows)))
            left = covariance(rows, rows) - v.T @ v
            result[..., rows] = white @ v + variates.colour(left, normal[..., rows], rounding)
        return result


def _solve(root: Array, columns: Array) -> Array:
    return solve_triangular(root, columns, lower=True, check_finite=False) if len(root) else columns


def _far_apart(z: Array, count: int) -> Index:
    """Each is the farthest from those before it."""
    rows, nearest = [0], np.full(len(z), np.inf)
    while len(rows) < count:
        np.minimum(nearest, ((z - z[rows[-1]]) ** 2).sum(axis=1), out=nearest)
        rows.append(int(nearest.argmax()))
    return np.unique(rows)
