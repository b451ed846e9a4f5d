"""What is to be optimised, and under which constraints."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isnan
from numbers import Real
from typing import Any

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import reaching
from bayes_arcokrig.runs.labels import position
from bayes_arcokrig.runs.levels import Runs

SIGNS = {"minimize": 1, "maximize": -1}


@dataclass(frozen=True)
class Aim:
    """The least sign · y of one output, where each of some outputs lies within its ends."""

    output: int
    sign: int
    constraints: Mapping[int, Event]  # in the user's units

    @classmethod
    def read(cls, runs: Runs, goal: str, output: Any, constraints: Any) -> "Aim":
        within = _read_constraints(runs, constraints)
        others = [j for j in range(len(runs.outputs)) if j not in within]
        if output is None and len(others) == 1:
            output = others[0]
        return cls(one_output(runs, output, option("goal", goal)), SIGNS[goal], within)

    @property
    def outputs(self) -> list[int]:
        return [self.output, *self.constraints]

    def fit_for(self, fitted: FitState) -> FitState:
        """The fit, on scales that can meet the constraints."""
        fitted = reaching(fitted, {j: each.thresholds for j, each in self.constraints.items()})
        for j, each in self.constraints.items():
            own = each.on(scale := fitted.scales[j], with_ends=True)
            if own.low >= own.high:
                raise DataError(
                    f"Nothing can meet {_in_words(fitted.runs, j, each)}, as that output is "
                    f"{' and '.join(scale.remarks())}. Check the constraint's units and its side."
                )
        return fitted

    def in_words(self, runs: Runs) -> str:
        return " and ".join(_in_words(runs, j, each) for j, each in self.constraints.items())


def one_output(runs: Runs, output: Any, subject: str) -> int:
    if output is None and len(runs.outputs) > 1:
        raise ValueError(
            f"The fit has {len(runs.outputs)} outputs, and {subject} needs one. "
            f"Name it, as in {option('output', runs.outputs[0])}."
        )
    return runs.output_index(0 if output is None else output)


def _in_words(runs: Runs, j: int, constraint: Event) -> str:
    return constraint.in_words(runs.outputs[j], with_ends=True)


def _read_constraints(runs: Runs, given: Any) -> dict[int, Event]:
    name = either("constraints", "--constraint")
    example = either(f"{{{runs.outputs[-1]!r}: (None, 250)}}", f"{runs.outputs[-1]}=:250")
    if not (given is None or isinstance(given, Mapping)):
        raise ValueError(f"{name} must map outputs to (low, high), as in {example}, not {given!r}.")
    found = {}
    for key, pair in (given or {}).items():
        if (j := position(key, runs.outputs)) is None:
            is_input = key in runs.inputs.names
            hint = f" That is an input: limit it with {option('bounds')}." * is_input
            raise DataError(
                f"{name}: there is no output {key!r}.{hint} {choices(key, runs.outputs)}"
            )
        if j in found:
            raise DataError(f"{name} names {runs.outputs[j]!r} twice. Give both ends at once.")
        ends = list(pair) if hasattr(pair, "__len__") and not isinstance(pair, str) else []
        is_pair = len(ends) == 2 and all(
            v is None or (isinstance(v, Real) and not isnan(v)) for v in ends
        )
        if is_pair:
            found[j] = Event(
                -inf if ends[0] is None else ends[0], inf if ends[1] is None else ends[1]
            )
        if not is_pair or not found[j].thresholds:
            raise ValueError(
                f"{name} of {runs.outputs[j]!r} is {pair!r}. Give a low end, a high end or both, "
                f"as in {example}."
            )
        if found[j].low >= found[j].high:
            raise ValueError(
                f"{name} of {runs.outputs[j]!r} is {pair!r}, which nothing can meet. Put the low "
                "end first, and leave some room between the two."
            )
    return {j: event.beside(runs, j) for j, event in found.items()}
