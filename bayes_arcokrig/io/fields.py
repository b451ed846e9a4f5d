"""One run's curve or field from a file, and fields to a mesh file."""

import re
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import option, quoted
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.io.tables.names import short_name
from bayes_arcokrig.io.tables.numerals import is_number
from bayes_arcokrig.io.tables.table import TextTable, read_table
from bayes_arcokrig.predictive.prediction import Prediction, field_of
from bayes_arcokrig.runs.labels import as_list
from bayes_arcokrig.runs.pairs import MOST_DIMENSIONS, MeshPair
from bayes_arcokrig.runs.resampling import flattened, triangles

MESH_SUFFIXES = (".vtu", ".vtk", ".xdmf", ".xmf", ".msh", ".e", ".exo", ".ex2", ".med", ".ply")
_COORDINATE = re.compile(
    r"(?i)\W*((coord(inate)?s?|pos(ition)?)?\W*[xyzr]\W*(coord(inate)?)?|points\W*\d)"
)
_AXIS = re.compile(r"(?i:time|freq(uency)?|wavelength)|t")
_COMPONENT = re.compile(r"(.+):(\d+)")  # as ParaView names those of a vector


def read_field(
    file: str | PathLike[str],
    target: str | None = None,
    along: str | Sequence[str] | None = None,
    **table_options: Any,
) -> tuple[Any, Array]:
    """One run's ``(positions, values)``, from a table or from a mesh file such as a ``.vtu``.

    Parameters
    ----------
    target
        The column of values, or the mesh's array, if there are several. "u:0" is the first
        component of the vector "u". Values on cells are taken to lie at their centres.
    along
        A table's column of positions, or its two or three of coordinates. By default they are those
        named x, y and z, or one such as time, or else the first.
    **table_options
        `encoding`, `decimal` and `sheet`, as for `read_levels`.

    Examples
    --------
    >>> import tempfile, bayes_arcokrig as bac
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = Path(folder, "run.csv").write_text("time,volts\\n0,4.1\\n60,3.9\\n")
    ...     bac.read_field(Path(folder, "run.csv"))[1]
    array([4.1, 3.9])
    """
    if (path := Path(file)).suffix.lower() in MESH_SUFFIXES:
        return _from_mesh(path, target)
    wanted = [name for name in (target, *as_list(along or [])) if name]
    table = read_table(path, wanted, **table_options).shortened(wanted)
    named = table.find([target] if target else [])
    others = [
        j for j, cells in enumerate(table.columns) if any(map(is_number, cells)) and j not in named
    ]
    columns = table.find(as_list(along)) if along else _coordinates(table, others, bool(named))
    if (
        len(values := named or [j for j in others if j not in columns]) != 1
        or not columns
        or values[0] in columns
    ):
        raise DataError(
            f"{table.source} has the columns [{quoted(table.headings)}]. Name that of the values "
            f"with {option('target')}, and those of the positions with {option('along')}."
        )
    return table.positions(columns), table.read([], values, may_fail=True)[1][:, 0]


def _coordinates(table: TextTable, among: list[int], has_target: bool) -> list[int]:
    if not table.has_header:
        columns = among if has_target else among[:-1]
        return columns if len(columns) <= MOST_DIMENSIONS else []
    found = (
        [j for j in among if v.fullmatch(short_name(table.names[j]))] for v in (_COORDINATE, _AXIS)
    )
    return next((each for each in found if 0 < len(each) < len(among) + has_target), among[:1])


def _from_mesh(path: Path, target: str | None) -> MeshPair:
    meshio, said = _meshio(), StringIO()
    path.open("rb").close()  # for the usual error about a missing file
    try:
        # meshio prints why it cannot read a file, and then exits.
        with redirect_stdout(said), redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:
        why = " ".join(said.getvalue().split()) or repr(error)
        raise DataError(f"{path} cannot be read as a mesh ({why}). Write it again.") from None
    arrays = {name: np.concatenate(blocks) for name, blocks in mesh.cell_data.items()}
    arrays = {name: v for name, v in (arrays | mesh.point_data).items() if "gmsh:" not in name}
    if target is None and len(arrays) != 1:
        raise DataError(
            f"{path} has the arrays [{quoted(arrays)}]. Name one with {option('target')}."
        )
    name, component = target or next(iter(arrays)), None
    if name not in arrays and (parts := _COMPONENT.fullmatch(name)):
        name, component = parts[1], int(parts[2])
    if name not in arrays:
        raise DataError(f"{path} has no array {name!r}. {choices(name, arrays)}")
    values = np.asarray(arrays[name], dtype=float).reshape(len(arrays[name]), -1)
    if (component or 0) >= (count := values.shape[1]) or (component is None and count > 1):
        raise DataError(f"{path}: {name!r} has {count} component(s). Name one, as in '{name}:0'.")
    is_on_nodes = name in mesh.point_data
    centres = [mesh.points[each.data].mean(axis=1) for each in mesh.cells if not is_on_nodes]
    pair = MeshPair((mesh.points if is_on_nodes else np.vstack(centres), values[:, component or 0]))
    pair.cells = mesh.cells_dict if is_on_nodes else {}
    return pair


def write_field(
    prediction: Prediction, file: str | PathLike[str], row: int = 0, *, prob: float = 0.95
) -> None:
    """Write one point's predicted field as a mesh file, such as a ``.vtu`` for ParaView.

    Its nodes have the arrays `mean`, `lower` and `upper`. The cells are those of the top level's
    mesh file, or else triangles or tetrahedra between the nodes.

    Examples
    --------
    >>> import tempfile, numpy as np, bayes_arcokrig as bac
    >>> x, nodes = np.linspace(1, 3, 6), np.random.default_rng(0).random((30, 2))
    >>> fit = bac.fit([(x, np.exp(-np.outer(x, nodes.sum(axis=1))))], along=nodes, seed=0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bac.write_field(fit.predict([1.5]), f"{folder}/heat.vtu")
    """
    (mesh, arrays), path = field_of(prediction, row, prob), Path(file)
    if path.suffix.lower() not in MESH_SUFFIXES:
        raise ValueError(
            f"{path} names no mesh format. End it with one of {quoted(MESH_SUFFIXES)}."
        )
    points, cells = mesh.grids[-1], dict(mesh.cells)
    if not cells:
        k = (flat := flattened(points)[0]).shape[1]
        nodes = triangles(flat, {}) if k > 1 else np.arange(len(flat))[:, None]
        cells = {("vertex", "triangle", "tetra")[k - 1]: nodes}
    in_space = np.pad(points, [(0, 0), (0, MOST_DIMENSIONS - points.shape[1])])
    _meshio().write_points_cells(path, in_space, cells, point_data=arrays)


def _meshio() -> Any:
    try:
        import meshio
    except ImportError:
        raise DataError("Mesh files need meshio: pip install 'bayes-arcokrig[mesh]'.") from None
    return meshio
