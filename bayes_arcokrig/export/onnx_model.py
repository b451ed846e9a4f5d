"""The predictor as ONNX. Every value has a first axis for the points, of length one if constant."""

from pathlib import Path
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper
from scipy.linalg import solve_triangular

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._version import __version__
from bayes_arcokrig.export.graph import Node
from bayes_arcokrig.export.predictor import ANSWERS, Predictor
from bayes_arcokrig.posterior.solver import WORK_DOUBLES

_OPSET, _IR = 17, 8  # which runtimes have had since 2022
_DOUBLE = TensorProto.DOUBLE
_SAME = {"add": "Add", "subtract": "Sub", "multiply": "Mul", "divide": "Div", "power": "Pow"}
_SAME |= {"absolute": "Abs", "minimum": "Min", "maximum": "Max"}
_SAME |= {name: name.title() for name in ("sqrt", "exp", "log", "floor")}


def files(predictor: Predictor, path: Path) -> dict[Path, bytes]:
    """The graph is mapped over batches of points, which bounds its memory."""
    d, p = len(predictor.runs.inputs.names), len(predictor.runs.outputs)
    inner, outer, largest = _Writer("v"), _Writer("u"), 1
    no_size = inner.add("Gather", "batch", inner.table([0]), axis=1)
    inner.zeros = inner.add("Expand", inner.table(0.0), inner.add("Shape", no_size))
    for node in predictor.nodes:
        inner.names[node] = inner.value(node)
        is_looked_up = node.op == "solve" and len(node.data) > 1
        largest = max(largest, node.data[0].size if is_looked_up else node.size * bool(node.args))
    answers = [inner.add("Add", inner.names[each], inner.zeros) for each in predictor.answers]
    batches = outer.add("SplitToSequence", "x", outer.table(max(WORK_DOUBLES // largest, 1)))
    body = inner.graph("batch", {"batch": ["b", d]}, {name: ["b", p] for name in answers})
    parts = [f"{name}_by_batch" for name in ANSWERS]
    outer.nodes.append(helper.make_node("SequenceMap", [batches], parts, body=body))
    for part, name in zip(parts, ANSWERS, strict=True):
        outer.nodes.append(helper.make_node("ConcatFromSequence", [part], [name], axis=0))
    model = helper.make_model(
        outer.graph("emulator", {"x": ["m", d]}, {name: ["m", p] for name in ANSWERS}),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR,
        producer_name="bayes-arcokrig",
        producer_version=__version__,
        doc_string="\n".join(predictor.statement),
    )
    return {path: model.SerializeToString()}


class _Writer:
    def __init__(self, prefix: str) -> None:
        self.nodes: list[Any] = []
        self.names: dict[Node, str] = {}
        self.zeros = ""  # one for each point, (m, 1)
        self._prefix, self._tables = prefix, dict[Any, Any]()

    def add(self, op: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._prefix}{len(self.nodes)}"
        self.nodes.append(helper.make_node(op, inputs, [name], **attributes))
        return name

    def table(self, values: Any) -> str:
        values = np.asarray(values)
        if (key := (values.dtype, values.shape, values.tobytes())) not in self._tables:
            name = f"{self._prefix}_table{len(self._tables)}"
            self._tables[key] = numpy_helper.from_array(values, name)
        return str(self._tables[key].name)

    def graph(self, name: str, *ends: dict[str, list[Any]]) -> Any:
        """With these inputs and outputs, and their shapes."""
        inputs, outputs = [
            [helper.make_tensor_value_info(k, _DOUBLE, v[k]) for k in v] for v in ends
        ]
        return helper.make_graph(self.nodes, name, inputs, outputs, [*self._tables.values()])

    def value(self, node: Node) -> str:
        add, args = self.add, [self.names[each] for each in node.args]
        match node.op:
            case "input":
                return "batch"
            case "constant":
                return self.table(node.data[None])
            case "square":
                return add("Mul", *args, *args)
            case "less" | "equal":
                return add("Cast", add(node.op.title(), *args), to=_DOUBLE)
            case "where":
                return add("Where", add("Cast", args[0], to=TensorProto.BOOL), *args[1:])
            case "gather" if np.array_equal(node.data.ravel(), np.arange(node.args[0].size)):
                return self._shaped(args[0], *node.shape)
            case "gather":
                flat = self._shaped(args[0], node.args[0].size)
                return add("Gather", flat, self.table(node.data), axis=1)
            case "join":
                flat_parts = map(self._shaped, args, (each.size for each in node.args))
                return add("Concat", *(add("Add", v, self.zeros) for v in flat_parts), axis=1)
            case "sum":
                return add("ReduceSum", *args, self.table([len(node.shape) + 1]), keepdims=0)
            case "min":
                return add("ReduceMin", *args, axes=[len(node.shape) + 1], keepdims=0)
            case "dot":
                return self._dot(args[0], args[1], len(node.shape))
            case "lookup" if node.args[1].op == "constant":
                return self._rows(node.args[1].data, args[0])
            case "lookup":  # in a vector
                rows = add("Cast", add("Add", args[0], self.zeros), to=TensorProto.INT64)
                return add("GatherElements", args[1], rows, axis=1)
            case "solve":
                return self._solved(node, *args)
        return add(_SAME[node.op], *args)

    def _solved(self, node: Node, which: str, rows: str) -> str:
        """ONNX has no solve. A product with the inverse would lose the digits of a small variance,
        which one step of refinement brings back."""
        n, add = node.shape[-1], self.add
        inverses = np.array([solve_triangular(each, np.eye(n), lower=True) for each in node.data])
        factor, inverse = (self._rows(each.mT, which) for each in (node.data, inverses))
        first = add("MatMul", rows := self._shaped(rows, node.size // n, n), inverse)
        residual = add("Sub", rows, add("MatMul", first, factor))
        return self._shaped(add("Add", first, add("MatMul", residual, inverse)), *node.shape)

    def _rows(self, table: Array, which: str) -> str:
        return self.add("Gather", self.table(table), self.add("Cast", which, to=TensorProto.INT64))

    def _dot(self, a: str, b: str, axes: int) -> str:
        return self.add(
            "MatMul", a, self.add("Transpose", b, perm=[*range(axes - 1), axes, axes - 1])
        )

    def _shaped(self, name: str, *shape: int) -> str:
        return self.add("Reshape", name, self.table([-1, *shape]))
