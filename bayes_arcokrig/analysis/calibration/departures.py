"""How measurements depart from the code: by their noise, and by a discrepancy.

Like the unknowns, each parameter is sampled as its normal score under its prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_arcokrig._support.advice import either
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.calibration.measurements import LEAST_SD, Measurements, OutputCells
from bayes_arcokrig.analysis.calibration.unknowns import Unknowns
from bayes_arcokrig.covariance.kernels import matern52
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale

_MOST_SEPARATE = 4  # outputs with sizes of their own, and inputs with ranges of their own
_CURVED = 10  # a scale whose slope changes by a larger factor over the runs gets a `RelativeError`
_RANGE, _RANGE_SPREAD = 1.0, 0.8  # a range's median in spans of the runs, and the sd of its log
_ALONG, _ALONG_SPREAD = 0.4, 1.2  # the same along the outputs, in spans of them all
# These sds are not inferred: an offset or gain that mimics the unknowns leaves no misfit to see.
_OFFSET = 0.1  # in the output's unit
_GAIN = 0.025


@dataclass(frozen=True)
class SizePrior:
    """The size at probability P is floor + scale · P^rise / (1 − P)^tail."""

    scale: float
    rise: float
    tail: float
    floor: float = LEAST_SD

    def __call__(self, scores: Array) -> Array:
        logs = self.rise * special.log_ndtr(scores) - self.tail * special.log_ndtr(-scores)
        return self.scale * np.exp(logs.clip(max=50)) + self.floor


# Flat near zero, with the tail of a t₄.
_NOISE = SizePrior(0.5, 1, 1 / 4)
# A stated noise is raised by the power w of its ratio to a ceiling. The logit of w is normal, such
# that the noise is nearly always as stated, yet no understatement is too great to be believed.
_CEILING = 3  # in the output's unit
_LOGIT_MEAN, _LOGIT_SD = -7.0, 3.0
# A bias that looks like a change of the unknowns cannot be seen, and only this prior guards against
# it. So it vanishes at zero, lest a bias that is small where it shows be taken for none at all.
_DISCREPANCY = SizePrior(0.4, 1 / 2, 1 / 4)
# Over what the user states. Measurements can show it to be larger, but never that it is small.
_STATED = SizePrior(0.5, 1 / 3, 1 / 3, floor=0.5)


@dataclass(frozen=True, eq=False)
class RelativeError:
    """A departure whose sd is constant on an output's curved scale, as one in per cent is on a log
    scale. Where an output spans decades, no constant sd in its own units suits both ends."""

    scale: Scale
    typical: float  # the root mean square of the scale's slope, over the measurements
    unit: float  # of such a departure there, in the output's units

    @classmethod
    def by_output(cls, fitted: FitState, measured: Measurements) -> dict[int, "RelativeError"]:
        found = {}
        for j, scale in enumerate(fitted.scales):
            values = fitted.runs.levels[-1].source.informative_y[:, j]
            values = values[scale.room(values) > 0]
            if len(values) and (slopes := _slope(scale, values)).max() > _CURVED * slopes.min():
                at_cells = _slope(scale, measured.means[measured.cells.output == j])
                typical = np.sqrt(np.mean((at_cells if at_cells.any() else slopes) ** 2))
                found[j] = cls(scale, typical, typical * min(scale.forward(values).std(), 1))
        return found

    def __call__(self, values: Array) -> Array:
        return _slope(self.scale, values) / self.typical


def _slope(scale: Scale, values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.abs(1 / scale.stretch(values))


@dataclass(frozen=True, eq=False)
class OutputSds:
    """An sd for each output. Its square is a sum of parts, one for each parameter."""

    absolute: Array  # what each of the first parameters is a multiple of, (parameters, p)
    relative: Array  # the same for the parameters of `RelativeError`s
    shapes: Mapping[int, RelativeError]
    prior: SizePrior

    @classmethod
    def of(
        cls, fitted: FitState, measured: Measurements, outputs: Index, prior: SizePrior
    ) -> "OutputSds":
        """Many outputs share one part that follows their units, and one that is the same for all,
        since the points of a curve that hardly move still have their noise."""
        units, shapes = measured.units, RelativeError.by_output(fitted, measured)
        others = np.zeros_like(units)
        others[list(shapes)] = [each.unit for each in shapes.values()]
        if len(outputs) <= _MOST_SEPARATE:
            absolute, relative = np.diag(units)[outputs], np.diag(others)[outputs]
        else:
            absolute = np.array([units, np.full(len(units), np.median(units[outputs]))]) / 2**0.5
            relative = others[None]
        return cls(absolute, relative[relative[:, outputs].any(axis=1)], shapes, prior)

    @classmethod
    def stated(cls, sizes: Array, shapes: Mapping[int, RelativeError]) -> "OutputSds":
        is_split = np.isin(np.arange(len(sizes)), list(shapes))
        absolute = np.where(is_split, sizes / 2**0.5, sizes)[None]
        return cls(absolute, (absolute * is_split)[: bool(shapes)], shapes, _STATED)

    def __len__(self) -> int:
        return len(self.absolute) + len(self.relative)

    def __call__(self, scores: Array) -> Array:
        """The root mean square over each output's measurements, (B, p)."""
        return np.sqrt(self.prior(scores) ** 2 @ np.vstack([self.absolute, self.relative]) ** 2)

    def at(self, scores: Array, cells: OutputCells, values: Array) -> Array:
        """The sd of the absolute part and of any relative one, where the outputs have some values:
        (B, cells, 1 or 2)."""
        first, rest = np.split(self.prior(scores) ** 2, [len(self.absolute)], axis=1)
        absolute = np.sqrt(first @ self.absolute**2)[:, cells.output]
        if not len(self.relative):
            return absolute[..., None]
        other = np.sqrt(rest @ self.relative**2)[:, cells.output]
        for j in self.shapes.keys() & set(cells.output.tolist()):
            other[:, cells.output == j] *= self.shapes[j](values[..., cells.output == j])
        return np.dstack([absolute, other])


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The noise where none is stated, and a factor of at least one on any that is."""

    measured: Measurements
    unstated: OutputSds
    log_ratios: Array  # of the ceiling to the stated noise, or zero, (further parameters, cells)

    @classmethod
    def of(cls, fitted: FitState, unknowns: Unknowns, measured: Measurements) -> "NoiseModel":
        output, is_stated = measured.cells.output, measured.is_stated
        unstated = OutputSds.of(fitted, measured, np.unique(output[~is_stated]), _NOISE)
        groups = is_stated & (output == np.unique(output[is_stated])[:, None])
        if len(groups) > _MOST_SEPARATE:
            groups = is_stated[None]
        # With no repeats, and no more values than unknowns, any values could be free of scatter.
        groups = groups[groups @ measured.counts > groups.sum(axis=1).clip(max=len(unknowns.names))]
        ratios = _CEILING * measured.units[output] * np.sqrt(measured.totals / measured.counts)
        medians = np.array([np.median(ratios[cells]) for cells in groups])
        return cls(measured, unstated, groups * np.log(medians)[:, None])

    def __len__(self) -> int:
        return len(self.unstated) + len(self.log_ratios)

    def variances(self, scores: Array) -> Array:
        """The variance of a measurement with a weight of one, (B, cells)."""
        first, rest = np.split(scores, [len(self.unstated)], axis=1)
        parts = self.unstated.at(first, self.measured.cells, self.measured.means)
        factors = np.exp(2 * special.expit(_LOGIT_MEAN + _LOGIT_SD * rest) @ self.log_ratios)
        return np.where(self.measured.is_stated, factors, np.vecdot(parts, parts))

    def sd(self, scores: Array) -> Array:
        """The root mean square over each cell's measurements, (B, cells)."""
        measured = self.measured
        stated = np.bincount(measured.cell, 1 / measured.weights) / measured.counts
        return np.sqrt(self.variances(scores) * stated)


