"""Matrices between two sets of points that come in equal groups, with no pairs across groups.

Their blocks lie below each other, (m, m′ / groups). With one group, that is the whole matrix.
"""

import numpy as np

from bayes_arcokrig._types import Array


def ends(of_a: Array, of_b: Array, groups: int = 1) -> tuple[Array, Array]:
    """Values by point, (..., m) and (..., m′), at each pair's two ends. They broadcast."""
    if groups == 1:
        return of_a[..., :, None], of_b[..., None, :]
    by_group = of_b.reshape(*of_b.shape[:-1], groups, -1)
    return of_a[..., :, None], by_group.repeat(of_a.shape[-1] // groups, axis=-2)


def inner(of_a: Array, of_b: Array, groups: int = 1) -> Array:
    """The inner product of each pair's vectors, (..., k, m) and (..., k, m′)."""
    blocks = apart(of_a, groups).mT @ apart(of_b, groups)
    return blocks.reshape(*blocks.shape[:-3], of_a.shape[-1], blocks.shape[-1])


def apart(vectors: Array, groups: int) -> Array:
    """(..., k, m) as (..., groups, k, m / groups)."""
    *rest, m = vectors.shape
    return vectors.reshape(*rest, groups, m // groups).swapaxes(-2, -3)


def of_whole(matrix: Array, groups: int) -> Array:
    """From (..., m, m′)."""
    m, width = matrix.shape[-2:]
    rows, columns = ends(np.arange(m), np.arange(width), groups)
    return matrix if groups == 1 else matrix[..., rows, columns]
