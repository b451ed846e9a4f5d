"""Points at which something holds exactly, and from which it fades smoothly to nothing."""

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import Array, Index, squared_distances
from bayes_arcokrig._support.caching import cached_property

# A higher power leaves more of the space as the posterior has it, but bends more near the anchor.
_STEEPNESS = 3
# Up to this many distances, computing them all is faster than asking a tree.
_FEW_PAIRS = 2**18


class CompactWeights:
    """Distinct points. Each reaches half way to its nearest neighbour, so no two overlap."""

    def __init__(self, z: Array, longest: float = np.inf) -> None:
        self._z, self._longest = z, longest
        self._reach = np.full(len(z), np.nan)  # found when first needed

    def nearest(self, z: Array) -> tuple[Index, Array]:
        """Each point's nearest anchor, and that anchor's weight there: 1 on it, 0 out of reach."""
        if len(z) * len(self._z) <= _FEW_PAIRS:
            squares = squared_distances(z, self._z)
            nearest, distance = squares.argmin(axis=1), np.sqrt(np.minimum.reduce(squares, axis=1))
        else:
            distance, nearest = self._tree.query(z)
        return nearest, _weight(distance, self._reach_of(nearest))

    def of_all(self, z: Array) -> Array:
        """Every anchor's weight at each point, (m, anchors)."""
        reach = self._reach_of(np.arange(len(self._z)))
        return _weight(np.sqrt(squared_distances(z, self._z)), reach)

    def slopes(self, z: Array, nearest: Index) -> Array:
        """The derivatives in z of the weights of the points' `nearest` anchors, (m, d)."""
        reach = self._reach_of(nearest)[:, None]
        offset = np.clip(z - self._z[nearest], -reach, reach) / reach
        inside = np.maximum(1 - np.vecdot(offset, offset), 0)[:, None]
        return -2 * _STEEPNESS * inside ** (_STEEPNESS - 1) * offset / reach

    def _reach_of(self, anchors: Index) -> Array:
        if np.count_nonzero(is_new := np.isnan(self._reach[anchors])):
            new = anchors[is_new]
            spacing = self._tree.query(self._z[new], k=2)[0][:, 1]
            self._reach[new] = np.clip(spacing / 2, np.finfo(float).tiny, self._longest)
        return self._reach[anchors]

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._z)


def _weight(distance: Array, reach: Array) -> Array:
    """Flat at the anchor, so that it adds no slope there, and smooth at its edge."""
    return (1 - (np.minimum(distance, reach) / reach) ** 2) ** _STEEPNESS
