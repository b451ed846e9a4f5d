"""Array aliases, and block-diagonal matrices. Shapes are given where an array is declared.

Two sets of points may come in equal groups, with no pairs across groups. The diagonal blocks of a
matrix between them then lie below each other, (m, m′ / groups). With one group, that is the whole.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

# Always float64. NumPy's stubs lose that through most functions, differently in each release.
Array = NDArray[Any]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
SUM_ERROR = 8 * EPS  # the relative rounding error of adding up a few terms
ARITHMETIC_ERROR = 1000 * EPS  # and that of a longer computation, such as a simulator's
SOLVER_ERROR = 1e-10  # and what is left of a variance or a distance after solving linear systems


def is_traced(values: Array) -> bool:
    """Whether it is an export's stand-in for an array, which records what NumPy is asked to do with
    it. It has no numbers to hand to compiled code, to branch on, or to write into a real array."""
    return not isinstance(values, np.ndarray)


def squared_distances(a: Array, b: Array) -> Array:
    """Between the rows of (m, d) and (n, d): (m, n)."""
    return ((a[:, None] - b) ** 2).sum(axis=2) if is_traced(a) else cdist(a, b, "sqeuclidean")


def pair_ends(of_a: Array, of_b: Array, groups: int = 1) -> tuple[Array, Array]:
    """Values by point, (..., m) and (..., m′), at each pair's two ends. They broadcast."""
    if groups == 1:
        return of_a[..., :, None], of_b[..., None, :]
    by_group = of_b.reshape(*of_b.shape[:-1], groups, -1)
    return of_a[..., :, None], by_group.repeat(of_a.shape[-1] // groups, axis=-2)


def pair_inner(of_a: Array, of_b: Array, groups: int = 1) -> Array:
    """The inner product of each pair's vectors, (..., k, m) and (..., k, m′)."""
    if groups == 1:
        return of_a.mT @ of_b
    blocks = split_groups(of_a, groups).mT @ split_groups(of_b, groups)
    return blocks.reshape(*blocks.shape[:-3], of_a.shape[-1], blocks.shape[-1])


def transposed(blocks: Array, groups: int = 1) -> Array:
    """From (..., m, m′ / groups) to (..., m′, m / groups)."""
    *rest, m, width = blocks.shape
    return blocks.reshape(*rest, groups, m // groups, width).mT.reshape(*rest, -1, m // groups)


def split_groups(vectors: Array, groups: int) -> Array:
    """(..., k, m) as (..., groups, k, m / groups)."""
    *rest, m = vectors.shape
    return vectors.reshape(*rest, groups, m // groups).swapaxes(-2, -3)


def group_blocks(matrix: Array, groups: int) -> Array:
    """From (..., m, m′)."""
    m, width = matrix.shape[-2:]
    rows, columns = pair_ends(np.arange(m), np.arange(width), groups)
    return matrix if groups == 1 else matrix[..., rows, columns]


def rms(values: Array) -> Array:
    """The root mean square along the last axis."""
    return np.sqrt((values**2).mean(axis=-1))
