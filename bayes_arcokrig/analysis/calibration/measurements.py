"""Measurements, and their reduction to one value for each point and output."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import either, name_rows
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.analysis.calibration.unknowns import Unknowns
from bayes_arcokrig.errors import DataError, choices, warn
from bayes_arcokrig.runs.arrays import as_floats
from bayes_arcokrig.runs.labels import as_pandas, check_row_labels, position, row_labels
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.noise import named_after
from bayes_arcokrig.runs.outside import warn_if_outside

_MOST_CELLS = 1000
_STRAY = 5  # spans of the runs, by which a measurement hardly ever lies beyond them
LEAST_SD = 1e-6  # of any noise or discrepancy, in its output's unit


@dataclass(frozen=True)
class OutputCells:
    """Cells of the table of outputs by points: each is one output at one point."""

    point: Index
    output: Index

    def __len__(self) -> int:
        return len(self.point)


@dataclass(frozen=True, eq=False)
class Measurements:
    """The n measurements lie in a row. Repeats share a cell, unless only some state their noise,
    or the noise is correlated."""

    points: Array  # the distinct ones, (m, d)
    cells: OutputCells
    cell: Index  # of each measurement, (n,)
    row: Index  # where the user gave it
    y: Array
    sd: Array  # NaN where it is to be inferred
    units: Array  # the size of each output's changes, (p,)
    columns: Index  # the output of each column of the user's y
    correlation: Array | None  # of the cells' noise, if it is not independent

    @classmethod
    def read(cls, unknowns: Unknowns, y: Any, sd: Any, x: Any) -> "Measurements":
        runs, points = unknowns.runs, unknowns.points(x)
        y, sd = runs.by_position(y, "y"), runs.by_position(sd, "sd", must_match=False)
        values, columns = _by_output(runs, y, "y")
        if len(points) not in (1, len(values)):
            raise DataError(
                f"x has {len(points)} rows, but y has {len(values)}. Give each row of "
                "measurements its inputs."
            )
        if np.isnan(values).all():
            raise DataError("y has no measurement in it. Give at least one number.")
        check_row_labels(row_labels(x), row_labels(y), "The measurements")
        check_row_labels(row_labels(y), row_labels(sd), "The measurements", "y and sd")
        if len(values) > 1 and _by_outputs_twice(runs, sd) and not _by_outputs_twice(runs, y):
            raise DataError(
                f"sd is a covariance matrix of the outputs, but y has {len(values)} rows. For the "
                "same in each row, give np.kron(np.eye(len(y)), sd.loc[y.columns, y.columns])."
            )
        warn_if_outside(runs, runs.index(-1), points)
        values = np.transpose([v + runs.moves_to_runs(j, v) for j, v in enumerate(values.T)])
        _warn_of_strays(runs, values)
        row, output = np.nonzero(~np.isnan(values))
        y, correlation = values[row, output], None
        if (covariance := _covariance(runs, sd, values, columns)) is None:
            sd = _noise(runs, sd, values, columns)[row, output]
        else:
            sd, correlation = _sd_and_correlation(covariance)
        points, point = np.unique(points[row % len(points)] + 0.0, axis=0, return_inverse=True)
        apart = np.isnan(sd) if correlation is None else np.arange(len(y))
        keys, first, cell = np.unique(
            np.column_stack([point.ravel(), output, apart]),
            axis=0,
            return_index=True,
            return_inverse=True,
        )
        if len(keys) > _MOST_CELLS:
            raise DataError(
                f"The measurements are of {len(keys):,} different points and outputs, and the "
                f"limit is {_MOST_CELLS:,}. Average neighbours into bins, or thin them."
            )
        masks = [output == j for j in range(len(runs.outputs))]
        units = np.array([_unit(runs, j, y[own], sd[own]) for j, own in enumerate(masks)])
        sd = np.maximum(sd, LEAST_SD * units[output])
        cells = OutputCells(keys[:, 0], keys[:, 1])
        correlation = None if correlation is None else correlation[np.ix_(first, first)]
        return cls(points, cells, cell.ravel(), row, y, sd, units, columns, correlation)

    @property
    def output(self) -> Index:
        """Each measurement's output."""
        return self.cells.output[self.cell]

    @cached_property
    def weights(self) -> Array:
        """Each measurement's weight in its cell: its precision if that is stated, or else one."""
        return np.where(np.isnan(self.sd), 1, self.sd**-2)

    @cached_property
    def is_stated(self) -> Mask:
        """Whether the noise is stated. This and the following are by cell."""
        return np.bincount(self.cell, np.isnan(self.sd)) == 0

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.cell)

    @cached_property
    def totals(self) -> Array:
        return np.bincount(self.cell, self.weights)

    @cached_property
    def means(self) -> Array:
        return np.bincount(self.cell, self.weights * self.y) / self.totals

    @cached_property
    def scatter(self) -> Array:
        """The weighted sum of squares around the mean."""
        return np.bincount(self.cell, self.weights * (self.y - self.means[self.cell]) ** 2)


