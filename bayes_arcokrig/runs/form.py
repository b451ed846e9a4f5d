"""The form in which a model sees the runs, and what the user's options say of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf, isnan
from numbers import Real
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import TRANSFORMS, option
from bayes_arcokrig._support.arrays import Index
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.runs.labels import as_list, position
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import NO_LIMITS, Limits, Scale
from bayes_arcokrig.runs.transforms import check_scale, named_scale


@dataclass(frozen=True)
class ModelForm:
    """How the runs are transformed, thinned and grouped before any covariance sees them."""

    scales: Mapping[str, Scale]  # by output
    logged: tuple[int, ...] = ()  # the inputs that are modelled by their logarithms
    # By level, the inputs that it holds fixed, and is taken not to depend on.
    lacks: Mapping[int, tuple[int, ...]] = field(default_factory=dict)
    # By level, the rows of its source that others so crowd that the model leaves them out.
    spare: Mapping[int, Index] = field(default_factory=dict)
    # And those that lie apart from a crowd that is kept, where the solver does not see every run.
    leading: Mapping[int, Index] = field(default_factory=dict)
    # The outputs that share their ranges, if they can. With no groups, all of them do.
    groups: tuple[tuple[str, ...], ...] = ()
    # By level, the name of a coupling that is known before any fit. A saved fit's choices have it.
    couplings: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def named(cls, runs: Runs, transform: Any, limits: Any, log_inputs: Any) -> "ModelForm":
        """What the options ask for, with nothing done where they leave a choice."""
        names, scales = transforms_of(runs, transform), {}
        ends = limits_of(runs, limits)
        of_all = max(np.nanmax(level.y) for level in runs.whole.levels)
        for j, output in enumerate(runs.outputs):
            y, own = runs.values_of(j), NO_LIMITS if output in runs.angles else ends[j]
            scales[output] = named_scale(names[j], y, own, of_all if runs.is_curve else y.max())
            check_scale(runs, j, scales[output])
        logged = () if leaves_logs_open(log_inputs) else _logged(runs, log_inputs)
        return cls(scales, logged, groups=runs.curve_and_landmarks if runs.landmarks else ())

    def groups_of(self, runs: Runs) -> list[list[int]]:
        """The positions of each group's outputs, among any that the runs have."""
        places = {name: j for j, name in enumerate(runs.outputs)}
        groups = ([places[y] for y in each if y in places] for each in self.groups or [places])
        return [each for each in groups if each]

    def of_inputs(self, runs: Runs) -> Runs:
        """The runs with the logged inputs marked, those that each level lacks, and the levels that
        have a scale of their own."""
        levels = (replace(v, lacks=self.lacks.get(t, ())) for t, v in enumerate(runs.levels))
        inputs = replace(runs.inputs, logged=self.logged)
        unlike = {
            y: [runs.levels[t].name for t in scale.unlike_levels]
            for y, scale in self.scales.items()
        }
        return replace(runs, inputs=inputs, levels=tuple(levels), unlike=unlike)

    def of_levels(self, runs: Runs) -> Runs:
        """The runs with the spare ones set aside, and the leading ones marked."""
        levels = list(runs.levels)
        for t, numbers in self.spare.items():
            levels[t] = levels[t].setting_aside(numbers)
        for t, numbers in self.leading.items():
            levels[t] = replace(levels[t], leading=tuple(numbers.tolist()))
        return replace(runs, levels=tuple(levels))


def transforms_of(runs: Runs, transform: Any) -> list[str]:
    """Each output's, which may be "auto"."""
    names = _by_output(runs, transform, "transform", "auto")
    for name in names:
        if not isinstance(name, str) or name not in TRANSFORMS:
            by_output = " For one for each output, give a mapping." * isinstance(name, tuple)
            raise ValueError(f"Unknown transform {name!r}. {choices(name, TRANSFORMS)}{by_output}")
    return names


def limits_of(runs: Runs, limits: Any) -> list[Limits]:
    return [_pair(each) for each in _by_output(runs, limits, "limits", None)]


def leaves_logs_open(log_inputs: Any) -> bool:
    return isinstance(log_inputs, str) and log_inputs == "auto"


def _by_output(runs: Runs, given: Any, name: str, otherwise: Any) -> list[Any]:
    if not isinstance(given, Mapping):
        return [otherwise if each in runs.landmarks else given for each in runs.outputs]
    values, names = {}, runs.whole.outputs
    for key, value in given.items():
        if (output := names[_position(key, names, name, "output")]) in values:
            raise ValueError(f"{option(name)} names {output!r} twice. Give it once.")
        values[output] = value
    return [values.get(output, otherwise) for output in runs.outputs]


def _position(key: Any, names: tuple[str, ...], place: str, noun: str) -> int:
    if not isinstance(key, bool) and (found := position(key, names)) is not None:
        return found
    if str(key) not in names:
        raise ValueError(f"{option(place)}: there is no {noun} {key!r}. {choices(key, names)}")
    return names.index(str(key))


def _pair(given: Any) -> Limits:
    if given is None:
        return NO_LIMITS
    ends = list(given) if np.iterable(given) else []
    if len(ends) != 2 or not all(
        end is None or (isinstance(end, Real) and not isnan(end)) for end in ends
    ):
        raise ValueError(
            f"limits must be (low, high), with None for an open end, or a mapping from outputs to "
            f"such pairs, not {given!r}."
        )
    low, high = (-inf if ends[0] is None else ends[0]), (inf if ends[1] is None else ends[1])
    if not low < high:
        raise ValueError(f"{option('limits')} are {low:g} to {high:g}. Put the low end first.")
    return float(low), float(high)


def _logged(runs: Runs, given: Any) -> tuple[int, ...]:
    inputs = runs.inputs
    if given is None or given is False:
        return ()
    positions = sorted({_position(k, inputs.names, "log_inputs", "input") for k in as_list(given)})
    for i in positions:
        name, way_out = inputs.names[i], f"Leave it out of {option('log_inputs')}"
        if i in inputs.labels:
            raise DataError(f"The input {name!r} holds labels, which have no logarithm. {way_out}.")
        for level in runs.levels:
            for row in np.flatnonzero(level.given_x[:, i] <= 0).tolist():
                raise DataError(
                    f"{level.label}: {name!r} is {level.given_x[row, i]:g} in "
                    f"{level.name_rows([row])}, which has no logarithm. {way_out}, or add a "
                    "constant to that input."
                )
    return tuple(positions)
