"""Points at which something holds exactly, and from which it fades smoothly to nothing."""

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._types import Array, Index


class Anchors:
    """Distinct points. Each reaches half way to its nearest neighbour, so no two overlap."""

    def __init__(self, z: Array, longest: float = np.inf) -> None:
        self._z, self._tree, self._longest = z, KDTree(z), longest

    def nearest(self, z: Array) -> tuple[Index, Array]:
        """Each point's nearest anchor, and that anchor's weight there: 1 on it, 0 out of reach."""
        distance, nearest = self._tree.query(z)
        spacing = self._tree.query(self._z[nearest], k=2)[0][:, 1]
        reach = np.clip(spacing / 2, np.finfo(float).tiny, self._longest)
        # Flat at the anchor, so that it adds no slope there, and twice differentiable at its edge.
        return nearest, (1 - (np.minimum(distance, reach) / reach) ** 2) ** 3