def _by_output(runs: Runs, given: Any, place: str) -> tuple[Array, Index]:
    """(rows, p) with NaN for gaps, and the output of each column that was given."""
    names, p = runs.outputs, len(runs.outputs)
    if isinstance(given, Mapping) and all(np.ndim(each) == 0 for each in given.values()):
        given = {name: [value] for name, value in given.items()}
    is_named = runs.outputs_named or isinstance(given, Mapping)
    given = as_pandas(given, place, names)
    if isinstance(given, pd.Series) and (p > 1 or names[0] in given.index):
        is_column = str(given.name) in names and not set(map(str, given.index)) & set(names)
        is_labelled = given.index.dtype.kind not in "iuf" or str(given.index[0]) in names
        given = given.to_frame() if is_column else given.to_frame().T if is_labelled else given
    values = as_floats(given, place, gaps=True)
    if isinstance(given, pd.DataFrame) and (
        is_named or values.shape[1] != p or {*names, *runs.inputs.names} & set(given.columns)
    ):
        columns = [_place_of(runs, key, place) for key in given.columns]
        if len(set(columns)) < len(columns):
            raise DataError(f"{place} names an output twice. Give repeats as further rows.")
        table = np.full((len(values), p), np.nan)
        table[:, columns] = values
        return table, np.array(columns, dtype=np.intp)
    if values.ndim == 1:
        values = values[:, None] if p == 1 else values[None]
    if values.shape[1] != p:
        raise DataError(
            f"{place} has shape {np.shape(given)}, but the fit has {p} output(s). Give a column "
            "for each, with NaN where it was not measured, or a table whose columns name some."
        )
    return values, np.arange(p)


def _warn_of_strays(runs: Runs, values: Array) -> None:
    """If most of an output's measurements are far off, the check of the match says so."""
    for j, y in enumerate(values.T):
        low, high = np.nanquantile(runs.values_of(j), [0, 1])
        far = np.flatnonzero(np.abs(y - y.clip(low, high)) > _STRAY * ((high - low) or np.inf))
        if 0 < 2 * len(far) < (~np.isnan(y)).sum():
            warn(
                f"The measurement of {runs.outputs[j]!r} is {y[far[0]]:g} in "
                f"{name_rows(far[:1].tolist())}, far from the others and from the runs, which span "
                f"{low:g} to {high:g}. If it marks a gap, give NaN or a blank in its place."
            )


def _place_of(runs: Runs, key: Any, place: str) -> int:
    if (j := position(str(key) if str(key) in runs.outputs else key, runs.outputs)) is not None:
        return j
    way_out = "It is an input, so it belongs in x." if key in runs.inputs.names else ""
    raise DataError(
        f"{place} has {key!r}, which is no output of the fit. "
        + (way_out or choices(key, runs.outputs))
    )


def _by_outputs_twice(runs: Runs, table: Any) -> bool:
    """Whether outputs label both its rows and its columns, as they do in `y.cov()`."""
    return isinstance(table, pd.DataFrame) and {*table.index, *table.columns} <= set(runs.outputs)


