"""The event that an output lies above or below some thresholds."""

from dataclasses import dataclass, replace
from math import inf, isfinite
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.runs.arrays import LARGEST
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale


@dataclass(frozen=True)
class Event:
    """low < y < high, or else its opposite."""

    low: float = -inf
    high: float = inf
    is_opposite: bool = False
    period: float | None = None  # of a sector of an angle, which counts on every turn

    @classmethod
    def read(cls, above: Any, below: Any) -> "Event":
        if above is None and below is None:
            raise ValueError(
                f"Give the threshold, as in {option('above', 250)} or {option('below', 0)}."
            )
        for name, value in {"above": above, "below": below}.items():
            if not (value is None or (isinstance(value, Real) and isfinite(value))):
                raise ValueError(f"{option(name)} must be a finite number, but is {value!r}.")
        event = cls(-inf if above is None else float(above), inf if below is None else float(below))
        if event.low >= event.high:
            raise ValueError(
                f"No value is both above {above:g} and below {below:g}. Together the two ask for "
                "the values between them. For those outside, ask for each side, and add."
            )
        return event

    @property
    def thresholds(self) -> list[float]:
        return [each for each in (self.low, self.high) if isfinite(each)]

    @property
    def is_decided(self) -> bool:
        """Whether it holds for all values or for none."""
        return not self.thresholds or self.low >= self.high

    def opposite(self) -> "Event":
        return replace(self, is_opposite=not self.is_opposite)

    def beside(self, runs: Runs, j: int) -> "Event":
        """For an angle, the same thresholds on the turn where its runs are."""
        move = float(runs.moves_to_runs(j, float(np.mean(self.thresholds or 0))))
        circle = runs.angles.get(runs.outputs[j]) if len(self.thresholds) == 2 else None
        return Event(self.low + move, self.high + move, self.is_opposite, circle and circle.period)

    def on(self, scale: Scale, *, with_ends: bool = False) -> "Event":
        """The same event of the values on a scale. `with_ends` takes in the thresholds too."""
        low = scale.split_at(np.array(self.low), closed=not with_ends)
        high = scale.split_at(np.array(self.high), closed=with_ends)
        own = [float(z) if isfinite(y) else y for z, y in [(low, self.low), (high, self.high)]]
        return replace(self, low=own[0], high=own[1])

    def margin(self, y: Array) -> Array:
        """How far inside the event some values lie, which is negative outside it."""
        if self.period:
            y = y - self.period * np.rint((y - (self.low + self.high) / 2) / self.period)
        within = np.minimum(y - self.low, self.high - y)
        return -within if self.is_opposite else within

    def standard_margin(self, mean: Array, sd: Array) -> Array:
        return _in_sd(self.margin(mean), sd)

    def log_chance(self, mean: Array, sd: Array) -> Array:
        """The log probability that a normal value lies between the thresholds. It is finite."""
        margins = _in_sd(mean - self.low, sd), _in_sd(self.high - mean, sd)
        near, far = log_ndtr(np.minimum(*margins)), log_ndtr(-np.maximum(*margins))
        return near + np.log(np.maximum(-np.expm1(np.minimum(far - near, 0)), np.finfo(float).tiny))

    def in_words(self, output: str, *, with_ends: bool = False) -> str:
        less, more = "≤≥" if with_ends else "<>"
        if isfinite(self.low) and isfinite(self.high):
            return f"{self.low:.10g} {less} {output} {less} {self.high:.10g}"
        side, value = (more, self.low) if isfinite(self.low) else (less, self.high)
        return f"{output} {side} {value:.10g}"


def _in_sd(margin: Array, sd: Array) -> Array:
    with np.errstate(over="ignore"):
        return (margin / np.maximum(sd, np.finfo(float).tiny)).clip(-LARGEST, LARGEST)
