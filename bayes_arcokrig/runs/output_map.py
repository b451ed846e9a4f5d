"""The map from the user's curve or field to the columns that are modelled.

The runs come on the top level's grid. Then, each only where it is needed:

1. An `Alignment` stretches each run's axis so that its ends and its features stand still. Where
   they lay becomes further columns, the *landmarks*.
2. A long curve or a large field is modelled at its *sensors* alone. These are positions from whose
   values all others follow in every run, as in gappy principal components.

`predictive/way_back.py` leads from the columns to the user's outputs again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, EPS, Array, Index
from bayes_arcokrig.runs.pairs import Sampled, Samples, on_positions, pooled_grid

START, END = "start", "end"
MOST_UNREDUCED = 512  # positions that are all modelled
_FEWEST_SENSORS, _SENSORS_PER_DIRECTION = 128, 2.5
_LEAST_DIRECTION = 1e-6  # of the runs' span, over its largest, that is not taken for rounding
_REFINEMENT = 4  # an aligned curve is held at this many times its positions, to be read linearly


@dataclass(frozen=True, eq=False)
class Warp:
    """A run's axis is piecewise linear in the aligned one, between knots that follow landmarks."""

    names: tuple[str, ...]  # of the L landmarks
    base: Array  # the knots are base + landmarks @ loadings, (K,)
    loadings: Array  # (L, K)
    standing: Array  # the knots on the aligned axis, (K,)
    is_log: bool  # all of these are logarithms of positions

    def knots(self, landmarks: Array) -> Array:
        return self.base + landmarks @ self.loadings

    def places(self, positions: Array) -> Array:
        return np.log(positions) if self.is_log else positions

    def aligned(self, run: Sampled, landmarks: Array) -> Sampled:
        places = np.interp(self.places(run.positions), self.knots(landmarks), self.standing)
        _, rows = np.unique(places, return_index=True)
        return Sampled(places[rows], run.values[rows], None if run.sd is None else run.sd[rows])


@dataclass(frozen=True, eq=False)
class Alignment:
    warp: Warp
    grid: Array  # on the aligned axis, (r,)
    error: Array  # the sd of what resampling loses at each of those, (r,)
    y: tuple[Array, ...]  # by level: each run's aligned curve and then its landmarks, (rows, r + L)
    sd: tuple[Array | None, ...]

    @classmethod
    def of(
        cls, warp: Warp, levels: Sequence[Samples], landmarks: Sequence[Array], degree: int
    ) -> "Alignment":
        """`landmarks` are each level's, (rows, L). A curve keeps its last value beyond its end."""
        aligned = [
            tuple(run and warp.aligned(run, own) for run, own in zip(*level, strict=True))
            for level in zip(levels, landmarks, strict=True)
        ]
        most = len(grid := pooled_grid([run.positions for run in aligned[-1] if run]))
        count = max(most, min(_REFINEMENT * max(most, _FEWEST_SENSORS), _REFINEMENT**6))
        grid = np.interp(np.linspace(0, 1, count), np.linspace(0, 1, most), grid)
        grid = np.unique(np.r_[grid, warp.standing])
        grid = grid[np.r_[True, np.diff(grid) > ARITHMETIC_ERROR * np.ptp(grid)]]
        y, sd = zip(*(on_positions(own, grid, "", degree) for own in aligned), strict=True)
        # Once aligned, a far tail is tiny in every run, and its variance would underflow.
        least = EPS**2 * np.nanmax(np.abs(y[-1]))
        y = tuple(np.sign(own) * np.maximum(np.abs(own), least) for own in y)
        lost = [
            np.interp(grid, run.positions, np.abs(np.interp(run.positions, grid, own) - run.values))
            for run, own in zip(aligned[-1], y[-1], strict=True)
            if run
        ]
        return cls(
            warp,
            grid,
            np.max(lost, axis=0),
            tuple(map(np.hstack, zip(y, landmarks, strict=True))),
            tuple(v if v is None else np.pad(v, [(0, 0), (0, len(warp.names))]) for v in sd),
        )


@dataclass(frozen=True, eq=False)
class OutputMap:
    """The columns are the sensors, or else all positions, and then any landmarks."""

    alignment: Alignment | None
    sensors: Index | None  # among the positions of the aligned grid, or else of the top level's


def standardised(rows: Array) -> tuple[Array, Array]:
    """Deviations (n, p) with columns of length one, and their lengths. Those that vary only by
    rounding are left small, so that they count for nothing."""
    lengths = np.linalg.norm(rows, axis=0)
    lengths = np.maximum(lengths, _LEAST_DIRECTION * lengths.max() or 1)
    return rows / lengths, lengths


def deviations(y: Array) -> tuple[Array, Array]:
    """Runs (n, p) less their mean, and that mean. A value that failed counts as the mean."""
    mean = np.nanmean(y, axis=0)
    return np.nan_to_num(y - mean, copy=False), mean


def span_of(rows: Array) -> Array:
    """An orthonormal basis (rank, p) of some `standardised` rows."""
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    kept = squares > _LEAST_DIRECTION**2 * squares[-1]
    return (vectors[:, kept] / np.sqrt(squares[kept])).T @ rows


def sensors_for(levels: Sequence[Array]) -> Index | None:
    """Sensors for each level's runs (n, p), or None if they would be hardly fewer than all.

    A pivoted QR factorisation picks enough to tell the runs' directions apart. The others are the
    extremes, and then one by one the position that is least like any so far.
    """
    ends = [pick(y) % y.shape[1] for y in levels for pick in (np.nanargmin, np.nanargmax)]
    views = [list(levels)]
    if all(np.nanmin(y) > 0 for y in levels):  # the fit may take logarithms
        views.append([np.log(y) for y in levels])
    chosen, rank = set(map(int, ends)), 0
    for view in reversed(views):
        rows, lengths = standardised(np.vstack([deviations(y)[0] for y in view]))
        rank = max(rank, len(basis := span_of(rows)))
        if len(basis):
            chosen |= {*linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)].tolist()}
    count = max(_FEWEST_SENSORS, int(_SENSORS_PER_DIRECTION * rank))
    if count >= rows.shape[1]:
        return None
    rows = rows.astype(np.float32)
    likeness = np.max([rows[:, j] @ rows for j in chosen], axis=0)
    weights = np.sqrt(lengths)  # small values count too, but for less
    weights[list(chosen)] = 0
    while len(chosen) < count and weights.any():
        j = int((weights * (1 + _LEAST_DIRECTION - likeness.clip(max=1))).argmax())
        likeness, weights[j] = np.maximum(likeness, rows[:, j] @ rows), 0
        chosen.add(j)
    return np.array(sorted(chosen))
