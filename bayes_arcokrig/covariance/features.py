"""Features: functions of a point that do not depend on θ, held as expressions.

Arithmetic and NumPy's ufuncs on features give features, as in `np.sin(6 * inputs(0))`. Being data,
an expression can be pickled, asked which inputs it reads, or written out in another language.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.covariance.points import Points

# The step of a central difference: about the cube root of float64's precision.
STEP = 1e-5


class Features(NDArrayOperatorsMixin):
    """An `operation` on `operands`, which are features or constants. With no operands, it is a
    function of the points. The value at m points is (k, m), or (k, 1) if it is constant."""

    __hash__ = object.__hash__
    __iter__ = None  # or `__getitem__` would give rows without end

    def __init__(self, operation: Callable[..., Array], *operands: Any) -> None:
        self.operation, self.operands = operation, operands
        # The rows of `Points.table` that it reads.
        self.sources = frozenset[int]().union(*(getattr(v, "sources", ()) for v in operands))

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return Features(ufunc, *operands) if method == "__call__" else NotImplemented

    def __getitem__(self, rows: int | Sequence[int] | Array) -> "Features":
        return Features(np.take, self, np.atleast_1d(rows), 0)

    def __call__(self, points: Points) -> Array:
        """The values, which the points keep for the next batch of θ. Do not write to them."""
        if self not in points.features:
            points.features[self] = self._evaluate(points)
        return points.features[self]

    def slope(self, points: Points, source: int) -> Array:
        """The derivative in one row of `Points.table`, by a central difference."""
        step = STEP * (np.arange(len(points.table)) == source)
        up, down = (
            self._evaluate(replace(points, z=points.z + h[:-1], below=points.below + h[-1]))
            for h in (step, -step)
        )
        return (up - down) / (2 * STEP)

    def _evaluate(self, points: Points) -> Array:
        values = [v._evaluate(points) if isinstance(v, Features) else v for v in self.operands]
        return self.operation(*values) if values else self.operation(points)


class TableRows(Features):
    """Some rows of `Points.table`, as they stand."""

    def __init__(self, rows: Sequence[int]) -> None:
        super().__init__(self._read)
        self.rows, self.sources = np.array(rows, dtype=np.intp), frozenset(rows)

    def slope(self, points: Points, source: int) -> Array:
        return (self.rows == source)[:, None].astype(float)

    def _read(self, points: Points) -> Array:
        return points.table.take(self.rows, axis=0)


@cache  # so that all who ask for the same rows share their values
def inputs(*rows: int) -> Features:
    """Standardised inputs, by their positions. With d inputs, position d is the level below."""
    return TableRows(rows)


def constant(values: Array | float) -> Features:
    """A number, or values (k, n) or (n,) that are known at the n runs alone."""
    return Features(np.atleast_2d, np.asarray(values, dtype=float))


def has_label(i: int, codes: Sequence[int] | Array) -> Features:
    """For each of some codes, one where input i has that label, and zero elsewhere."""
    return 1.0 * (inputs(i) == np.reshape(codes, (-1, 1)))


def stack(*parts: Features) -> Features:
    """The rows of all the parts."""
    tables = [each.rows.tolist() for each in parts if isinstance(each, TableRows)]
    if len(tables) == len(parts):
        return inputs(*(row for rows in tables for row in rows))
    return Features(_stacked, NOTHING, *parts)


def _stacked(nothing: Array, *parts: Array) -> Array:
    m = nothing.shape[1]
    return np.concatenate([each if each.shape[1] == m else each.repeat(m, 1) for each in parts])


def _run(points: Points) -> Array:
    return np.full((1, 1), -1) if points.run is None else points.run[None]


ONE, NOTHING = constant(1.0), inputs()
RUN = Features(_run)  # `Points.run`
