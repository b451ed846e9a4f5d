"""Runs that each have a curve or a field at positions of their own."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import name_rows, option
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.runs.arrays import as_floats
from bayes_arcokrig.runs.resampling import along_curve, mesh_weights

Cells = Mapping[str, Index]  # the nodes of a mesh's cells, by meshio's names for their kinds
MOST_DIMENSIONS = 3


class MeshPair(tuple[Array, Array]):
    """(positions, values) from a mesh file. It remembers the cells, for plots and for writing."""

    cells: Cells


@dataclass(frozen=True, eq=False)
class Sampled:
    """One run's curve, in rising order, or its field."""

    positions: Array  # (p,) or (p, k)
    values: Array
    sd: Array | None = None


Samples = tuple[Sampled | None, ...]  # for each of a level's rows; None if it failed


def are_pairs(y: Any) -> bool:
    """Whether a level's y has (positions, values) for each run, and not a row of numbers."""
    if not isinstance(y, list | tuple | pd.Series):
        return False
    return any(
        isinstance(run, list | tuple | np.ndarray)
        and np.iterable(run)
        and len(run) == 2
        and np.iterable(run[1])
        and not isinstance(run[1], str)
        for run in y
    )


def read_positions(given: Any, place: str) -> Array:
    """(p,) for a curve, and (p, k) for a field. A mesh that is a line along one axis is a curve."""
    positions = as_floats(given, place)
    if positions.ndim == 2 and positions.shape[1] > MOST_DIMENSIONS:
        raise DataError(
            f"{place} has shape {positions.shape}. Give a row for each node, with at most "
            f"{MOST_DIMENSIONS} coordinates."
        )
    if (
        positions.ndim == 2
        and len(positions)
        and (varies := np.ptp(positions, axis=0) > 0).sum() < 2
    ):
        return positions[:, varies.argmax()]
    return positions


def read_pairs(y: Any, sd: Any, label: str, skips: bool) -> Samples:
    """`sd` is None, one number, or for each run a number or an array like its values."""
    noise = list(sd) if np.iterable(sd) else [sd] * len(y)
    if len(noise) != len(y):
        raise DataError(f"{label} has {len(y)} runs, but sd has {len(noise)}. Give one for each.")
    found: list[Sampled | None] = []
    for i, (run, own) in enumerate(zip(y, noise, strict=True)):
        found.append(_read_pair(run, own, f"{label}, {name_rows([i])} of y", skips))
    if len({each.positions.shape[1:] for each in found if each}) > 1:
        raise DataError(f"{label}: the runs' positions do not all have the same coordinates.")
    return tuple(found)


def _read_pair(run: Any, sd: Any, place: str, skips: bool) -> Sampled | None:
    hint = f"To leave out what failed, use {option('failed', 'skip')}."
    if not are_pairs([run]):
        if run is not None and not np.isnan(as_floats(run, place, gaps=True)).all():
            raise DataError(f"{place} is not a (positions, values) pair, as other runs are.")
        run = [], []
    values = as_floats(run[1], f"{place}: values", gaps=True)
    positions = read_positions(run[0], f"{place}: positions")
    if values.shape != positions.shape[:1]:
        raise DataError(
            f"{place} has positions of shape {positions.shape} and values of shape "
            f"{values.shape}. Give one number for each position, and fit each quantity separately."
        )
    # A solver repeats a position at an event. The value after it counts.
    rows = np.arange(len(values))
    if positions.ndim == 1:
        rows = len(values) - 1 - np.unique(positions[::-1], return_index=True)[1]
        if len(rows) < len(values) and len({*np.sign(np.diff(positions))} - {0}) > 1:
            raise DataError(
                f"{place} comes back to a position that it has had, as a loop or two curves do. "
                "Fit each branch separately, or give the values against time."
            )
    done = np.flatnonzero(~np.isnan(values[rows]))
    is_broken = len(done) < (done[-1] + 1 if len(done) and positions.ndim == 1 else len(rows))
    if (is_broken or len(done) < 2) and not skips:
        raise DataError(f"{place} has {'a gap' if len(done) > 1 else 'no curve'}. {hint}")
    if len(rows := rows[done]) < 2:
        return None
    if sd is not None:
        sd = as_floats(sd, f"{place}: sd", gaps=True)
        if (
            sd.shape not in ((1,), values.shape)
            or not (np.resize(sd, len(values))[rows] >= 0).all()
        ):
            raise DataError(f"{place}: sd must be one number ≥ 0, or one for each value.")
        sd = np.resize(sd, len(values))[rows]
    return Sampled(positions[rows], values[rows], sd)


def as_pairs(samples: Samples) -> tuple[list[Any], list[Any] | None]:
    """The y and sd that `read_pairs` reads as these."""
    y = [each and (each.positions.copy(), each.values.copy()) for each in samples]
    sd = [each and each.sd for each in samples]
    return y, sd if any(each is not None for each in sd) else None


