"""Each format's real host, as a function from a file and points (m, d) to answers (3, m, p)."""

import ctypes
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest
from openpyxl.formula.translate import Translator

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]


def program(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def c_function(path, *flags):
    library = path.with_suffix(".so")
    command = [program("gcc"), *STRICT, *flags, "-shared", "-fPIC", path, "-o", library, "-lm"]
    subprocess.run(command, check=True)
    function = getattr(ctypes.CDLL(str(library)), f"{path.stem}_predict")
    function.argtypes, function.restype = [ctypes.c_void_p] * 4, None
    return function


def in_c(path, x, outputs):
    function, answers = c_function(path), np.empty((3, len(x), outputs))
    for k, point in enumerate(np.ascontiguousarray(x, dtype=float)):
        function(point.ctypes.data, *(each[k].ctypes.data for each in answers))
    return answers


def in_onnx(path, x, outputs):
    import onnx
    import onnxruntime

    onnx.checker.check_model(path, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    return np.array(session.run(["mean", "lower", "upper"], {"x": np.asarray(x, dtype=float)}))


def in_fmu(path, x, outputs, kind="CoSimulation"):
    import fmpy
    from fmpy.validation import validate_fmu

    assert validate_fmu(str(path)) == []
    variables = fmpy.read_model_description(str(path)).modelVariables
    names = [each.name for each in variables]
    columns = [np.arange(float(len(x))), *np.transpose(x)]
    signals = np.rec.fromarrays(columns, names=["time", *names[: len(columns) - 1]])
    result = fmpy.simulate_fmu(
        str(path), fmi_type=kind, input=signals, stop_time=len(x), output_interval=1
    )
    lag = kind == "CoSimulation"  # whose inputs are set at the start of a step
    rows = np.searchsorted(result["time"], columns[0] + lag - 1e-9)
    answers = np.array([result[name][rows] for name in names[len(columns) - 1 :]])
    return answers.reshape(3, outputs, -1).mT


def filled_down(path, rows):
    """The visible cells of some typed rows, once LibreOffice has calculated them."""
    book = openpyxl.load_workbook(path)
    sheet = book.worksheets[0]
    first = [cell for cell in sheet[3] if cell.data_type == "f"]
    for number, typed in enumerate(rows, start=3):
        for column, value in enumerate(typed, start=1):
            cell = sheet.cell(number, column)
            cell.value = value
            cell.data_type = "s" if isinstance(value, str) else cell.data_type
        for cell in first if number > 7 else ():
            target = sheet.cell(number, cell.column)
            target.value = Translator(cell.value, cell.coordinate).translate_formula(
                target.coordinate
            )
    book.save(typed_in := path.with_name("typed.xlsx"))
    folder = path.parent / "calculated"
    profile = f"-env:UserInstallation={(path.parent / 'profile').as_uri()}"
    command = [program("soffice"), profile, "--headless", "--convert-to", "xlsx"]
    subprocess.run([*command, "--outdir", folder, typed_in], check=True, capture_output=True)
    values = openpyxl.load_workbook(folder / typed_in.name, data_only=True).worksheets[0]
    head, _, *found = values.iter_rows(values_only=True)
    return [[v for v, title in zip(row, head, strict=True) if title] for row in found[: len(rows)]]


def in_workbook(path, x, outputs):
    found = np.array([row[-1 - 3 * outputs : -1] for row in filled_down(path, x.tolist())])
    return found.reshape(len(x), outputs, 3).transpose(2, 0, 1)


HOSTS = {".c": in_c, ".onnx": in_onnx, ".fmu": in_fmu, ".xlsx": in_workbook}
