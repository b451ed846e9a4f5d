"""Evenly spaced picks."""

import numpy as np

from bayes_arcokrig._types import Array, Index

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread as evenly as any can


def midpoints(count: int, length: float = 1.0) -> Array:
    """The middles of `count` equal parts of [0, length]."""
    return (np.arange(count) + 0.5) * length / count


def evenly(count: int, among: int, offset: float = 0.5) -> Index:
    """`count` evenly spaced positions in a sequence of length `among`."""
    return ((np.arange(count) + offset) * among / count).astype(np.intp)


def compact_groups(u: Array, rows: Index, most: int) -> list[Index]:
    """Groups of nearly equal size, by cutting again and again across the widest axis."""
    if (count := -(-len(rows) // most)) <= 1:
        return [rows]
    own = u[rows]
    order = rows[np.argsort(own[:, own.var(axis=0).argmax()], kind="stable")]
    cut = len(rows) * (count // 2) // count
    return compact_groups(u, order[:cut], most) + compact_groups(u, order[cut:], most)
