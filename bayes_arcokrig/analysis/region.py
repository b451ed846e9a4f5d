"""What an analysis is about: a box of inputs, and some of the outputs."""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._advice import option
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.arrays import as_floats
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.labels import as_frame_by_rows, as_pandas

# Bounds may pass the runs by this share of their span. A small design leaves margins of its own.
_FAR = 1.0
_END = re.compile(
    r"min|max|lower|upper|\d%|(?<![a-z])(lo|hi|low|high|lb|ub|l|u|from|to|start|stop|end)(?![a-z])"
)


def read_box(bounds: Any, names: Sequence[str] | None = None) -> Array:
    """(d, 2) from rows of (low, high). One input may be given as a bare pair."""
    box = as_floats(as_pandas(bounds, "bounds"), "bounds")
    box = box[None] if box.shape == (2,) else box
    if box.ndim != 2 or box.shape[1] != 2 or not len(box) or (names and len(box) != len(names)):
        which = f"each of {list(names)}" if names else "each input"
        raise DataError(f"bounds has shape {box.shape}. Give one (low, high) for {which}.")
    for i in np.flatnonzero(box[:, 0] > box[:, 1]).tolist():
        raise DataError(
            f"bounds of the input {names[i] if names else i!r} are {box[i].tolist()}. "
            "Put the low end first."
        )
    return box


def named_rows(bounds: Any, names: Sequence[str] = ()) -> dict[str, Any] | None:
    """The pairs of a mapping, or of a frame that has the inputs' names along one axis."""
    if not isinstance(bounds, Mapping):
        bounds = as_frame_by_rows(bounds, "bounds")
    if isinstance(bounds, pd.Series) and all(np.ndim(pair) for pair in bounds):
        bounds = bounds.to_dict()
    if isinstance(bounds, pd.DataFrame):
        by_input = bounds.T if _has_inputs_as_columns(bounds, names) else bounds
        if by_input is bounds and not _are_names(bounds.index, names):
            return None
        bounds = dict(zip(by_input.index, by_input.to_numpy().tolist(), strict=True))
    if not isinstance(bounds, Mapping):
        return None
    for name, pair in bounds.items():
        if np.shape(pair) != (2,):
            raise DataError(f"bounds of the input {name!r} are {pair!r}. Give (low, high).")
    return {str(name): list(pair) for name, pair in bounds.items()}


def _has_inputs_as_columns(frame: pd.DataFrame, names: Sequence[str]) -> bool:
    """Only with two inputs can both axes hold the ends, and then their labels must tell."""
    if frame.shape != (2, 2):
        return len(frame) == 2 and _are_names(frame.columns, names)
    across, down = (set(map(str, axis)) <= set(names) for axis in (frame.columns, frame.index))
    if across != down:
        return across
    if _are_names(frame.index, ()) or not _are_names(frame.columns, ()):
        return False
    if frame.index.dtype.kind not in "iu":  # its rows are labelled as the ends
        return True
    warn(
        f"bounds has two rows and the columns {list(frame.columns)}, and each row is read as one "
        "input's low and high. If the columns are the inputs, pass bounds.to_dict('list')."
    )
    return False


def _are_names(labels: pd.Index, names: Sequence[str]) -> bool:
    """Whether they could name inputs, and are not positions or the two ends."""
    if labels.dtype.kind in "iuf":
        return set(map(str, labels)) <= set(names) and not labels.equals(pd.RangeIndex(len(labels)))
    return not all(_END.search(str(label).lower()) for label in labels) or len(labels) != 2


def region(fitted: Fitted, bounds: Any, default: Array | None = None) -> Array:
    """The box (d, 2) that `bounds` stands for. A mapping may name only some inputs.

    An input that the model ignores is held at its value in the top level's runs.
    """
    inputs = fitted.runs.inputs
    box = (inputs.bounds if default is None else default).copy()
    if (rows := named_rows(bounds, inputs.names)) is not None:
        for name in rows.keys() - set(inputs.names):
            raise DataError(f"bounds: there is no input {name!r}. {choices(name, inputs.names)}")
        bounds = [rows.get(name, row) for name, row in zip(inputs.names, box, strict=True)]
    if bounds is not None:
        box = read_box(bounds, inputs.names)
        inputs.read(box.T)  # warns if the box varies an input that the runs never did
        _flag_far_bounds(inputs, box)
    box[inputs.ignored] = fitted.runs.levels[-1].x[0, inputs.ignored, None]
    if not len(free(box)):
        raise DataError("bounds hold every input fixed. Give at least one a low below its high.")
    return box


def _flag_far_bounds(inputs: Inputs, box: Array) -> None:
    for i in inputs.active:
        (low, high), (start, end) = inputs.bounds[i], box[i]
        if max(low - start, end - high) > _FAR * (high - low):
            warn(
                f"{option('bounds')} of {inputs.names[i]!r} are {start:g} to {end:g}, far outside "
                f"the runs, which span {low:g} to {high:g}. The fit knows little there. Check the "
                "units, or start with a space-filling design of that region."
            )


def free(box: Array) -> Index:
    """The inputs that the box does not hold fixed."""
    return np.flatnonzero(box[:, 0] < box[:, 1])


def from_unit(unit: Array, box: Array) -> Array:
    """Points of the free inputs' unit cube, moved into the box: (m, d)."""
    x, varied = np.tile(box[:, 0], (len(unit), 1)), free(box)
    x[:, varied] += unit * np.ptp(box[varied], axis=1)
    return np.minimum(x, box[:, 1])


def chosen_outputs(fitted: Fitted, output: Any) -> list[tuple[Emulator, Index]]:
    """The emulators that hold `output`, a name or an index or None for all, and its place there."""
    if output is None:
        return [(each, np.arange(len(each.runs.outputs))) for each in fitted.emulators]
    name = fitted.runs.outputs[output_index(fitted, output)]
    emulator = fitted.emulator_of(name)
    return [(emulator, np.array([emulator.runs.outputs.index(name)]))]


def output_index(fitted: Fitted, output: Any) -> int:
    """Where an output, given by name or by Python index, stands among all of them."""
    names = fitted.runs.outputs
    if isinstance(output, Integral) and -len(names) <= int(output) < len(names):
        return int(output) % len(names)
    if isinstance(output, str) and output in names:
        return names.index(output)
    raise ValueError(f"There is no output {output!r}. {choices(output, names)}")
