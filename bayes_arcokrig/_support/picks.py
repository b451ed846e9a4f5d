"""Seeds, and evenly spread picks and points."""

from functools import cache
from numbers import Integral
from typing import Any

import numpy as np
from scipy.stats import qmc

from bayes_arcokrig._support.advice import either
from bayes_arcokrig._support.arrays import Array, Index

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread as evenly as any can


def as_seed(seed: Any) -> int:
    """A number that reproduces the work, even when the user gave none."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**32))
    if not isinstance(seed, Integral) or int(seed) < 0:
        others = either(", a NumPy Generator or None", "")
        name = either("seed", "The seed (--seed)")
        raise ValueError(f"{name} must be a whole number ≥ 0{others}, not {seed!r}.")
    return int(seed)


def sobol(dimension: int, count: int, rng: np.random.Generator | None = None) -> Array:
    """The first points of a Sobol sequence, which is scrambled if there is a generator."""
    engine = qmc.Sobol(dimension, scramble=rng is not None, seed=rng)
    return engine.random_base2(int(np.ceil(np.log2(count))))[:count]


@cache
def fixed_probes(dimension: int, count: int) -> Array:
    """Scrambled Sobol points that are the same whatever the user's seed. They are read-only."""
    points = sobol(dimension, count, np.random.default_rng(0))
    points.flags.writeable = False
    return points


def fixed_subset(rows: Index, most: int) -> Index:
    """Some of the rows at random, in order, and the same whatever the user's seed."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:most])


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
