"""Validation where an input has few values.

Leaving out one run then proves little, since the others still have each of its values. So a run is
predicted from a fit without any run at its value of such an input.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from bayes_arcokrig._support.advice import listed, option
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.analysis.validation.refitting import anew
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.pilot_fit import QUICK_RUNS
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.runs.gaps import DesignGaps
from bayes_arcokrig.runs.level import Level

_MOST_VALUES, _FEWER_VALUES = 12, 4  # the most that are left out in turn
# A value stays in if it has more than this share of the runs.
_MOST_LOST = 0.65


@dataclass(frozen=True)
class _InputValue:
    """A value with others on both sides. At an end, leaving it out would test extrapolation."""

    input: int
    low: float  # its runs lie between these, standardised
    high: float

    def holds(self, fitted: FitState, x: Array) -> Mask:
        inputs = fitted.runs.inputs
        z = inputs.standardise(x)[:, inputs.active.searchsorted(self.input)]
        return (self.low <= z) & (z <= self.high)


def without_their_values(
    fitted: FitState, x: Array, keep_cheap: bool
) -> tuple[dict[int, list[Conditional]], set[int]]:
    """For a fit of one emulator, leave out whole values. Return the predictions of the top level's
    inputs x that went with one, by position, and the inputs whose values those were."""
    levels, tested = fitted.emulators[0].runs.levels, set[int]()
    found: dict[int, list[Conditional]] = {}
    is_large = max(len(level.x) for level in levels) > QUICK_RUNS
    values = list(_inner_values(fitted, levels[-1]))[: _FEWER_VALUES if is_large else _MOST_VALUES]
    for value, members in tracked(_shared_out(fitted, values, x), "Leaving values out"):
        rows = [np.flatnonzero(value.holds(fitted, level.x)) for level in levels]
        rows[:-1] = [each[:0] for each in rows[:-1]] if keep_cheap else rows[:-1]
        try:
            [rest] = anew(fitted, rows, at_mode=is_large).emulators
        except DataError:  # the other runs are too few
            continue
        found |= zip(members.tolist(), by_point(rest.conditionals(x[members])), strict=True)
        tested.add(value.input)
    return found, tested


def by_point(conditionals: list[Conditional]) -> list[list[Conditional]]:
    """Each point's own conditionals, one for each level."""
    return [[each.at(k) for each in conditionals] for k in range(conditionals[0].mean.shape[1])]


def _inner_values(fitted: FitState, top: Level) -> Iterator[_InputValue]:
    """The inputs take turns, each from its middle outward."""
    inputs = fitted.runs.inputs
    gaps, z, by_input = DesignGaps.of(top, inputs), inputs.standardise(top.x), []
    for i, few in gaps.few.items() if fitted.allows_for_gaps else ():
        own, count = z[:, inputs.active.searchsorted(i)], len(few.values)
        inner = sorted(range(1, count - 1), key=lambda k: abs(2 * k + 1 - count))
        groups = [own[few.of_run == k] for k in inner if np.mean(few.of_run == k) <= _MOST_LOST]
        by_input.append([_InputValue(i, group.min(), group.max()) for group in groups])
    return (value for turn in zip_longest(*by_input) for value in turn if value)


def _shared_out(
    fitted: FitState, values: list[_InputValue], x: Array
) -> list[tuple[_InputValue, Index]]:
    """Each point goes with that of its values which has been given the fewest."""
    holds, members = [value.holds(fitted, x) for value in values], [list[int]() for _ in values]
    for i in range(len(x)):
        if own := [each for each, mask in zip(members, holds, strict=True) if mask[i]]:
            min(own, key=len).append(i)
    return [(value, np.array(own)) for value, own in zip(values, members, strict=True) if own]


@dataclass(frozen=True)
class ValidationScope:
    """What left-out runs speak for, in a design that has gaps."""

    by_value: tuple[str, ...] = ()  # the inputs of which whole values were left out
    unseen: tuple[str, ...] = ()  # the other inputs that have few values
    confounded: tuple[str, ...] = ()  # those that keep to a pattern

    @classmethod
    def of(cls, fitted: FitState, tested: set[int]) -> "ValidationScope":
        inputs = fitted.runs.inputs
        gaps, names = DesignGaps.of(fitted.runs.levels[-1], inputs), inputs.names
        confounded = {i for each in gaps.patterns for i in each.inputs}
        groups = (tested, gaps.few.keys() - tested, confounded)
        return cls(*(tuple(repr(names[i]) for i in sorted(group)) for group in groups))

    @property
    def has_blind_spots(self) -> bool:
        return bool(self.unseen or self.confounded)

    def sentences(self) -> Iterator[str]:
        if self.by_value:
            yield (
                f"Whole values of {listed(self.by_value, 'inputs')} are left out, since the other "
                "runs at a value would give a single run away. That is harder than predicting "
                "between the values, so the errors are on the high side. If an input can take no "
                f"other values, list it in {option('categorical')}."
            )
        if self.unseen:
            yield (
                f"Left-out runs do not test predictions between the few values of "
                f"{listed(self.unseen, 'inputs')}, where the errors may be far larger."
            )
        if self.confounded:
            what = "combinations" if len(self.confounded) > 1 else "values"
            yield (
                f"Left-out runs do not test other {what} of "
                f"{listed(self.confounded, 'inputs')}, where the errors may be far larger."
            )
