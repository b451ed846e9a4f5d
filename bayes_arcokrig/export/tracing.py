"""A stand-in for an array, which turns the NumPy code that it goes through into a `graph`.

So the export runs the same code as `predict` does, and a new part of a covariance needs nothing
here. An operation that the graph lacks is rewritten in those that it has.
"""

from collections.abc import Callable, Iterator
from functools import cache, partialmethod
from math import prod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from bayes_arcokrig._support.arrays import EPS, Array
from bayes_arcokrig.export import graph
from bayes_arcokrig.export.graph import Node


class UntraceableError(TypeError):
    """The code needs a point's numbers, or an operation that no format has."""


def traced_point(inputs: int) -> Any:
    """A stand-in for one point, (1, d)."""
    return Traced(graph.make("input", [inputs]))[None]


def node_of(values: Any) -> Node:
    return values.node if isinstance(values, Traced) else graph.constant(values)


def lookup(table: Array, rows: Any) -> Any:
    """table[rows], for rows that are traced. None lies outside it, whatever the point."""
    rows = np.where(rows > 0, np.minimum(rows, len(table) - 1), 0)
    return Traced(graph.make("lookup", (*rows.shape, *table.shape[1:]), rows.node, node_of(table)))


def solve(triangles: Array, which: Any, columns: Any) -> Any:
    """L⁻¹ applied to the columns of (..., n, m), for L = triangles[which], which is lower."""
    rows = columns.mT
    return Traced(graph.make("solve", rows.shape, node_of(which), rows.node, data=triangles)).mT


class Traced(NDArrayOperatorsMixin):
    def __init__(self, node: Node) -> None:
        self.node = node

    @property
    def shape(self) -> tuple[int, ...]:
        return self.node.shape

    @property
    def size(self) -> int:
        return self.node.size

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["Traced"]:
        return (self[k] for k in range(len(self)))

    def __array__(self, *_: Any, **__: Any) -> Array:
        if self.node.op != "constant":
            raise UntraceableError("it needs the numbers of a point")
        return self.node.data

    def __bool__(self) -> bool:
        return bool(np.asarray(self))

    def any(self) -> bool:
        """Whether it may be other than zero. So no shortcut for zeros is taken by mistake."""
        return not self.node.is_all(0)

    def _moved(self, method: str, *args: Any, **options: Any) -> "Traced":
        """What only moves elements is done to their positions."""
        moved = getattr(self.node.positions, method)(*args, **options)
        return Traced(graph.gather(self.node, moved))

    __getitem__, copy = partialmethod(_moved, "__getitem__"), partialmethod(_moved, "copy")
    take, repeat = partialmethod(_moved, "take"), partialmethod(_moved, "repeat")
    reshape, swapaxes = partialmethod(_moved, "reshape"), partialmethod(_moved, "swapaxes")
    T = property(lambda self: self._moved("transpose"))
    mT = property(lambda self: self.swapaxes(-1, -2))

    def __setitem__(self, key: Any, values: Any) -> None:
        new = node_of(np.stack(values) if isinstance(values, tuple) else values)
        positions = self.node.positions
        positions[key] = self.size + new.positions
        self.node = graph.gather(graph.join([self.node, new]), positions)

    def _last(self, axis: int) -> "Traced":
        return Traced(graph.gather(self.node, np.moveaxis(self.node.positions, axis, -1)))

    def _reduced(self, op: str, axis: int) -> Any:
        last = self._last(axis)
        if last.shape[-1] == 1:
            return last[..., 0]
        return Traced(graph.make(op, last.shape[:-1], last.node))

    sum, min = partialmethod(_reduced, "sum"), partialmethod(_reduced, "min")

    def prod(self, axis: int) -> Any:
        factors = self._last(axis)
        return prod(
            (factors[..., k] for k in range(self.shape[axis])), start=np.ones(factors.shape[:-1])
        )

    def astype(self, _: Any) -> "Traced":
        return self

    def mean(self, axis: int) -> Any:
        return self.sum(axis) / self.shape[axis]

    def clip(self, low: float = -np.inf, high: float = np.inf) -> Any:
        raised: Any = self if low == -np.inf else np.maximum(self, low)
        return raised if high == np.inf else np.minimum(raised, high)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        if method == "reduce" and ufunc is np.add:
            return self.sum(**options)
        name, (out,) = ufunc.__name__, options.get("out", [None])
        if method != "__call__" or not (name in _REWRITTEN or name in graph.ELEMENTWISE):
            raise UntraceableError(f"no format has {name}")
        result = _REWRITTEN[name](*args) if name in _REWRITTEN else _elementwise(name, *args)
        if "where" in options:
            result = _elementwise("where", options["where"], result, out)
        if not isinstance(out, Traced):
            return result  # a real array cannot take it, which `a += b` does not mind
        out.node = result.node
        return out

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if name in ("concatenate", "stack", "vstack", "hstack", "dstack", "column_stack"):
            parts = [*map(node_of, args[0])]
            starts = np.cumsum([0, *(each.size for each in parts)])
            own = [each.positions + start for each, start in zip(parts, starts, strict=False)]
            return Traced(graph.gather(graph.join(parts), function(own, *args[1:], **options)))
        if name in ("take", "moveaxis", "delete", "broadcast_to"):
            moved = function(self.node.positions, *args[1:], **options)
            return Traced(graph.gather(self.node, moved))
        if name in ("zeros_like", "ones_like", "full_like"):
            return Traced(node_of(function(np.empty(self.shape), *args[1:])))
        if name not in _FUNCTIONS:
            raise UntraceableError(f"no format has {name}")
        return _FUNCTIONS[name](*args)


