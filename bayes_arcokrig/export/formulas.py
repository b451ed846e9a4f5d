"""A graph as formulas, for a format that computes one number at a time.

Some nodes are *stored*, in a variable or in cells. The others become part of the formulas of those
that read them. `at` is an array of flat positions in a node, which a format loops over.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.export.graph import ELEMENTWISE, REDUCTIONS, Node

_COSTLY = dict.fromkeys(["exp", "log", "power", "sqrt", "divide"], 4)  # where the others cost one
_REPEATED = 3  # a node that costs no more is worked out again at each use
_LONGEST = 40  # and one that costs more is stored, which bounds a formula's length and depth


class Formulas(ABC):
    patterns: ClassVar[Mapping[str, str]]  # for each of `ELEMENTWISE`

    def __init__(self, nodes: Sequence[Node]) -> None:
        reads, cost = Counter[Node](), Counter[Node]()
        for node in nodes[::-1]:
            count = reads[node] if node.op == "gather" else node.size * terms_of(node)
            for arg in node.args:
                reads[arg] += count
        self.stored: dict[Node, None] = {}
        tables = {each.args[1] for each in nodes if each.op == "lookup"}
        for node in (each for each in nodes if each.args):
            own = sum(cost[each] for each in node.args)
            own += _COSTLY.get(node.op, node.op in ELEMENTWISE)
            is_long = own > (_REPEATED if reads[node] > node.size else _LONGEST)
            is_whole = node.op in (*REDUCTIONS, "dot", "solve", "join") or node in tables
            if is_whole or (is_long and node.op not in ("gather", "lookup")):
                self.stored[node] = None
            else:
                cost[node] = own

    def value(self, node: Node, at: Index) -> Any:
        """The formula for some of a node's elements."""
        is_at_hand = node in self.stored or not node.args or node.op == "lookup"
        return self.read(node, at) if is_at_hand else self.worked_out(node, at)

    def worked_out(self, node: Node, at: Index) -> Any:
        values = [self.value(*each) for each in operands(node, at)]
        return values[0] if node.op == "gather" else self.filled(self.patterns[node.op], *values)

    @abstractmethod
    def read(self, node: Node, at: Index) -> Any:
        """As `value`, for the input, a constant, a table's rows, or a node that is stored."""

    @abstractmethod
    def filled(self, pattern: str, *values: Any) -> Any: ...


def terms_of(node: Node) -> int:
    """How many terms each of its elements sums, or takes the least of."""
    return node.args[0].shape[-1] if node.op in (*REDUCTIONS, "dot") else 1


def operands(node: Node, at: Index) -> list[tuple[Node, Index]]:
    """Each argument, with the positions in it that some elements need. Terms add a last axis."""

    def spread(positions: Index) -> Index:
        return np.broadcast_to(positions, node.shape).ravel()[at]

    if node.op == "gather":
        return [(node.args[0], spread(node.data))]
    if node.op in ELEMENTWISE:
        return [(each, spread(each.positions)) for each in node.args]
    starts = [each.positions[..., 0] for each in node.args]
    if node.op == "dot":
        starts = [starts[0][..., :, None], starts[1][..., None, :]]
    pairs = zip(node.args, starts, strict=True)
    return [(each, spread(start)[..., None] + np.arange(terms_of(node))) for each, start in pairs]