@dataclass(frozen=True, eq=False)
class OffsetAndGain:
    """The departure a + b · (value − pivot), with Gaussian a and b, as of a faulty sensor."""

    offsets: Array  # the sd of each independent part of a, (p, 1 or 2)
    gains: Array  # the sd of b, (p,)
    pivots: Array  # (p,)
    correlation: float  # between two outputs

    @classmethod
    def of(cls, runs: Runs, units: Array, weights: Array) -> "OffsetAndGain":
        """`weights` scale both sds, by output. Many outputs share one sensor. A few may or may
        not, so their errors have a correlation of one half."""
        # A gain pivots on zero, unless that is far from the runs, as for a temperature in kelvin.
        low, high = np.transpose(
            [np.quantile(runs.values_of(j), [0, 1]) for j in range(len(units))]
        )
        pivots = np.clip(0, low - (high - low), high + (high - low))
        offsets, gains = _OFFSET * weights * units, _GAIN * weights
        if len(units) <= _MOST_SEPARATE:
            return cls(offsets[:, None], gains, pivots, 1 / 2)
        # As in `OutputSds`, one part follows the outputs' units, and one is the same for all.
        parts = np.column_stack([offsets, np.full(len(units), np.median(offsets))]) / 2**0.5
        return cls(parts, gains, pivots, 1)

    def covariance(self, a: OutputCells, at_a: Array, b: OutputCells, at_b: Array) -> Array:
        correlation = np.where(a.output[:, None] == b.output, 1, self.correlation)
        return correlation * (self.parts(a, at_a) @ self.parts(b, at_b).mT)

    def parts(self, cells: OutputCells, values: Array) -> Array:
        """The sd of each independent part, where the code has those values: (B, cells, parts)."""
        j = cells.output
        offsets = np.tile(self.offsets[j], (len(values), 1, 1))
        return np.dstack([offsets, self.gains[j] * (values - self.pivots[j])])


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """An offset, a gain and a smooth part: a Gaussian process that is Matérn-5/2 over the
    controlled inputs, and along the outputs."""

    sensor: OffsetAndGain
    sizes: OutputSds  # of the smooth part
    inputs: Inputs
    controlled: Index  # among the active inputs
    ranges: Array  # which parameter is each one's range; one that was held has none, (k, inputs)
    positions: Array  # of the outputs, from 0 to 1, (p, k)

    @classmethod
    def of(
        cls, fitted: FitState, unknowns: Unknowns, measured: Measurements, typical: Any = True
    ) -> "Discrepancy":
        runs, inputs = unknowns.runs, unknowns.runs.inputs
        outputs = np.arange(len(runs.outputs))
        stated = default = _DISCREPANCY(np.zeros(1)) * measured.units
        if typical is True:
            sizes = OutputSds.of(fitted, measured, outputs, _DISCREPANCY)
        else:
            stated = _stated(runs, typical, default, measured.columns)
            sizes = OutputSds.stated(stated, RelativeError.by_output(fitted, measured))
        sensor = OffsetAndGain.of(runs, measured.units, stated / default)
        controlled = np.flatnonzero(np.isin(inputs.active, unknowns.controlled))
        is_varied = varies(measured.points)[inputs.active[controlled]]
        ranges = (
            np.eye(len(controlled))[is_varied]
            if is_varied.sum() <= _MOST_SEPARATE
            else is_varied[None]
        )
        return cls(sensor, sizes, inputs, controlled, ranges, runs.axis.unit)

    def __len__(self) -> int:
        return len(self.sizes) + len(self.ranges) + (len(self.positions) > 1)

    def size(self, scores: Array) -> Array:
        """The smooth part's sd, (B, p)."""
        return self.sizes(scores[:, : len(self.sizes)])

    def over_stated(self, scores: Array) -> Array:
        """Its size over the one that the user stated, (B,). One if they stated none."""
        is_stated = self.sizes.prior is _STATED
        return (
            _STATED(scores[:, : len(self.sizes)].max(axis=1)) if is_stated else np.ones(len(scores))
        )

    def covariance(
        self, scores: Array, points: Array, a: OutputCells, at_a: Array, b: OutputCells, at_b: Array
    ) -> Array:
        """The prior covariance between the cells `a` and `b`, where the code has the values
        `at_a` and `at_b`: (B, a, b)."""
        left, right = self._parts(scores, a, at_a), self._parts(scores, b, at_b)
        smooth = self._correlation(scores, points, a, b) * (left @ right.mT)
        return smooth + self.sensor.covariance(a, at_a, b, at_b)

    def variance(self, scores: Array, cells: OutputCells, values: Array) -> Array:
        """The prior variance where the code has those `values`, (B, cells)."""
        parts = np.dstack([self._parts(scores, cells, values), self.sensor.parts(cells, values)])
        return np.vecdot(parts, parts)

    def _parts(self, scores: Array, cells: OutputCells, values: Array) -> Array:
        return self.sizes.at(scores[:, : len(self.sizes)], cells, values)

    def _correlation(self, scores: Array, points: Array, a: OutputCells, b: OutputCells) -> Array:
        own = scores[:, len(self.sizes) :]
        z = self.inputs.standardise(points)[:, self.controlled].T
        (rows, of_a), (columns, of_b) = (np.unique(v.point, return_inverse=True) for v in (a, b))
        gaps = (z[:, rows, None] - z[:, None, columns]) ** 2
        is_label = self.inputs.is_label[self.inputs.active[self.controlled]]
        gaps[is_label] = gaps[is_label] > 0
        # With more inputs, each must matter less for the whole to be as smooth.
        median = _RANGE * max(len(self.controlled), 1) ** 0.5
        rates = np.exp(-_RANGE_SPREAD * own[:, : len(self.ranges)] @ self.ranges) / median
        found = matern52(np.sqrt(np.tensordot(rates**2, gaps, 1)))
        if len(self.positions) == 1:
            is_in_order = len(rows) == len(a) and len(columns) == len(b)
            return found if is_in_order else found[:, of_a[:, None], of_b]
        (rows, in_a), (columns, in_b) = (np.unique(v.output, return_inverse=True) for v in (a, b))
        gaps = np.linalg.norm(self.positions[rows, None] - self.positions[columns], axis=2)
        along = matern52(np.exp(-_ALONG_SPREAD * own[:, -1:, None]) / _ALONG * gaps)
        return found[:, of_a[:, None], of_b] * along[:, in_a[:, None], in_b]


def _stated(runs: Runs, typical: Any, default: Array, columns: Index) -> Array:
    """A typical size for each output. Those that a mapping leaves out get the default's. A list
    goes with the columns of y, if it is as long."""
    sizes = default.copy()
    try:
        if isinstance(typical, Mapping | pd.Series):
            for output, size in typical.items():
                sizes[runs.output_index(output)] = size
        elif np.shape(typical) == columns.shape:
            sizes[columns] = typical
        else:
            sizes[:] = typical
    except (TypeError, ValueError) as error:
        if "no output" in str(error):
            raise DataError(f"discrepancy: {error}") from None
        sizes[:] = np.nan
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        ways = either("True, False, or its", "its")
        raise DataError(
            f"{either('discrepancy', '--discrepancy')} is {typical!r:.80}. Give {ways} typical "
            "size in the outputs' units: one positive number, or one for each output."
        )
    return sizes
