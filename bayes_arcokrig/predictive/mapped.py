"""A prediction of the user's curve or field, from that of the columns that are modelled."""

from collections.abc import Callable, Iterator
from copy import copy
from typing import Any

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array, Index
from bayes_arcokrig.predictive.estimate import Estimate, QuantileEstimate, interval_ends
from bayes_arcokrig.predictive.prediction import (
    TAILS,
    Prediction,
    quantile_nodes,
    read_values,
)
from bayes_arcokrig.predictive.way_back import WayBack
from bayes_arcokrig.runs.output_map import END
from bayes_arcokrig.runs.pairs import within

_MOST_VALUES = 100_000_000  # in one array of a prediction
_VARIANCE_NODES = 24
_STEP = 1e-4  # along an input, over its span, for the chain rule


class MappedPrediction(Prediction):
    """Every answer is that of the columns, taken along the `WayBack`."""

    def __init__(self, columns: Prediction, ways_back: list[WayBack], knows_runs: bool) -> None:
        whole, x = columns._runs.whole, columns._x
        if len(x) * len(whole.outputs) > _MOST_VALUES:
            raise ValueError(
                f"{len(x):,} points of {len(whole.outputs):,} outputs are past the limit of "
                f"{_MOST_VALUES:,} values. Predict fewer points at a time."
            )
        super().__init__(
            whole, x, (), columns._level, columns._index, shown=np.array(columns._shown)
        )
        self.columns, self._way_back = columns, ways_back[self._level]
        self._exact = np.full(len(x), -1)  # each point's run, if it has that run's very result
        if knows_runs and len(x):
            own, held = columns._runs.levels[self._level], columns._runs.canonical(x)
            rows = own.find(held, whole.inputs.active)
            if (rows >= 0).any() and not own.differs_by_output:
                is_sure = (rows >= 0) & (np.subtract(*columns.interval()) == 0).all(axis=1)
                self._exact[is_sure] = whole.levels[self._level].find(
                    held[is_sure], whole.inputs.active
                )

    @property
    def end(self) -> Estimate:
        if END not in self.columns._runs.landmarks:
            return super().end
        return QuantileEstimate(
            lambda q: self.columns.quantile(q)[..., -1], self.columns.mean[:, -1]
        )

    def at(self, positions: Index) -> "MappedPrediction":
        """Of some of the outputs."""
        part = copy(self)
        part._runs, part._known = self._runs.only(positions.tolist()), {}
        part._way_back = self._way_back.at(positions)
        part._moves = self._moves[:, positions] if isinstance(self._moves, np.ndarray) else 0.0
        return part

    def band(self, prob: float = 0.95) -> tuple[Array, Array]:
        # An error of resampling is local, so a whole curve meets one about twice as far out.
        score = 2 * special.ndtri(interval_ends(prob)[1])
        lower, upper = self._ends(*self.columns.band(prob), score, is_band=True)
        return lower + self._moves, upper + self._moves

    def cdf(self, y: Any) -> Array:
        values = read_values(y, self.mean.shape, self._index) - self._moves
        levels = quantile_nodes()[0][: len(quantile_nodes()[0]) // 2]
        total, outer = np.zeros(values.shape), None
        # The distribution is taken to be uniform between one quantile and the next.
        for q, inner in zip(levels, self._intervals(levels), strict=True):
            if outer:
                total += (q - outer[0]) * sum(map(_share_below, outer[1], inner, [values] * 2))
            outer = q, inner
        total += (1 - 2 * q) * _share_below(inner[0], inner[1], values)
        return np.where(np.isnan(self.mean), np.nan, total / (1 - 2 * levels[0])).clip(0, 1)

    def _each_quantile(self, q: Array) -> Iterator[Array]:
        for level, ends in zip(q, self._intervals(np.minimum(q, 1 - q)), strict=True):
            yield (
                (ends[0] + ends[1]) / 2 + self._moves
                if level == 1 / 2
                else ends[int(level > 1 / 2)] + self._moves
            )

    def _intervals(self, tails: Array) -> Iterator[list[Array]]:
        ends = self.columns.quantile(np.round([tails, 1 - tails], 15))
        for tail, lower, upper in zip(tails, *ends, strict=True):
            yield self._ends(lower, upper, -special.ndtri(tail))

    def _ends(self, lower: Array, upper: Array, score: float, is_band: bool = False) -> list[Array]:
        ends = self._way_back.interval(self.columns.mean, lower, upper, score, is_band)
        return [*map(self._through_runs, ends)]

    def _through_runs(self, values: Array) -> Array:
        """A run's own result has lost nothing to resampling."""
        if len(rows := self._exact[self._exact >= 0]):
            level = self._runs.levels[self._level]
            y = level.y[rows]
            if any(self._runs.varying_ends) and level.source.samples:
                samples = tuple(level.source.samples[level.numbers_of(v)[0]] for v in rows[:, None])
                y = np.where(within(samples, self._runs.axis.positions), y, np.nan)
            values[self._exact >= 0] = y
        return values

    def _compute(self, keys: list[Any]) -> None:
        mean = self._known["mean"] = self._through_runs(self._way_back.values(self.columns.mean))
        if q := [key for key in keys if not isinstance(key, str)]:
            found = (each - self._moves for each in self._each_quantile(np.array(q)))
            self._known |= dict(zip(q, found, strict=True))
        if "var" in keys:
            levels, weights = (v[: _VARIANCE_NODES // 2] for v in quantile_nodes(_VARIANCE_NODES))
            first, second = np.zeros((2, *mean.shape))
            for weight, ends in zip(weights, self._intervals(levels.clip(*TAILS)), strict=True):
                for each in ends:
                    first += weight * (each - mean)
                    second += weight * (each - mean) ** 2
            self._known["var"] = np.maximum(second - first**2, 0)

    def _by_input(self, kind: str) -> Array:
        """By the chain rule, with central differences along the columns' own slopes."""
        mean, way, columns = self.columns.mean, self._way_back, self.columns
        steps = _STEP * np.maximum(np.ptp(self._runs.inputs.bounds, axis=1), SOLVER_ERROR)
        moves = np.moveaxis(columns._by_input("sd" if kind == "sd" else "of_mean") * steps, -1, 0)

        def variance(centre: Array, var: Array) -> Array:
            """Of a small error, to first order."""
            small = _STEP * np.sqrt(var.clip(0))
            return (
                np.subtract(*way.interval(centre, centre - small, centre + small, 0)) / (2 * _STEP)
            ) ** 2

        def difference(function: Callable[..., Array], *pairs: tuple[Array, Array]) -> Array:
            up, down = (function(*(a + sign * b for a, b in pairs)) for sign in (1, -1))
            return (up - down) / 2

        if kind == "of_mean":
            found = [difference(way.values, (mean, each)) for each in moves]
        elif kind == "sd":
            found = [np.sqrt(variance(mean, each**2)) for each in moves]
        else:
            changes = zip(moves, np.moveaxis(columns.var_gradient * steps, -1, 0), strict=True)
            found = [difference(variance, (mean, a), (columns.var, b)) for a, b in changes]
        return np.stack(found, axis=-1) / steps


def _share_below(a: Array, b: Array, values: Array) -> Array:
    """Of a uniform distribution between a and b."""
    low, width = np.minimum(a, b), np.abs(b - a)
    return np.where(width > 0, (values - low) / np.where(width > 0, width, 1), values >= low).clip(
        0, 1
    )