def _elementwise(op: str, *args: Any) -> Any:
    return Traced(graph.elementwise(op, *map(node_of, args)))


def _matmul(a: Any, b: Any) -> Any:
    a, b = Traced(node_of(a)), Traced(node_of(b))
    if len(a.shape) == 1:
        return (a[None] @ b)[0]
    if len(b.shape) == 1:
        return (a @ b[:, None])[..., 0]
    shape = *np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1]
    if not (a.any() and b.any()):
        return Traced(node_of(np.zeros(shape)))
    if a.shape[-1] == 1:
        return a * b
    both = (graph.with_axes(each.node, len(shape)) for each in (a, b.mT))
    return Traced(graph.make("dot", shape, *both))


def _einsum(subscripts: str, a: Any, b: Any) -> Any:
    own, other, result = subscripts.replace("->", ",").split(",")
    [axis] = [k for k, letter in enumerate(own) if letter not in result and own == other]
    return (a * b).sum(axis)


def _power(a: Any, b: Any) -> Any:
    if np.isscalar(b) and b in (1, 2, 3):
        return a if b == 1 else np.square(a) * (a if b == 3 else 1)
    return _elementwise("power", a, b)


def _expm1(a: Any) -> Any:
    """Kahan's form, in which the rounding of exp cancels."""
    grown = np.exp(a)
    near = np.where(abs(a) < np.sqrt(EPS), a + a * a / 2, (grown - 1) * a / np.log(grown))
    return np.where(abs(a) < 1, near, grown - 1)


def _log1p(a: Any) -> Any:
    return np.where(abs(a) < np.sqrt(EPS), a - a * a / 2, np.log(1 + a) * a / ((1 + a) - 1))


def _ndtr(z: Any) -> Any:
    """A tail is t·exp(−z²/2) times a smooth function of t = 1 / (1 + |z|/3), in [0, 1]."""
    t, series = 1 / (1 + abs(z) / 3), 0.0
    for coefficient in _tail_coefficients()[::-1]:
        series = series * (2 * t - 1) + coefficient
    tail = t * np.exp(-z * z / 2) * series
    return np.where(z < 0, tail, 1 - tail)


@cache
def _tail_coefficients() -> Array:
    def smooth(u: Any) -> Any:
        return special.erfcx(3 * (1 - u) / (1 + u) / np.sqrt(2)) / (1 + u)

    return np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.chebinterpolate(smooth, 22))


def _ndtri(q: Any) -> Any:
    """For q ≤ ½, by Newton's method from formula 26.2.22 of Abramowitz and Stegun."""
    t = np.sqrt(-2 * np.log(q))
    z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(3):
        z = z - (_ndtr(z) - q) * np.sqrt(2 * np.pi) * np.exp(z * z / 2)
    return z


def _interp(x: Any, places: Array, values: Array) -> Any:
    """By bisection."""
    x, row = x.clip(places[0], places[-1]), np.zeros_like(x)
    for step in 2 ** np.arange(len(places).bit_length())[::-1]:
        row = row + step * (lookup(places, row + step) < x)
    slopes = np.diff(values) / np.diff(places)
    return lookup(values, row) + lookup(slopes, row) * (x - lookup(places, row))


def _bessel_k(order: float, z: Any) -> Any:
    """∫ exp(−z cosh t) cosh(νt) dt over t > 0, by the trapezoidal rule."""
    t, step = np.linspace(0, 40, 201, retstep=True)
    weights = step * np.cosh(order * t) * np.where(t > 0, 1, 0.5)
    return (np.exp(z[..., None] * -np.cosh(t)) * weights).sum(axis=-1)


_REWRITTEN: dict[str, Callable[..., Any]] = {
    "matmul": _matmul,
    "power": _power,
    "multiply": lambda a, b: np.square(a) if a is b else _elementwise("multiply", a, b),
    "negative": lambda a: -1 * a,
    "greater": lambda a, b: _elementwise("less", b, a),
    "not_equal": lambda a, b: 1 - (a == b),
    "bitwise_and": np.multiply,
    "rint": lambda a: np.floor(a + 0.5),
    "expm1": _expm1,
    "log1p": _log1p,
    "expit": lambda a: 1 / (1 + np.exp(-a.clip(-700))),
    "tanh": lambda a: 2 * special.expit(2 * a) - 1,
    "cosh": lambda a: (np.exp(a) + np.exp(-a)) / 2,
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    "ndtr": _ndtr,
    "ndtri": _ndtri,
    "sign": lambda a: (a > 0) - (a < 0),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "kv": _bessel_k,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": lambda *args: _elementwise("where", *args),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "round": np.rint,
    "interp": _interp,
    "take_along_axis": lookup,  # of a vector
    "einsum": _einsum,
    "solve": lambda triangle, columns: solve(triangle, 0, columns),
    "zeros": lambda shape: Traced(node_of(np.zeros(shape))),
}
