"""The predictor as a workbook of plain formulas, with a point in each row of its first sheet.

A row's workings lie in hidden columns between its inputs and its answers, so filling a row down
takes them along.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xlsxwriter
from xlsxwriter.utility import xl_col_to_name

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.export import statement
from bayes_arcokrig.export.formulas import Formulas, operands, terms_of
from bayes_arcokrig.export.graph import Node
from bayes_arcokrig.export.predictor import Predictor
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.categories import spelling
from bayes_arcokrig.runs.inputs import Inputs

_COLUMNS = 16_384  # of a sheet
_FIRST_ROW, _ROWS = 3, 5  # that come with formulas; the first few hold the test points
_MOST_RUNS, _MOST_OUTPUTS = 1000, 1000  # far fewer may already need too many cells
_FEW_TERMS = 8  # no more are written out in one formula
_ROW = "@"  # stands for the row's number
_HOW = "Type inputs in the blue cells. For more rows, select a whole row and fill it down."


def files(predictor: Predictor, path: Path) -> dict[Path, bytes]:
    runs, writer = predictor.runs, _Writer(predictor)
    d, p, names = len(runs.inputs.names), len(runs.outputs), statement.variable_names(runs)
    start = d + len(writer.cells)  # of the answers
    order = np.arange(3 * p).reshape(3, p).T.ravel()  # each output's three lie side by side
    with xlsxwriter.Workbook(packed := io.BytesIO(), {"in_memory": True}) as book:
        sheet, about, numbers = map(book.add_worksheet, ("Predict", "About", "Numbers"))
        centred = {"align": "center", "valign": "top", "text_wrap": True}
        head = book.add_format(centred | {"bold": True, "bg_color": "#E7E6E6"})
        hint = book.add_format(centred | {"italic": True, "font_color": "#595959", "bottom": 1})
        typed = book.add_format({"bg_color": "#DDEBF7", "border": 4, "border_color": "#BFBFBF"})
        titles = [*names[:d], *(names[d + k] for k in order), "note"]
        hints = [*statement.ranges(runs, codes=False), *["mean", "95% from", "95% to"] * p, _HOW]
        columns = [*range(d), *range(start, start + 3 * p + 1)]
        for column, title, text in zip(columns, titles, hints, strict=True):
            sheet.write_string(0, column, title, head)
            sheet.write_string(1, column, text, hint)
            sheet.set_column(
                column, column, 44 if text is _HOW else min(max(len(title) + 3, 19), 40)
            )
        sheet.set_column(d, start - 1, options={"hidden": True})
        sheet.set_column(columns[-1], columns[-1], 44, book.add_format({"font_color": "#C00000"}))
        sheet.set_row(1, 32)
        sheet.freeze_panes(_FIRST_ROW - 1, 0)
        points, answers = predictor.test_points, predictor(predictor.test_points)
        for k, row in enumerate(range(_FIRST_ROW - 1, _FIRST_ROW - 1 + _ROWS)):
            given, shown = [None] * d, [""] * (3 * p + 1)
            if k < len(points):
                given = [each.item(k) for each in runs.inputs.columns(points)]
                shown = [*answers[:, k].ravel()[order], ""]
            for column, value in enumerate(given):
                _write(sheet, row, column, value, typed)
            formulas = [*writer.cells, *writer.answers[order], writer.note]
            for j, (text, value) in enumerate(
                zip(formulas, [""] * (start - d) + shown, strict=True)
            ):
                sheet.write_formula(row, d + j, text.replace(_ROW, str(row + 1)), None, value)
        for i, labels in writer.labels.items():
            sheet.data_validation(
                _FIRST_ROW - 1, i, 9999, i, {"validate": "list", "source": labels}
            )
        for row, line in enumerate(predictor.statement):
            about.write_string(row, 0, line)
        for row, values in enumerate(writer.rows):
            for column, value in enumerate(values):
                _write(numbers, row, column, value)
        numbers.hide()
    return {path: packed.getvalue()}


def check_size(fitted: FitState) -> None:
    """Refuse at once what cannot fit. Each run takes a few cells, and each output some dozens."""
    levels = [level.model for each in fitted.emulators for level in each.levels]
    runs, outputs = sum(each.runs for each in levels), len(fitted.runs.whole.outputs)
    if (mapped := fitted.runs.output_map) and mapped.alignment:
        raise _too_large("a curve whose ends or features move needs more")
    if runs > _MOST_RUNS or outputs > _MOST_OUTPUTS:
        raise _too_large(f"it has {runs:,} runs and {outputs:,} output(s)")


def _too_large(cause: str) -> DataError:
    return DataError(
        f"This fit is too large for a sheet, whose rows have {_COLUMNS:,} cells: {cause}. Export "
        "it to .c, .fmu or .onnx, or fit fewer runs or outputs."
    )


def _write(sheet: Any, row: int, column: int, value: Any, style: Any = None) -> None:
    """Text stays text, whatever it begins with."""
    write = sheet.write_string if isinstance(value, str) else sheet.write
    write(row, column, value, style)


class _Writer(Formulas):
    """Its formulas are arrays of text."""

    patterns: ClassVar = {
        "add": "({}+{})",
        "subtract": "({}-{})",
        "multiply": "({}*{})",
        "divide": "({}/{})",
        "less": "IF({}<{},1,0)",
        "equal": "IF({}={},1,0)",
        "where": "IF({},{},{})",
        "power": "POWER({},{})",
        "square": "SUMSQ({})",
        "log": "LN(MAX({},1E-300))",
        "floor": "INT({})",
        "absolute": "ABS({})",
        "minimum": "MIN({},{})",
        "maximum": "MAX({},{})",
        "sqrt": "SQRT({})",
        "exp": "EXP({})",
    }

    def __init__(self, predictor: Predictor) -> None:
        super().__init__(predictor.nodes)
        inputs = predictor.runs.inputs
        self.cells: list[str] = []  # the workings of a row
        self.labels: dict[int, str] = {}  # where each input's are listed
        self._rows, self._ranges = dict[tuple[Any, ...], int](), dict[tuple[str, ...], str]()
        self._first, self._room = len(inputs.names), _COLUMNS - 3 * len(predictor.runs.outputs) - 1
        point, ready, self.note = self._read_inputs(inputs)
        self._places = {each: point for each in predictor.nodes if each.op == "input"}
        for node in self.stored:
            self._places[node] = self._stored(node)
        answers = np.concatenate([self.value(each, each.positions) for each in predictor.answers])
        self.answers = self.filled(f'IF({ready}=1,{{}},"")', answers)

    @property
    def rows(self) -> list[tuple[Any, ...]]:
        """Those of the sheet of numbers."""
        return [values for _, values in self._rows]

    def read(self, node: Node, at: Index) -> Any:
        if node.op == "constant":
            return np.frompyfunc(_number, 1, 1)(node.data.ravel()[at])
        return self._places[node][at]

    def filled(self, pattern: str, *values: Array) -> Any:
        return np.frompyfunc(pattern.format, len(values), 1)(*values)

    def _read_inputs(self, inputs: Inputs) -> tuple[Array, str, str]:
        """The point's cells, one that says if all are filled in, and the formula of the note."""
        typed, point, checks, outside = _references(0, len(inputs.names)), [], [], []
        bounds = [[float(f"{end:.15g}") for end in v] for v in statement.shown_bounds(inputs)]
        for i, (cell, (low, high)) in enumerate(zip(typed, bounds, strict=True)):
            if i in inputs.labels:
                self.labels[i] = listed = self._row(labels := inputs.labels[i][: inputs.count(i)])
                is_text = all(isinstance(each, str) for each in labels)  # = would ignore its case
                same = f"EXACT({cell},{listed})" if is_text else f'({cell}={listed})*({cell}<>"")'
                [cell] = self._new([f"SUMPRODUCT({same}*{self._row(range(1, len(labels) + 1))})-1"])
            point.append(cell)
            checks.append(f"{cell}>=0" if i in inputs.labels else f"ISNUMBER({cell})")
            outside.append(
                f"AND(ISNUMBER({cell}),OR({cell}<{_number(low)},{cell}>{_number(high)}))"
            )
        for i, blank in inputs.blanks.items():
            spelled = [*map(spelling, inputs.labels[blank.owner])]
            lacking = [f"{point[blank.owner]}={spelled.index(each)}" for each in blank.labels]
            checks[i] = f"OR({checks[i]},{','.join(lacking)})"
        [ready] = self._new([f"IF(AND({','.join(checks)}),1,0)"])
        note = (
            f'IF(COUNTA({typed[0]}:{typed[-1]})=0,"",'
            f'IF(ISBLANK({ready}),"Fill down the whole row, from column A",'
            f'IF({ready}=0,"Each input needs a number, or one of its labels",'
            f'IF(OR({",".join(outside)}),"Outside the range of the runs",""))))'
        )
        return np.array(point, dtype=object), ready, note

    def _stored(self, node: Node) -> Array:
        at = node.positions.ravel()
        if node.op == "join":
            return np.concatenate([self._held(v, v.positions.ravel()) for v in node.args])
        if node.op == "solve":
            [triangle], given = node.data, self.value(node.args[1], at).reshape(-1, node.shape[-1])
            return np.concatenate([self._solved(triangle, each) for each in given])
        if node.op in self.patterns:
            return self._new(self.worked_out(node, at))
        terms, function = operands(node, at), "MIN" if node.op == "min" else "SUMPRODUCT"
        if terms_of(node) <= _FEW_TERMS:
            products = self.filled("*".join(["{}"] * len(terms)), *(self.value(*v) for v in terms))
            return self._new([f"{function[:3]}({','.join(each)})" for each in products])
        ranges = [[self._range(arg, each) for each in positions] for arg, positions in terms]
        return self._new([f"{function}({','.join(each)})" for each in zip(*ranges, strict=True)])

    def _solved(self, triangle: Array, given: Array) -> Array:
        cells = _references(self._first + len(self.cells), len(given))
        for i, (row, value) in enumerate(zip(triangle.tolist(), given, strict=True)):
            known = f"-SUMPRODUCT({self._row(row[:i])},{cells[0]}:{cells[i - 1]})" if i else ""
            self._new([f"({value}{known})/{_number(row[i])}"])
        return cells

    def _range(self, node: Node, at: Index) -> str:
        """Some of a node's elements, in cells side by side."""
        if node.op == "constant":
            return self._row(node.data.ravel()[at].tolist())
        if (formulas := tuple(self.value(node, at))) not in self._ranges:
            first = self._column_of(formulas[0])
            is_laid_out = first is not None and formulas == tuple(_references(first, len(at)))
            cells = formulas if is_laid_out else self._new(formulas)
            self._ranges[formulas] = f"{cells[0]}:{cells[-1]}"
        return self._ranges[formulas]

    def _held(self, node: Node, at: Index) -> Array:
        formulas = self.value(node, at)
        is_short = node.op == "constant" or self._column_of(formulas[0]) is not None
        return formulas if is_short else self._new(formulas)

    def _column_of(self, formula: str) -> int | None:
        """If it is a mere reference."""
        letters = re.fullmatch(f"([A-Z]+){_ROW}", formula)
        return letters and xlsxwriter.utility.xl_cell_to_rowcol(letters[1] + "1")[1]

    def _new(self, formulas: Sequence[str] | Array) -> Array:
        if (start := self._first + len(self.cells)) + len(formulas) > self._room:
            raise _too_large("its workings need more")
        self.cells += [*formulas]
        return _references(start, len(formulas))

    def _row(self, values: Sequence[Any]) -> str:
        row = 1 + self._rows.setdefault((type(values[0]), tuple(values)), len(self._rows))
        return f"Numbers!$A${row}:${xl_col_to_name(len(values) - 1)}${row}"


def _references(start: int, count: int) -> Array:
    return np.array([xl_col_to_name(k) + _ROW for k in range(start, start + count)], dtype=object)


def _number(value: float) -> str:
    text = repr(float(value)).upper().replace("INF", "1E+300").replace("NAN", "NA()")
    return f"({text})" if text.startswith("-") else text.removesuffix(".0")
