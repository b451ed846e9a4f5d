"""How far an export is from `predict`, and the points at which that is found."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, SOLVER_ERROR, Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly, fixed_probes
from bayes_arcokrig.runs.arrays import span
from bayes_arcokrig.runs.levels import Runs

SHARE, MEAN_ERROR, WIDTH_FACTOR = 0.99, 0.05, 1.25  # what an export aims for
# In the box, for each of the choice of draws, its trial, and the final measure.
_POINTS_PER_INPUT, _MOST_POINTS = 512, 1024
_ASIDE = 0.4  # an error beyond the box or among the runs counts this much in the choice


@dataclass(frozen=True)
class Fidelity:
    """An export's distance from `predict`, which 99% of points in the runs' box stay within. With
    several outputs, it is that of the worst."""

    mean_error: float  # over the width of the interval
    width_factor: float  # by which the interval is wider or narrower
    end_error: float  # of either end, over the width of the interval

    @property
    def excess(self) -> float:
        """Over what an export aims for, so that it should be at most one."""
        return max(self.mean_error / MEAN_ERROR, np.log(self.width_factor) / np.log(WIDTH_FACTOR))

    def __str__(self) -> str:
        return (
            f"At {SHARE:.0%} of points in the runs' box, its mean is within {self.mean_error:.1%} "
            f"of the interval's width of predict's,\neach end is within {self.end_error:.1%}, and "
            f"the width is within a factor of {self.width_factor:.2f}."
        )


def measured(found: Array, wanted: Array, share: float = SHARE) -> Fidelity:
    """From the means and the two ends, each (3, m, p). What rounding takes is not counted."""
    rounding = SOLVER_ERROR * span(wanted[0]) + ARITHMETIC_ERROR * np.abs(wanted[0]).max(axis=0)
    own, width = (
        each[2] - each[1] + 20 * rounding + np.finfo(float).tiny for each in (found, wanted)
    )
    errors = np.abs(found - wanted) / width
    each = errors[0], np.maximum(own / width, width / own), errors[1:].max(axis=0)
    return Fidelity(*np.quantile(each, share, axis=1).max(axis=1).tolist())


@dataclass(frozen=True, eq=False)
class Probes:
    """Three separate sets of points, which are the same at every export."""

    runs: Runs

    @cached_property
    def _in_box(self) -> list[Array]:
        """Of an input that is modelled by its logarithm, half are even in that."""
        inputs = self.runs.inputs
        unit = fixed_probes(d := len(inputs.active), 3 * min(d * _POINTS_PER_INPUT, _MOST_POINTS))
        x, logged = inputs.from_unit(unit), list(inputs.logged)
        low, high = inputs.bounds[logged].T
        evenly_spread = low + (high - low) * unit[:, inputs.active.searchsorted(logged)]
        is_even = np.random.default_rng(0).random((len(x), 1)) < 0.5
        x[:, logged] = np.where(is_even, evenly_spread, x[:, logged])
        return np.split(x, 3)

    @cached_property
    def for_choice(self) -> tuple[Array, Array]:
        """With more points, up to a span beyond the box and near the runs, and how much each
        counts. Where the runs follow a pattern, users ask along it, and the box would miss that."""
        inputs, box = self.runs.inputs, self._in_box[0]
        count = len(box) // 8
        rng, beyond = np.random.default_rng(0), inputs.with_logs(box[:count]).copy()
        if len(inputs.numeric):
            place = np.arange(count), np.resize(inputs.numeric, count)
            low, high = inputs.with_logs(inputs.bounds.T)[:, place[1]]
            step = (high - low) * rng.uniform(-1, 1, count)
            beyond[place] = np.where(step > 0, high, low) + step
        top = self.runs.levels[-1].x
        near, other = top[evenly(count, len(top))], rng.choice(top, count)
        near = near + ~inputs.is_label * rng.uniform(0.02, 0.5, (count, 1)) * (other - near)
        x = np.vstack([box, inputs.without_logs(beyond), near])
        return x, np.where(np.arange(len(x)) < len(box), 1, _ASIDE)

    @property
    def for_trial(self) -> Array:
        return self._in_box[1]

    @property
    def for_measure(self) -> Array:
        return self._in_box[2]
