"""Nested space-filling designs to start from."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from bayes_arcokrig._seeds import as_seed
from bayes_arcokrig._types import Array
from bayes_arcokrig.analysis.region import from_unit, named_rows, read_box
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import MAX_RUNS

# So many swaps are tried for each coordinate, up to a limit, each with so many partners.
_SWAPS_EACH, _MOST_SWAPS, _PARTNERS = 10, 2000, 16
# Distances count to the power −(d + 2), but no steeper than this, which would see one pair only.
_STEEPEST = 10


def nested_design(bounds: Any, sizes: Any, *, seed: Any = None) -> list[Any]:
    """Inputs to run at each level, spread out at every level and nested.

    The most expensive level is a Latin hypercube whose points are pushed apart. Each cheaper
    level keeps those points, as its first rows, and adds its own in the gaps.

    Parameters
    ----------
    bounds
        `(d, 2)` rows of (low, high), or a mapping from the inputs' names to such pairs.
    sizes
        The number of runs at each level, cheapest first.
    seed
        The same seed gives the same design.

    Returns
    -------
    list
        One design for each level, cheapest first: `(n, d)` arrays, or data frames when `bounds`
        has names.

    Examples
    --------
    >>> cheap, expensive = nested_design({"speed": (1, 5), "angle": (0, 90)}, [20, 6], seed=0)
    >>> cheap.shape, list(expensive.columns)
    ((20, 2), ['speed', 'angle'])
    >>> cheap[:6].equals(expensive)
    True
    """
    rows = named_rows(bounds)
    names = None if rows is None else list(rows)
    box = read_box(bounds if rows is None else list(rows.values()), names)
    for i in np.flatnonzero(box[:, 0] == box[:, 1]).tolist():
        raise DataError(
            f"bounds of the input {names[i] if names else i!r} are both {box[i, 0]}. "
            "Widen them, or leave the input out."
        )
    counts, rng = _read_sizes(sizes), np.random.default_rng(as_seed(seed))
    unit = np.empty((0, len(box)))
    for n in reversed(counts):
        if n > len(unit):
            unit = _push_apart(np.vstack([unit, _fill(unit, n, rng)]), len(unit), rng)
    designs = [from_unit(unit[:n], box) for n in counts]
    return [pd.DataFrame(x, columns=names) for x in designs] if names else designs


def _read_sizes(sizes: Any) -> list[int]:
    counts = list(sizes) if np.iterable(sizes) else []
    if not counts or not all(isinstance(n, Integral) and 1 <= int(n) <= MAX_RUNS for n in counts):
        raise ValueError(
            f"sizes must list a whole number of runs from 1 to {MAX_RUNS} for each level, "
            f"as in [40, 10], but is {sizes!r}."
        )
    if counts != sorted(counts, reverse=True):
        raise ValueError(
            f"sizes {sizes!r} grow, but each level's inputs are among those of the level below. "
            "List the cheapest level, with the most runs, first."
        )
    return [int(n) for n in counts]


def _fill(kept: Array, n: int, rng: np.random.Generator) -> Array:
    """The points that bring `kept` up to n, in those of each input's n strata that are empty."""
    count, d = n - len(kept), kept.shape[1]
    ranks = (qmc.LatinHypercube(d, seed=rng).random(count) * count).astype(int)
    strata = np.empty((count, d))
    for i in range(d):
        empty = np.setdiff1d(np.arange(n), (kept[:, i] * n).astype(int))
        strata[:, i] = rng.choice(empty, count, replace=False)[ranks[:, i]]
    # The middle half of a stratum keeps a point clear of its neighbours.
    return (strata + rng.uniform(0.25, 0.75, strata.shape)) / n


def _push_apart(x: Array, fixed: int, rng: np.random.Generator) -> Array:
    """Swap coordinates among the rows after `fixed`, to lower Σ distance⁻ᵖ over the pairs."""
    d, free = x.shape[1], np.arange(fixed, len(x))
    if d == 1 or len(free) < 2:
        return x
    power = -min(d + 2, _STEEPEST) / 2
    for _ in range(min(_SWAPS_EACH * len(free) * d, _MOST_SWAPS)):
        rows = rng.choice(free, min(len(free), _PARTNERS + 1), replace=False)
        column = x[:, rng.integers(d)]
        before = cdist(x[rows], x, "sqeuclidean")
        # A swap moves neither point relative to itself or to the other.
        before[np.arange(len(rows)), rows] = before[:, rows[0]] = np.inf
        own = np.tile(before[0], (len(rows) - 1, 1))
        own[np.arange(len(own)), rows[1:]] = np.inf
        along = (column[rows, None] - column) ** 2
        shift, others = along[1:] - along[0], before[1:]
        change = (own + shift) ** power + (others - shift) ** power - own**power - others**power
        best = int(change.sum(axis=1).argmin())
        if change[best].sum() < 0:
            pair = rows[[0, best + 1]]
            column[pair] = column[pair[::-1]]
    return x
