"""Nested space-filling designs to start from."""

from collections.abc import Mapping, Set
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig.analysis.inputs.allowed import read_allowed, spread_within
from bayes_arcokrig.analysis.inputs.bounds import as_pair, named_rows, read_box
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.marginals import is_distribution, of_a_number
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import is_numeric
from bayes_arcokrig.runs.categories import Label, as_label, decode, spelling
from bayes_arcokrig.runs.levels import MAX_RUNS

_SWAPS_PER_COORDINATE = 10
_MAX_SWAPS = 2000
_PARTNERS = 16  # that are tried for each swap
# Distances count to the power −(d + 2), but no steeper than this, which would see one pair only.
_MAX_POWER = 10


def nested_design(bounds: Any, sizes: Any, *, seed: Any = None, allowed: Any = None) -> list[Any]:
    """Inputs to run at each level, spread out at every level and nested.

    The most expensive level is a Latin hypercube whose points are pushed apart. Each cheaper
    level keeps those points, as its first rows, and adds its own in the gaps.

    Parameters
    ----------
    bounds
        `(d, 2)` rows of (low, high), or a mapping from the inputs' names to such pairs. An input
        of labels has a list of them instead, or a set if they are numbers. Each level then has
        each label equally often, as far as its size allows. An input of whole numbers has a
        `range`. A random input may have its distribution, as for `Fit.propagate`: its runs then
        reach 4.5 standard deviations into each tail, or as far in probability.
    sizes
        The number of runs at each level, cheapest first.
    seed
        The same seed gives the same design.
    allowed
        The part of the bounds that can be built, as for `Fit.suggest`. Every level then fills that
        part evenly, in place of a Latin hypercube.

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
    names, rows = _read_rows(bounds)
    labels = {i: own for i, row in enumerate(rows) if (own := _labels(row))}
    titles: list[Any] = names or list(range(len(rows)))
    others = {
        i: of_a_number(row, f"The input {titles[i]!r}")
        for i, row in enumerate(rows)
        if i not in labels and _is_no_interval(row)
    }
    pairs = [(0, 1) if i in labels | others else as_pair(rows[i], t) for i, t in enumerate(titles)]
    box = read_box(pairs, names)
    for i in np.flatnonzero(box[:, 0] == box[:, 1]).tolist():
        raise DataError(
            f"bounds of the input {titles[i]!r} are both {box[i, 0]}. "
            "Widen them, or leave the input out."
        )
    counts, rng = _read_sizes(sizes), np.random.default_rng(as_seed(seed))
    for i in (i for i, own in labels.items() if len(own) > counts[0]):
        raise DataError(
            f"The input {titles[i]!r} has {len(labels[i])} labels, but the cheapest level has only "
            f"{counts[0]} runs. Give it at least one run for each label."
        )

    def table(unit: Array) -> Any:
        columns = list(Box(box).from_unit(unit).T)
        for i, distribution in others.items():
            values = distribution.spread_out(unit[:, i])
            columns[i] = values.astype(np.int64) if isinstance(rows[i], range) else values
        for i, own in labels.items():
            columns[i] = decode(np.minimum(unit[:, i] * len(own), len(own) - 1), own)
        if names:
            return pd.DataFrame(dict(zip(names, columns, strict=True)))
        return np.column_stack(columns)

    if allowed is None:
        unit = np.empty((0, len(box)))
        for n in reversed(counts):
            if n > len(unit):
                unit = _push_apart(np.vstack([unit, _fill(unit, n, rng)]), len(unit), rng)
        for i, own in labels.items():
            unit[:, i] = (_balanced(unit[:, i], counts, len(own)) + 0.5) / len(own)
    else:
        known = names or [f"x{i}" for i in titles]
        check = read_allowed(allowed, known, [v for i, v in enumerate(known) if i not in labels])
        size = max(counts[0], 2 * SURVEY_POINTS)
        pool = spread_within(lambda unit: check(table(unit)), len(box), size, rng)
        unit = _herded(pool, counts[0], {i: len(own) for i, own in labels.items()})
    x = table(unit)
    if len(labels | others) == len(box) and pd.DataFrame(x).duplicated().any():
        kind = "has only some values" if others else "holds labels"
        warn(f"Every input {kind}, and the design repeats some of their combinations.")
    return [x[:n].copy() for n in counts]


def _read_rows(bounds: Any) -> tuple[list[str] | None, list[Any]]:
    if (rows := named_rows(bounds)) is not None:
        return list(rows), list(rows.values())
    bounds = [bounds] if is_distribution(bounds) else bounds
    if isinstance(bounds, list | tuple) and any(
        _labels(row) or is_distribution(row) or isinstance(row, range | Mapping) for row in bounds
    ):
        return None, list(bounds)
    return None, list(read_box(bounds))


def _is_no_interval(row: Any) -> bool:
    return is_distribution(row) or isinstance(row, range | Mapping | Real)


def _labels(row: Any) -> list[Label]:
    """The labels that an entry of `bounds` lists, or none if it is an interval."""
    if isinstance(row, str):
        return [] if is_numeric(row) else [row]
    if isinstance(row, range) or not np.iterable(row):
        return []
    cells = sorted(row, key=str) if isinstance(row, set | frozenset) else list(row)
    is_text = any(isinstance(cell, str) and not is_numeric(cell) for cell in cells)
    if not (is_text or isinstance(row, pd.Categorical | Set)):
        return []
    return list({spelling(cell): as_label(cell) for cell in cells}.values())


def _balanced(shares: Array, counts: list[int], labels: int) -> Array:
    """Codes in the order of `shares`, such that each level has each label equally often."""
    codes, start = np.empty(len(shares)), 0
    for end in reversed(counts):
        codes[start + np.argsort(shares[start:end])] = np.sort(np.arange(start, end) % labels)
        start = end
    return codes


def _read_sizes(sizes: Any) -> list[int]:
    counts = list(sizes) if np.iterable(sizes) else []
    if not counts or not all(isinstance(n, Integral) and 1 <= int(n) <= MAX_RUNS for n in counts):
        raise ValueError(
            f"sizes must list a whole number of runs from 1 to {MAX_RUNS} for each level, "
            f"as in {option('sizes', [40, 10])}, but is {sizes!r}."
        )
    if counts != sorted(counts, reverse=True):
        raise ValueError(
            f"{option('sizes', counts)} grow, but each level's inputs are among those of the "
            "level below. List the cheapest level, with the most runs, first."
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
    if d == 1 or len(free) < 2 or len(x) > 2 * _MAX_SWAPS:  # the swaps could not reach every row
        return x
    power = -min(d + 2, _MAX_POWER) / 2
    for _ in range(min(_SWAPS_PER_COORDINATE * len(free) * d, _MAX_SWAPS)):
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


def _herded(pool: Array, count: int, labels: Mapping[int, int]) -> Array:
    """Some of a pool of points, in an order in which any first few stand for them all.

    Each lowers the energy distance from the pool most, which is kernel herding. Every combination
    of the inputs that have `labels` gets the same weight, however little room it has.
    """
    if 4 * count > len(pool):  # the pool is even enough
        return pool[:count]
    codes = np.floor(pool[:, list(labels)] * list(labels.values()))
    kind = np.unique(codes, axis=0, return_inverse=True)[1].ravel()
    numbers = np.delete(pool / np.ptp(pool, axis=0), list(labels), axis=1)

    def distances(rows: Any) -> Array:
        unlike = (codes[rows, None] != codes).sum(axis=2)
        return np.asarray(cdist(numbers[rows], numbers) + unlike)

    weights = 1 / np.bincount(kind)[kind] / (kind.max() + 1)
    to_pool = np.concatenate([distances(v) @ weights for v in np.split(np.arange(len(pool)), 16)])
    to_chosen, chosen = np.zeros(len(pool)), []
    for size in range(1, count + 1):
        chosen.append(k := int((to_pool - to_chosen / size).argmin()))
        to_chosen += distances([k])[0]
        to_pool[k] = np.inf
    return pool[chosen]
