"""A slice through the inputs: its axes, and where the other inputs are held."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axis import Axis, XAxis

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.plots import canvas
from bayes_arcokrig.runs.categories import for_display
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.levels import Runs


@dataclass(frozen=True)
class InputAxis:
    """One input as an axis. Labels stand at 0, 1, 2 and so on."""

    inputs: Inputs
    i: int

    @classmethod
    def of(cls, inputs: Inputs, given: Any) -> "InputAxis":
        if (i := canvas.position(given, inputs.names, "input")) not in inputs.active:
            raise ValueError(
                f"The input {inputs.names[i]!r} never varied in the runs, so there is nothing to "
                "plot along it. Choose another."
            )
        return cls(inputs, i)

    @property
    def name(self) -> str:
        return self.inputs.names[self.i]

    @property
    def has_labels(self) -> bool:
        return self.i in self.inputs.labels

    def grid(self, points: int) -> Array:
        """Values to predict at."""
        if not isinstance(points, Integral) or points < 2:
            raise ValueError(f"points must be a whole number of at least 2, not {points!r}.")
        if self.has_labels:
            return np.array(self._codes, dtype=float)
        low, high = self.inputs.bounds[self.i]
        return (np.geomspace if self.i in self.inputs.logged else np.linspace)(low, high, points)

    def places(self, values: Array) -> Array:
        """Where values of the input are drawn."""
        return np.argsort(self._codes)[values.astype(np.intp)] if self.has_labels else values

    def mark(self, axis: Axis) -> None:
        if self.i in self.inputs.logged:
            (axis.axes.set_xscale if isinstance(axis, XAxis) else axis.axes.set_yscale)("log")
        if self.has_labels:
            canvas.name_ticks(axis, [self.inputs.labels[self.i][code] for code in self._codes])

    @property
    def _codes(self) -> list[int]:
        return for_display(self.inputs.labels[self.i][: self.inputs.count(self.i)])


def held(runs: Runs, at: Any) -> Array:
    """The point that the slice passes through, (d,)."""
    inputs = runs.inputs
    if isinstance(at, pd.Series) and at.index.dtype.kind not in "iu":
        at = at.to_dict()
    if at is None or isinstance(at, Mapping):
        values = list(inputs.without_logs(inputs.with_logs(inputs.bounds.T).mean(axis=0)[None])[0])
        for i, labels in inputs.labels.items():
            values[i] = labels[np.bincount(runs.levels[-1].x[:, i].astype(np.intp)).argmax()]
        for name, value in (at or {}).items():
            values[canvas.position(name, inputs.names, "input")] = value
        at = dict(zip(inputs.names, values, strict=True))
    point = inputs.read(at, "at")
    if len(point) != 1:
        raise ValueError(
            f"at has {len(point)} points. Give one, or a mapping from names to values."
        )
    return point[0]


def caption(inputs: Inputs, centre: Array, free: list[int]) -> str:
    """Where the other inputs are held, on a few short lines."""
    items = []
    for i in np.setdiff1d(inputs.active, free).tolist():
        if i in inputs.labels:
            value = str(inputs.labels[i][int(centre[i])])
        else:
            digits = 3 + int(np.log10(max(abs(centre[i]) / np.ptp(inputs.bounds[i]), 1)))
            value = f"{float(f'{centre[i]:.{digits}g}'):.15g}"
        items.append(f"{inputs.names[i]} = {value}".replace(" ", "\xa0"))  # No break within one.
    lines = fill(", ".join(items), 44, max_lines=4, placeholder=" …", break_on_hyphens=False)
    return lines.replace("\xa0", " ")
