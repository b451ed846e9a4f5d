"""The predictor as C99, with a loop for each stored node."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.export.formulas import Formulas, operands
from bayes_arcokrig.export.graph import Node, in_order
from bayes_arcokrig.export.predictor import ANSWERS, Predictor
from bayes_arcokrig.export.statement import rendered

_FUNCTIONS = {"square": "a * a", "lesser": "a < b ? a : b", "greater": "a > b ? a : b"}
_PER_LINE = 4  # numbers of a table


def files(predictor: Predictor, path: Path) -> dict[Path, bytes]:
    if (beside := path.with_suffix(".h")).exists() and b"bayes-arcokrig" not in beside.read_bytes():
        raise DataError(f"{beside} is no export, and the header would replace it. Rename it.")
    source, header = sources(predictor, identifier(path))
    return {path: source.encode(), beside: header.encode()}


def identifier(path: Path) -> str:
    spelled = "".join(each if each.isascii() else f"u{ord(each):x}" for each in path.stem)
    name = re.sub(r"[^A-Za-z0-9_]", "_", spelled)
    return name if name[:1].isalpha() else f"emulator_{name}"


def sources(predictor: Predictor, name: str) -> tuple[str, str]:
    """The source and its header."""
    writer = _Writer(predictor)
    body = "\n".join(f"    {line}" for line in writer.statements())
    # Names are quoted already. Nothing in them may end the comment, or be read as a trigraph.
    comment = [re.sub(r"(?<=\*)/|(?<=/)\*|(?<=\?)\?", r"\\\g<0>", v) for v in predictor.statement]
    shared = {"name": name, "comment": comment, "runs": predictor.runs}
    functions = {key: formula for key, formula in _FUNCTIONS.items() if f"{key}(" in body}
    return (
        rendered("predict.c", **shared, writer=writer, functions=functions, body=body),
        rendered("predict.h", **shared, stack_kb=1 + sum(writer.arrays.values()) // 128),
    )


class _Writer(Formulas):
    patterns: ClassVar = {
        "add": "({} + {})",
        "subtract": "({} - {})",
        "multiply": "({} * {})",
        "divide": "({} / {})",
        "less": "(double)({} < {})",
        "equal": "(double)({} == {})",
        "where": "({} != 0 ? {} : {})",
        "power": "pow({}, {})",
        "absolute": "fabs({})",
        "minimum": "lesser({}, {})",
        "maximum": "greater({}, {})",
        **{name: name + "({})" for name in ("square", "sqrt", "exp", "log", "floor")},
    }

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(predictor.nodes)
        self.arrays: dict[str, int] = {}  # the local ones, with their lengths
        self.tables: list[str] = []  # the declarations of the constant ones
        self._answers, self._table_names = predictor.answers, dict[tuple[str, bytes], str]()
        self._names = {each: "x" for each in predictor.nodes if each.op == "input"}

    def statements(self) -> Iterator[str]:
        """The mean comes first. An array serves again once nothing is left to read it."""
        order = [each for each in in_order(self._answers) if each in self.stored]
        for_mean = sum(each in self.stored for each in in_order(self._answers[:1]))
        last_reader = {read: node for node in order for read in self._reads(node.args)}
        last_reader = {k: v for k, v in last_reader.items() if k not in self._reads(self._answers)}
        free = defaultdict[int, list[str]](list)
        for k, node in enumerate([*order, None]):
            if k == for_mean:
                yield self._assigned("mean", self._answers[0])
                yield "if (!lower && !upper) return;"
            if node is None:
                break
            self._names[node] = free[node.size].pop() if free[node.size] else f"w{len(self.arrays)}"
            self.arrays[self._names[node]] = node.size
            yield from self._stored(node, self._names[node])
            for each in self._reads(node.args):
                if last_reader.get(each) is node:
                    free[each.size].append(self._names[each])
        for name, node in zip(ANSWERS[1:], self._answers[1:], strict=True):
            yield f"if ({name}) {self._assigned(name, node)}"

    def read(self, node: Node, at: Index) -> str:
        if node.op == "lookup":
            length = node.size // node.args[0].size
            row = self.value(node.args[0], at // length)
            table = node.args[1]
            name = self._table(table.data) if table.op == "constant" else self._names[table]
            return f"{name}[(long){row} * {length} + {self._index(at % length)}]"
        if node.op != "constant":
            return f"{self._names[node]}[{self._index(at)}]"
        values = node.data.ravel()[at]
        values = values[tuple(slice(None if _varies(values, k) else 1) for k in range(at.ndim))]
        if values.size == 1:
            return f"({_number(values.item())})"
        places = np.broadcast_to(np.arange(values.size).reshape(values.shape), at.shape)
        return f"{self._table(values)}[{self._index(places)}]"

    def filled(self, pattern: str, *values: str) -> str:
        return pattern.format(*values)

    def _stored(self, node: Node, name: str) -> Iterator[str]:
        at = node.positions.squeeze()
        loops, own = _loops(at.shape), f"{name}[{self._index(at)}]"
        if node.op == "join":
            starts = np.cumsum([0, *(each.size for each in node.args)])
            yield from map(self._assigned, [name] * len(node.args), node.args, starts)
        elif node.op == "solve":
            n, (which, rows) = node.shape[-1], node.args
            table = self._table(node.data[:, *np.tril_indices(n)])
            yield self._assigned(name, rows)
            first = f"(long){self.value(which, which.positions)} * {n * (n + 1) // 2}"
            yield f"solve({table} + {first}, {name}, {n}, {node.size // n});"
        elif node.op in self.patterns:
            yield f"{loops}{own} = {self.worked_out(node, at)};"
        else:
            terms = operands(node, at)
            term, inner = " * ".join(self.value(*v) for v in terms), _loops(terms[0][1].shape, -1)
            first, step = (
                ("HUGE_VAL", "s = lesser(s, {})") if node.op == "min" else ("0", "s += {}")
            )
            yield f"{loops}{{ double s = {first}; {inner}{step.format(term)}; {own} = s; }}"

    def _assigned(self, name: str, node: Node, start: int = 0) -> str:
        at = node.positions.squeeze()
        return f"{_loops(at.shape)}{name}[{self._index(start + at)}] = {self.value(node, at)};"

    def _reads(self, nodes: tuple[Node, ...]) -> dict[Node, None]:
        """The stored nodes in the formulas of some."""
        found = ({each: None} if each in self.stored else self._reads(each.args) for each in nodes)
        return {read: None for own in found for read in own}

    def _index(self, at: Index) -> str:
        """In the loops' counters, by strides if it can be and else by a table."""
        counters, first = np.indices(at.shape, sparse=True), int(at.flat[0])
        strides = [int(np.diff(at, axis=k).flat[0]) if n > 1 else 0 for k, n in enumerate(at.shape)]
        if not (at == first + sum(map(np.multiply, strides, counters))).all():
            places = np.arange(at.size).reshape(at.shape)
            return f"{self._table(at, 'long')}[{self._index(places)}]"
        terms = [f"i{k}" if v == 1 else f"{v} * i{k}" for k, v in enumerate(strides) if v]
        return " + ".join([str(first), *terms] if first or not terms else terms)

    def _table(self, values: Array, kind: str = "double") -> str:
        if (key := (kind, values.tobytes())) not in self._table_names:
            self._table_names[key] = name = f"t{len(self.tables)}"
            texts = [*map(repr if np.isfinite(values).all() else _number, values.ravel().tolist())]
            lines = (",".join(texts[k : k + _PER_LINE]) for k in range(0, len(texts), _PER_LINE))
            self.tables.append(f"static const {kind} {name}[] = {{\n" + ",\n".join(lines) + "};")
        return self._table_names[key]


def _loops(shape: tuple[int, ...], start: int = 0) -> str:
    return "".join(
        f"for (long i{k} = 0; i{k} < {n}; i{k}++) " for k, n in [*enumerate(shape)][start:]
    )


def _varies(values: Array, axis: int) -> bool:
    first = np.broadcast_to(values.take([0], axis), values.shape)
    return not np.array_equal(values, first, equal_nan=True)


def _number(value: float) -> str:
    return repr(value).replace("inf", "HUGE_VAL").replace("nan", "NAN")
