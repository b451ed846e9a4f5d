"""How far an export is from `predict`, and the points at which that is found."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import SOLVER_ERROR, SUM_ERROR, Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import fixed_probes
from bayes_arcokrig.runs.arrays import LARGEST, span
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, Runs

SHARE, MEAN_ERROR, WIDTH_FACTOR = 0.99, 0.05, 1.25  # what an export aims for
_MOST_COUNT, _IN_BOX = 128, 8  # probes of each of three kinds along the design, and times as many
_FARTHEST_SPANS = 5
_ROUNDINGS = 20  # an interval counts as at least this many times as long as the rounding


@dataclass(frozen=True)
class Fidelity:
    """An export's distance from `predict`, which 99% of points in the runs' box stay within. With
    a few outputs it is that of the worst, and many are pooled."""

    mean_error: float  # over the width of the interval
    width_factor: float  # by which the interval is wider or narrower
    end_error: float  # of either end, over the width of the interval

    @property
    def excess(self) -> float:
        """Over what an export aims for, so that it should be at most one."""
        return max(self.mean_error / MEAN_ERROR, np.log(self.width_factor) / np.log(WIDTH_FACTOR))

    def __str__(self) -> str:
        return (
            f"At {SHARE:.0%} of points in the runs' box and along their design, it differs from "
            f"predict by at most\n{self.mean_error:.1%} of the interval's width in the mean, "
            f"{self.end_error:.1%} in each end, and a factor of {self.width_factor:.2f} in width."
        )


def measured(found: Array, wanted: Array, share: float = SHARE) -> Fidelity:
    """From the means and the two ends at one set of `Probes`, each (3, m, p). Those in the box and
    those along the design must each hold. What rounding takes is not counted."""
    # Beyond a curve's end both are NaN, and agree. Where only one is, it is far off.
    wanted, found = (np.nan_to_num(each, nan=np.nanmin(wanted)) for each in (wanted, found))
    own, width = (each[2] - each[1] + _ROUNDINGS * rounding(wanted[0]) for each in (found, wanted))
    errors = np.abs(found - wanted) / width
    each = np.array([errors[0], np.maximum(own / width, width / own), errors[1:].max(axis=0)])
    parts = np.split(each, [len(width) * _IN_BOX // (_IN_BOX + 3)], axis=1)
    if width.shape[1] > MANY_OUTPUTS:
        parts = [part.reshape(3, -1, 1) for part in parts]
    return Fidelity(*np.hstack([np.quantile(v, share, axis=1) for v in parts]).max(axis=1).tolist())


def rounding(y: Array) -> Array:
    """How far arithmetic may move each output, (p,), from some values (m, p)."""
    found = SOLVER_ERROR * span(y) + SUM_ERROR * np.abs(y).max(axis=0)
    return np.maximum(found, 1 / LARGEST)


@dataclass(frozen=True, eq=False)
class Probes:
    """Three separate sets of points, which are the same at every export. Most of each fill the box.
    The rest lie along the design, where users also ask and where intervals are shortest."""

    runs: Runs

    @cached_property
    def sets(self) -> list[Array]:
        """For the choice of draws, for its trial, and for the final measure."""
        rng = np.random.default_rng(0)
        boxes = np.split(self._in_box(rng), 3)
        return [np.vstack([box, *self._along_design(rng)]) for box in boxes]

    @cached_property
    def beyond(self) -> Array:
        """Up to a few spans beyond the box, along one input."""
        inputs, count = self.runs.inputs, self._count * bool(len(self.runs.inputs.numeric))
        x, place = inputs.with_logs(self.sets[0][:count]).copy(), np.resize(inputs.numeric, count)
        low, high = inputs.with_logs(inputs.bounds.T)[:, place]
        step = (high - low) * _FARTHEST_SPANS * np.random.default_rng(0).uniform(-1, 1, count) ** 3
        x[np.arange(count), place] = np.where(step > 0, high, low) + step
        return inputs.without_logs(x)

    @property
    def _count(self) -> int:
        """Of each kind of point but those in the box."""
        by_outputs = _MOST_COUNT * MANY_OUTPUTS // len(self.runs.outputs)
        by_inputs = _MOST_COUNT * len(self.runs.inputs.active) // 2
        return max(min(by_inputs, by_outputs, _MOST_COUNT), _MOST_COUNT // 4)

    def _in_box(self, rng: np.random.Generator) -> Array:
        """Of an input that is modelled by its logarithm, half are even in that."""
        inputs = self.runs.inputs
        unit = fixed_probes(len(inputs.active), 3 * _IN_BOX * self._count)
        x, logged = inputs.from_unit(unit), list(inputs.logged)
        low, high = inputs.bounds[logged].T
        even = low + (high - low) * unit[:, inputs.active.searchsorted(logged)]
        x[:, logged] = np.where(rng.random((len(x), 1)) < 0.5, even, x[:, logged])
        return x

    def _along_design(self, rng: np.random.Generator) -> list[Array]:
        """Runs of any level, new combinations of their values, and points between top runs."""
        every = np.unique(np.vstack([level.x for level in self.runs.levels]), axis=0)
        runs = np.resize(rng.permutation(every), (self._count, every.shape[1]))
        start, end = rng.choice(self.runs.levels[-1].x, (2, self._count))
        shares = ~self.runs.inputs.is_label * rng.uniform(0.02, 0.5, (self._count, 1))
        return [runs, rng.permuted(runs, axis=0), start + shares * (end - start)]
