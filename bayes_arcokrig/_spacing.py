"""Evenly spaced picks."""

import numpy as np

from bayes_arcokrig._types import Array, Index


def midpoints(count: int, length: float = 1.0) -> Array:
    """The middles of `count` equal parts of [0, length]."""
    return (np.arange(count) + 0.5) * length / count


def evenly(count: int, among: int) -> Index:
    """`count` evenly spaced positions in a sequence of length `among`."""
    return midpoints(count, among).astype(np.intp)
