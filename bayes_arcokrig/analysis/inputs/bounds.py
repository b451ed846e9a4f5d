"""From the argument `bounds` to a `Box`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig.analysis.inputs.allowed import read_allowed
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.analysis.inputs.reading import by_position, label_codes
from bayes_arcokrig.analysis.inputs.ties import LinearTies
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.arrays import as_floats, is_numeric
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.labels import as_frame_by_rows, as_list, as_pandas, position
from bayes_arcokrig.runs.levels import Runs

_FAR = 1.0  # bounds often pass the runs on purpose, but seldom by this share of their span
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
    """The entries of a mapping, or of a frame that has the inputs' names along one axis."""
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
    return {str(name): row for name, row in bounds.items()}


def as_pair(row: Any, name: str | int) -> list[Any]:
    if np.shape(row) != (2,):
        hint = " For whole numbers, list the input in integer too." * isinstance(row, range)
        raise DataError(f"bounds of the input {name!r} are {row!r}. Give (low, high).{hint}")
    return list(row)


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


def region(fitted: FitState, bounds: Any, default: Array | None = None) -> Box:
    """The box that `bounds` stands for. A mapping may name only some inputs.

    An input that the model ignores is held at its value in the top level's runs.
    """
    inputs = fitted.runs.inputs
    ends = (inputs.bounds if default is None else default).copy()
    codes = {i: np.arange(inputs.count(i), dtype=float) for i in inputs.labels}
    if bounds is not None:
        rows = _entries(bounds, inputs)
        codes |= {i: _read_labels(rows.pop(i), inputs, i) for i in inputs.labels if i in rows}
        pairs = [as_pair(rows.get(i, ends[i]), name) for i, name in enumerate(inputs.names)]
        ends = read_box(pairs, inputs.names)
    for i, own in codes.items():
        ends[i] = own.min(), own.max()
    if bounds is not None:
        inputs.check(ends.T, "bounds")
        _flag_far_bounds(inputs, ends)
    ends[inputs.ignored] = fitted.runs.levels[-1].x[0, inputs.ignored, None]
    return _with_room(Box(ends, codes, blanked=partial(inputs.filled, value=np.nan)))


def with_whole_numbers(box: Box, inputs: Inputs, integer: Any) -> Box:
    """The box in which the inputs that `integer` lists take whole numbers alone."""
    whole, ends = set(), box.ends.copy()
    for each in [] if integer is None else as_list(integer):
        if isinstance(each, bool) or (i := position(each, inputs.names)) is None:
            raise DataError(
                f"{option('integer')}: there is no input {each!r}. {choices(each, inputs.names)}"
            )
        if i not in inputs.labels:
            whole.add(i)
            ends[i] = np.ceil(ends[i, 0]), np.floor(ends[i, 1])
        if ends[i, 0] > ends[i, 1]:
            raise DataError(
                f"No whole number lies between {box.ends[i, 0]:g} and {box.ends[i, 1]:g}, the "
                f"bounds of {inputs.names[i]!r}. Widen them, or take it out of {option('integer')}."
            )
    return _with_room(replace(box, ends=ends, whole=tuple(sorted(whole))))


def with_held(box: Box, held: Mapping[int, float]) -> Box:
    """The box with some inputs fixed."""
    ends, codes = box.ends.copy(), {i: np.array([v]) for i, v in held.items() if i in box.codes}
    ends[list(held)] = np.reshape([*held.values()], (-1, 1))
    if held and not np.ptp(ends, axis=1).any():
        raise DataError("Every input is random or fixed, so there is nothing to choose. Free one.")
    whole, logged = (tuple(i for i in own if i not in held) for own in (box.whole, box.logged))
    return replace(box, ends=ends, codes={**box.codes, **codes}, whole=whole, logged=logged)


def with_allowed(box: Box, inputs: Inputs, allowed: Any) -> Box:
    """The part of the box that can be built. The user's function gets a data frame if the inputs
    have names, and else an array."""
    if allowed is None:
        return box
    names = inputs.names
    check = read_allowed(allowed, names, [v for i, v in enumerate(names) if i not in inputs.labels])

    def holds(x: Array, form: Inputs = inputs) -> Mask:
        return check(form.frame(x) if form.named else form.frame(x).to_numpy())

    if inputs.blanks:
        x = box.from_unit(sobol(len(box.free), 256))
        if (holds(x, replace(inputs, blanks={})) & ~holds(x)).any():
            warn(
                "allowed refuses designs only because their label leaves an input blank: any "
                "comparison with NaN is False. To keep them, write ~(a > b) in place of a <= b."
            )
    return replace(box, allowed=holds)


def with_ties(box: Box, runs: Runs) -> Box:
    """The part of the box that keeps the linear ties which all runs keep, failed ones included."""
    x = np.vstack([level.source.x for level in runs.levels])
    if (ties := LinearTies.of(x, runs.inputs.numeric)) is None:
        return box
    box = replace(box, ties=ties)
    if not ties.hold(box.rounded(box.from_unit(sobol(len(box.free), 64)))).any():
        names = ", ".join(repr(runs.inputs.names[i]) for i in ties.inputs)
        raise DataError(
            f"All runs keep a linear tie among {names}, as a mixture's shares do, but no input "
            f"that is allowed can keep it. Widen {option('bounds')}, or leave the tie with "
            f"{either('keep_ties=False', '--no-ties')}."
        )
    return box


def _with_room(box: Box) -> Box:
    if not len(box.free):
        raise DataError("bounds hold every input fixed. Give at least one a low below its high.")
    return box


def _entries(bounds: Any, inputs: Inputs) -> dict[int, Any]:
    names = inputs.names
    if (rows := named_rows(bounds, names)) is not None:
        return by_position(rows, names, "bounds")
    if inputs.labels and isinstance(bounds, list | tuple) and len(bounds) == len(names):
        return dict(enumerate(bounds))
    return dict(enumerate(read_box(bounds, names)))


def _read_labels(given: Any, inputs: Inputs, i: int) -> Array:
    """The codes of one label or several."""
    name, known, listed = inputs.names[i], inputs.labels[i], as_list(given)
    codes = np.unique(label_codes(given, inputs, i, "bounds"))
    if len(listed) == 2 and all(map(is_numeric, known)):
        low, high = map(float, listed)
        if any(low < float(label) < high for label in known):
            warn(
                f"{name!r} holds labels, so its bounds stand for {low:g} and {high:g} alone, and "
                "for none between them. To include others, list them all."
            )
    return codes


def _flag_far_bounds(inputs: Inputs, box: Array) -> None:
    reach = np.abs(inputs.standard_corners(box.T)).max(axis=0) - 0.5
    for i in inputs.numeric:
        (low, high), (start, end) = inputs.bounds[i], box[i]
        if reach[inputs.active.searchsorted(i)] > _FAR:
            warn(
                f"{option('bounds')} of {inputs.names[i]!r} are {start:g} to {end:g}, far outside "
                f"the runs, which span {low:g} to {high:g}. The fit knows little there. Check the "
                "units, or start with a space-filling design of that region."
            )
