"""A fit's top level as a file that predicts with no Python.

`selection` replaces each level's draws by a few weighted ones. `tracing` records the walk up those
levels as a `graph`, and each format is a writer of that.
"""

from importlib import import_module
from os import PathLike
from pathlib import Path

from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.export.fidelity import MEAN_ERROR, WIDTH_FACTOR, Fidelity
from bayes_arcokrig.export.predictor import predictor_of
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.io.atomic import check_writable, write_files

_WRITERS = {".c": "c_source", ".fmu": "fmu", ".onnx": "onnx_model", ".xlsx": "workbook"}


@one_thread()
def export(fitted: FitState, path: str | PathLike[str]) -> Fidelity:
    path = Path(path)
    if (module := _WRITERS.get(path.suffix.lower())) is None:
        known = ", ".join(_WRITERS)
        raise ValueError(f"The suffix of {str(path)!r} names no format. Use one of {known}.")
    try:
        writer = import_module(f"{__name__}.{module}")
    except ModuleNotFoundError as error:
        raise DataError(
            f"A {path.suffix} file needs the package {error.name}. Install bayes-arcokrig with its "
            'export extra, as in pip install ".[export]".'
        ) from error
    check_writable(path)
    if module == "workbook":
        writer.check_size(fitted)
    predictor = predictor_of(fitted)
    write_files(writer.files(predictor, path))
    if predictor.fidelity.excess > 1:
        warn(
            f"{path.name} is farther from predict than the {MEAN_ERROR:.0%} and the factor of "
            f"{WIDTH_FACTOR} that an export aims for. {predictor.fidelity} Where that matters, "
            "use predict."
        )
    return predictor.fidelity