def varying_ends(levels: Sequence[Samples]) -> tuple[bool, bool]:
    """Whether the curves start, and whether they stop, at different places within some level.
    Ends that differ by less than the steps near them only show how the curves were sampled."""
    found = np.zeros(2, dtype=bool)
    for samples in levels:
        if grids := [each.positions for each in samples if each and each.positions.ndim == 1]:
            quarters = [np.array_split(np.diff(grid), min(4, len(grid) - 1)) for grid in grids]
            for side in (0, -1):
                step = max(each[side].max() for each in quarters)
                found[side] |= np.ptp([grid[side] for grid in grids]) > step
    return bool(found[0]), bool(found[1])


def within(samples: Samples, grid: Array) -> Mask:
    """Whether each run's curve reaches each position, (rows, p)."""
    if grid.ndim == 2:
        return np.ones((len(samples), len(grid)), dtype=bool)
    ends = np.array([each.positions[[0, -1]] if each else [np.inf, 0] for each in samples])
    return (ends[:, :1] <= grid) & (grid <= ends[:, 1:])


def pooled_grid(grids: Sequence[Array], refinement: int = 1) -> Array:
    """A grid that is dense where some rising `grids` are, and no sparser where fewer reach."""
    pooled = np.sort(np.concatenate(grids))
    starts, stops = np.sort([each[[0, -1]] for each in grids], axis=0).T
    ranks = np.cumsum(1 / (starts.searchsorted(pooled, "right") - stops.searchsorted(pooled)))
    count = refinement * max(*map(len, grids), int(ranks[-1]))
    return np.interp(np.linspace(ranks[0], ranks[-1], count), ranks, pooled)


def common_positions(levels: Sequence[Samples]) -> Array:
    """Where results are given, unless the user says: the top level's finest mesh, or a grid that
    is dense where its curves' are. If the curves stop at different places, it reaches a little
    beyond them all, and otherwise it stops where the first of them does."""
    grids = [each.positions for each in levels[-1] if each]
    finest = max(grids, key=len)
    if finest.ndim == 2:
        return finest
    if len(grid := np.unique(np.concatenate(grids))) > 2 * len(finest):
        grid = np.unique(pooled_grid(grids, 2))
    for side, sign, varies in zip((0, -1), (-1, 1), varying_ends(levels), strict=True):
        if varies:
            ends = sign * np.array([v.positions[side] for own in levels for v in own if v])
            step, edge = np.ptp(grid) / (len(grid) - 1), sign * grid[side]
            count = min(int((ends.max() + np.ptp(ends) / 2 - edge) / step) + 1, 2 * len(grid))
            step = max(step, (ends.max() + np.ptp(ends) / 2 - edge) / count)
            grid = np.union1d(grid, sign * (edge + step * np.arange(1, count + 1)))
        else:
            last = sign * min(sign * each[side] for each in grids)
            grid = np.union1d(grid[sign * grid < sign * last], last)
    return grid


def on_positions(
    samples: Samples, wanted: Array, label: str, degree: int = 3
) -> tuple[Array, Array | None]:
    """y and sd, (rows, p). A failed run is NaN, and a curve keeps its last value beyond its end."""
    y, sd = np.full((len(samples), len(wanted)), np.nan), np.zeros((len(samples), len(wanted)))
    outside = np.zeros(len(wanted), dtype=bool)
    for positions, members in _by_positions(samples):
        if positions.shape[1:] != wanted.shape[1:]:
            raise DataError(
                f"{label} has positions of shape {positions.shape}, and the results have "
                f"{wanted.shape}. Give every level the same coordinates."
            )
        if wanted.ndim == 2 and not np.array_equal(positions, wanted):
            weights, distance = mesh_weights(positions, wanted)
            outside |= distance > 2
        for i, each in members:
            if np.array_equal(positions, wanted):
                y[i], sd[i] = each.values, 0 if each.sd is None else each.sd
            elif wanted.ndim == 2:
                y[i], sd[i] = weights @ each.values, 0 if each.sd is None else weights @ each.sd
            else:
                y[i] = along_curve(positions, each.values, wanted, degree if each.sd is None else 1)
                sd[i] = 0 if each.sd is None else np.interp(wanted, positions, each.sd)
    if outside.any():
        warn(
            f"{label}: {outside.sum()} of the {len(wanted)} nodes lie over two cells outside the "
            "mesh of some run, and take the value at its nearest edge. Check the coordinates' "
            "units. If the shape itself changes, give the coordinates on one reference shape."
        )
    return y, sd if any(each and each.sd is not None for each in samples) else None


def _by_positions(samples: Samples) -> Iterator[tuple[Array, list[tuple[int, Sampled]]]]:
    """Each grid or mesh once, with the rows that follow each other on it."""
    finished = [(i, each) for i, each in enumerate(samples) if each]
    for _, group in groupby(finished, lambda row: row[1].positions.tobytes()):
        members = list(group)
        yield members[0][1].positions, members
