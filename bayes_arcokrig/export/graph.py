"""The flat description of a computation at one point: a graph of a few array operations.

Every value is an array of doubles, and a comparison gives zero or one. Beside those in
`ELEMENTWISE`, whose arguments have equally many axes and broadcast, the operations are these.

    input      the point
    constant   `data`
    gather     the argument's elements at the flat positions `data`
    join       the arguments' elements, end to end
    sum, min   along the last axis
    dot        Σₖ a[..., i, k] b[..., j, k]
    lookup     the rows of the second argument that the first names
    solve      L⁻¹r, for the lower triangle L = `data`[first argument] and each row r of the second
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import solve_triangular

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.posterior.solver import WORK_DOUBLES

ELEMENTWISE: dict[str, Callable[..., Array]] = {
    name: getattr(np, name)
    for name in (
        *("add", "subtract", "multiply", "divide", "power", "square", "sqrt", "exp", "log"),
        *("absolute", "floor", "minimum", "maximum", "less", "equal", "where"),
    )
}
REDUCTIONS = ("sum", "min")
_NO_DATA = np.empty(0)


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    op: str
    shape: tuple[int, ...]
    args: tuple["Node", ...] = ()
    data: Array = field(default_factory=lambda: _NO_DATA)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def positions(self) -> Index:
        """Each element's flat position, in the node's shape."""
        return np.arange(self.size).reshape(self.shape)

    def is_all(self, value: float) -> bool:
        return self.op == "constant" and bool((self.data == value).all())


_made: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def make(op: str, shape: Sequence[int], *args: Node, data: Array = _NO_DATA) -> Node:
    """A node. Equal ones are made once, and what does not depend on the point is worked out."""
    node = Node(op, tuple(shape), args, data)
    if op != "constant" and not node.size:
        return constant(np.empty(shape))
    if args and all(each.op == "constant" for each in args):
        return constant(_value(node, [each.data[None] for each in args])[0])
    return _made.setdefault((op, node.shape, args, data.shape, data.tobytes()), node)


def constant(values: Any) -> Node:
    return make("constant", np.shape(values), data=np.array(values, dtype=float))


def gather(node: Node, positions: Index) -> Node:
    """It reaches through gathers and joins, so that it depends on no more than it reads."""
    positions = np.asarray(positions)
    if node.op == "gather":
        return gather(node.args[0], node.data.ravel()[positions])
    if node.op == "join" and positions.size:
        starts = np.cumsum([0, *(each.size for each in node.args)])
        part = starts.searchsorted(positions, side="right") - 1
        if len(used := np.unique(part)) < len(node.args):
            offsets = np.zeros_like(starts)
            offsets[used[1:]] = np.diff(starts)[used[:-1]].cumsum()
            return gather(join([node.args[k] for k in used]), positions + (offsets - starts)[part])
    if positions.shape == node.shape and np.array_equal(positions, node.positions):
        return node
    return make("gather", positions.shape, node, data=positions)


def join(parts: Sequence[Node]) -> Node:
    return parts[0] if len(parts) == 1 else make("join", [sum(v.size for v in parts)], *parts)


def elementwise(op: str, *args: Node) -> Node:
    shape = np.broadcast_shapes(*(each.shape for each in args))
    if op in ("add", "multiply"):
        for one, other in (args, args[::-1]):
            if one.is_all(op == "multiply"):
                return gather(other, np.broadcast_to(other.positions, shape))
            if op == "multiply" and one.is_all(0):
                return constant(np.zeros(shape))
    return make(op, shape, *(with_axes(each, len(shape)) for each in args))


def with_axes(node: Node, count: int) -> Node:
    missing = count - len(node.shape)
    return gather(node, node.positions[(None,) * missing]) if missing else node


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """All that some nodes need, each after its arguments. The first output's needs come first."""
    done: dict[Node, None] = {}
    waiting = [*outputs][::-1]
    while waiting:
        if missing := [each for each in waiting[-1].args if each not in done]:
            waiting += missing[::-1]
        else:
            done[waiting.pop()] = None
    return [*done]


def values_at(x: Array, nodes: Sequence[Node], kept: Iterable[Node]) -> list[Array]:
    """The values of some `kept` nodes at m points, each (m, *shape). `nodes` are `in_order`."""
    kept = [*kept]
    last_use = {arg: node for node in nodes for arg in node.args} | dict.fromkeys(kept)
    step, parts = max(WORK_DOUBLES // max(v.size for v in nodes if v.op != "constant"), 1), []
    for some in np.split(x, range(step, len(x), step)):
        found: dict[Node, Array] = {}
        for node in nodes:
            is_input = node.op == "input"
            found[node] = some if is_input else _value(node, [found[v] for v in node.args])
            for each in {*node.args}:
                if last_use[each] is node:
                    del found[each]
        parts.append([np.broadcast_to(found[v], (len(some), *v.shape)) for v in kept])
    return [np.concatenate(each) for each in zip(*parts, strict=True)]


@np.errstate(all="ignore")  # in a branch that `where` does not take, say
def _value(node: Node, args: list[Array]) -> Array:
    """With a first axis for the points, of length one where they do not matter."""
    if node.op in ELEMENTWISE:
        return ELEMENTWISE[node.op](*args).astype(float, copy=False)
    if node.op in REDUCTIONS:
        return getattr(args[0], node.op)(axis=-1).astype(float, copy=False)
    m = max(map(len, args), default=1)
    match node.op:
        case "constant":
            return node.data[None]
        case "gather":
            return args[0].reshape(m, -1).take(node.data, axis=1)
        case "join":
            return np.hstack([v.reshape(len(v), -1).repeat(m // len(v), axis=0) for v in args])
        case "dot":
            return args[0] @ args[1].mT
        case "lookup":
            points = np.arange(len(args[1])).reshape(-1, *[1] * len(node.args[0].shape))
            return args[1][points, args[0].astype(np.intp)]
    result = np.broadcast_to(args[1], (m, *node.shape)).copy()
    for k in np.unique(which := np.broadcast_to(args[0], m)):
        rows = result[which == k]
        columns = rows.reshape(-1, node.shape[-1]).T
        solved = solve_triangular(node.data[int(k)], columns, lower=True, check_finite=False)
        result[which == k] = solved.T.reshape(rows.shape)
    return result