def _covariance(runs: Runs, sd: Any, values: Array, columns: Index) -> Array | None:
    """The covariance of the measured values, row by row and in the fit's order of outputs, if `sd`
    is a matrix over the entries of y. For a single row, a table may name the outputs."""
    size = len(values) * len(columns)
    if sd is None or isinstance(sd, Mapping) or size == 1:
        return None
    if (matrix := as_floats(sd, "sd", gaps=True)).shape != (size, size):
        return None
    if isinstance(sd, pd.DataFrame):
        if set(sd.index) == set(sd.columns) and sd.columns.is_unique:
            matrix = matrix[sd.index.get_indexer(sd.columns)]
        if set(sd.columns) & set(runs.outputs):
            if len(values) > 1:  # it has each measurement's sd, and outputs that y lacks
                return None
            columns = _by_output(runs, sd, "sd")[1]
    places = np.full(values.shape, -1)
    places[:, columns] = np.arange(size).reshape(len(values), -1)
    own = places[~np.isnan(values)]
    return np.pad(matrix, (0, 1), constant_values=np.nan)[np.ix_(own, own)]


def _sd_and_correlation(covariance: Array) -> tuple[Array, Array]:
    sd = np.sqrt(np.abs(covariance.diagonal()))
    correlation = covariance / np.outer(*[np.where(sd > 0, sd, 1)] * 2) + np.diag(sd == 0)
    if np.isnan(correlation).any():
        fault = "lacks a number for some values that were measured"
    elif not np.allclose(correlation, correlation.T, atol=LEAST_SD):
        fault = "is not symmetric"
    elif np.linalg.eigvalsh(correlation)[0] < -LEAST_SD:
        fault = "is not positive semi-definite"
    else:
        return sd, correlation
    raise DataError(
        f"sd is square, so it is read as the measurements' covariance matrix, but it {fault}. Give "
        "every variance and covariance, unrounded, or standard deviations in the shape of y."
    )


def _noise(runs: Runs, sd: Any, values: Array, columns: Index) -> Array:
    """Shaped like the values, with NaN where it is not stated."""
    if sd is None:
        return np.full(values.shape, np.nan)
    labels = sd.index if isinstance(sd, pd.Series) else getattr(sd, "columns", ())
    if isinstance(sd, Mapping) or set(labels) & set(runs.outputs):
        table = _by_output(runs, sd, "sd")[0]
    else:
        names = [runs.outputs[j] for j in columns]
        if len(labels) == len(names) > 1 and (owners := named_after([*map(str, labels)], names)):
            sd = sd.take([owners.index(name) for name in names], axis=sd.ndim - 1)
        table = _in_the_order_of(columns, as_floats(sd, "sd", gaps=True), values.shape)
    if len(table) not in (1, len(values)):
        raise DataError(
            f"sd has {len(table)} rows, and y has {len(values)}. Give one number, one for each "
            "output, one for each measurement, or a covariance matrix of all the entries of y."
        )
    for row, _ in np.argwhere(table < 0).tolist():
        raise DataError(
            f"{either('sd', 'The noise')} is negative in {name_rows([row])}. Give each "
            "measurement's standard deviation."
        )
    return np.broadcast_to(table, values.shape)


def _in_the_order_of(columns: Index, sd: Array, shape: tuple[int, ...]) -> Array:
    """A noise without names goes with the columns of y."""
    if sd.ndim == 1 and 1 < len(sd) == shape[0] == len(columns):
        raise DataError(
            f"sd has {len(sd)} values, which could be for the rows or for the outputs. Give it "
            "the shape of y."
        )
    if sd.ndim == 1:
        sd = sd[None] if len(sd) == len(columns) else sd[:, None]
    if sd.shape[1] not in (1, len(columns)):
        raise DataError(
            f"sd has {sd.shape[1]} columns, and y has {len(columns)}. Make them match, or give a "
            f"covariance matrix of all {shape[0] * len(columns)} entries of y."
        )
    table = np.full((len(sd), shape[1]), np.nan)
    table[:, columns] = sd
    return table


def _unit(runs: Runs, j: int, y: Array, sd: Array) -> float:
    """The sd of an output's runs. Where that is all but zero, the measurements still set one."""
    values = runs.levels[-1].source.informative_y[:, j]
    outside = y - y.clip(*np.nanquantile(runs.values_of(j), [0, 1]))
    stated = np.median(sd[sd > 0]) if (sd > 0).any() else 0
    unit = max(np.nanstd(values), np.abs(outside).max(initial=0), stated)
    return float(max(unit, LEAST_SD * np.nanmax(np.abs(values))) or 1)
