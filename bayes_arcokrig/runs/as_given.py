"""From `Runs` back to the levels that a user could have given."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.curves import Curve
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.pairs import MeshPair, Samples, as_pairs


def as_given(runs: Runs) -> dict[str | int, tuple[Any, ...]]:
    """Copies of each level's (x, y) or (x, y, sd), with every row in its place."""
    found: dict[str | int, tuple[Any, ...]] = {}
    for t, source in enumerate(level.source for level in runs.levels):
        curve, sides = runs.curve, [source.y, source.sd]
        samples = curve.samples_of(source, t) if curve and curve.is_field else source.samples
        if curve and samples and not _are_on_own_grid(samples, curve, t):
            sides = _pairs(samples, curve)
        else:
            sides = _on_grid(samples, curve.grids[t]) if curve and samples else sides
            sides = [None if each is None else _outputs(runs, t, each) for each in sides]
        found[source.name] = _inputs(runs, source.x), *(v for v in sides if v is not None)
    if runs.awaited is not None:
        found[runs.awaited] = tuple(side[:0] for side in found[source.name][:2])
    return found


def _inputs(runs: Runs, x: Array) -> Any:
    inputs = runs.inputs
    if not inputs.named:
        return inputs.as_given(inputs.filled(x, np.nan))
    return inputs.frame(x).astype({inputs.names[i]: "category" for i in inputs.labels})


def _outputs(runs: Runs, t: int, y: Array) -> Any:
    curve = runs.curve
    if curve and not (runs.outputs_named and t not in curve.interpolated):
        return xr.DataArray(y.copy(), {curve.name: curve.grids[t].copy()}, ("_run", curve.name))
    if not runs.outputs_named:
        return y.copy() if runs.vector else y[:, 0].copy()
    frame = pd.DataFrame(y, columns=list(runs.outputs), copy=True)
    return frame if runs.vector else frame.iloc[:, 0]


def _are_on_own_grid(samples: Samples, curve: Curve, t: int) -> bool:
    is_table = t in curve.interpolated and not curve.is_field
    return is_table and all(np.isin(v.positions, curve.grids[t]).all() for v in samples if v)


def _on_grid(samples: Samples, grid: Array) -> list[Any]:
    y, sd = np.full((len(samples), len(grid)), np.nan), np.zeros((len(samples), len(grid)))
    for i, each in enumerate(samples):
        if each:
            columns = pd.Index(grid).get_indexer(each.positions)
            y[i, columns], sd[i, columns] = each.values, 0 if each.sd is None else each.sd
    return [y, sd if any(each and each.sd is not None for each in samples) else None]


def _pairs(samples: Samples, curve: Curve) -> list[Any]:
    y, sd = as_pairs(samples)
    for i, pair in enumerate(y):
        if pair and not curve.is_field:
            y[i] = pd.Series(pair[0], name=curve.name), pair[1]
        elif pair and curve.cells and np.array_equal(pair[0], curve.grids[-1]):
            y[i] = MeshPair(pair)
            y[i].cells = curve.cells
    return [y, sd]
