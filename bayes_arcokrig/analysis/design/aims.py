"""What is to be optimised, over which scatter, and under which constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf, isnan
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.design.scatter import Scatter
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.errors import DataError, choices
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import reaching
from bayes_arcokrig.runs.labels import position
from bayes_arcokrig.runs.levels import Runs

SIGNS = {"minimize": 1, "maximize": -1}
_MOST_AIMS, _MOST_CONFIDENT = 4, 0.999999

Quantity = int | OutputFunction  # an output, or a function of them all


@dataclass(frozen=True)
class AimRequest:
    """The arguments of `Fit.optimum`, `Fit.pareto` and `Fit.suggest` that say what is sought."""

    goal: Any
    output: Any
    constraints: Any
    scatter: Any
    inputs: Any
    confidence: Any

    @property
    def seeks_optimum(self) -> bool:
        return isinstance(self.goal, Mapping) or (isinstance(self.goal, str) and self.goal in SIGNS)


@dataclass(frozen=True, eq=False)
class Aim:
    """The least sign · mean of one quantity or more, where some others lie within their ends."""

    quantities: list[Quantity]  # one for each sign, and then one for each event
    signs: Array
    events: list[Event]  # in the user's units
    scatter: Scatter
    confidence: float

    @classmethod
    def read(cls, fitted: FitState, asked: AimRequest) -> "Aim":
        if not (isinstance(asked.confidence, Real) and 0 < float(asked.confidence) < 1):
            raise ValueError(
                f"{option('confidence')} must lie strictly between 0 and 1, as in 0.95, but is "
                f"{asked.confidence!r}."
            )
        runs, keys = fitted.runs, _Keys(fitted)
        within = _read_constraints(keys, asked.constraints)
        aims = _read_goal(
            keys, asked, [j for j in range(len(runs.whole.outputs)) if j not in within]
        )
        signs, scatter = np.array([*aims.values()]), Scatter.read(runs, asked.scatter, asked.inputs)
        if scatter.dimension and float(asked.confidence) > _MOST_CONFIDENT:
            raise ValueError(
                f"Under scatter, {option('confidence')} can be at most {_MOST_CONFIDENT}. Check a "
                "rarer failure of the design that this gives with propagate."
            )
        return cls([*aims, *within], signs, [*within.values()], scatter, float(asked.confidence))

    @property
    def constraints(self) -> dict[Quantity, Event]:
        return dict(zip(self.quantities[len(self.signs) :], self.events, strict=True))

    def outputs(self, runs: Runs) -> list[int]:
        """Those that it depends on."""
        plain = [j for j in self.quantities if isinstance(j, int)]
        return plain if plain == self.quantities else list(range(len(runs.outputs)))

    def fit_for(self, fitted: FitState) -> FitState:
        """The fit, on scales that can meet the constraints."""
        plain = {j: event for j, event in self.constraints.items() if isinstance(j, int)}
        fitted = reaching(fitted, {j: each.thresholds for j, each in plain.items()})
        for j, each in plain.items():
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
            f"The fit has {len(runs.whole.outputs)} outputs, and {subject} needs one. "
            f"Name it, as in {option('output', runs.outputs[0])}."
        )
    return runs.output_index(0 if output is None else output)


def name_of(runs: Runs, quantity: Quantity) -> str:
    return runs.outputs[quantity] if isinstance(quantity, int) else quantity.names[0]


def _in_words(runs: Runs, quantity: Quantity, constraint: Event) -> str:
    return constraint.in_words(name_of(runs, quantity), with_ends=True)


@dataclass(frozen=True)
class _Keys:
    """Reads the keys of a goal and of constraints. Each function gets a name of its own."""

    fitted: FitState
    functions: dict[Any, OutputFunction] = field(default_factory=dict)

    def function(self, key: Any) -> OutputFunction | None:
        if not (callable(key) or isinstance(key, str | Integral)):
            return None
        if key not in self.functions and (found := OutputFunction.read(self.fitted, key)):
            named = {each.names[0]: each for each in self.functions.values()}
            while found.positions is None and found.names[0] in {*self.fitted.runs.outputs, *named}:
                found = replace(found, names=(f"{found.names[0]}'",))
            self.functions[key] = named.get(found.names[0], found)  # a position may have two keys
        return self.functions.get(key)

    def quantity(self, key: Any, place: str) -> Quantity:
        runs = self.fitted.runs
        if (found := self.function(key) or position(key, runs.outputs)) is None:
            is_input = key in runs.inputs.names
            hint = f" That is an input: limit it with {option('bounds')}." * is_input
            raise DataError(
                f"{place}: there is no output {key!r}.{hint} {choices(key, runs.outputs)}"
            )
        return found


def _read_goal(keys: _Keys, asked: AimRequest, unconstrained: list[int]) -> dict[Quantity, int]:
    """Each aim's sign."""
    runs, goal, output = keys.fitted.runs, asked.goal, asked.output
    if not asked.seeks_optimum:
        raise ValueError(f"Unknown goal {goal!r}. {choices(goal, SIGNS)}")
    if not isinstance(goal, Mapping):
        if output is None and len(unconstrained) == 1:
            output = unconstrained[0]
        quantity = keys.function(output) or one_output(runs, output, option("goal", goal))
        return {quantity: SIGNS[goal]}
    if output is not None:
        raise ValueError(f"The goal names its outputs, so leave out {option('output')}.")
    if not 1 <= len(goal) <= _MOST_AIMS:
        raise ValueError(
            f"The goal has {len(goal)} aims, and may have 1 to {_MOST_AIMS}. With more, nearly "
            "every design is on the front: make some of them constraints."
        )
    found: dict[Quantity, int] = {}
    for key, sense in goal.items():
        if (quantity := keys.quantity(key, "The goal")) in found:
            raise DataError(f"The goal names {name_of(runs, quantity)!r} twice. Give it once.")
        if not isinstance(sense, str) or sense not in SIGNS:
            raise ValueError(f"The goal for {key!r} is {sense!r}. {choices(sense, SIGNS)}")
        found[quantity] = SIGNS[sense]
    return found


def _read_constraints(keys: _Keys, given: Any) -> dict[Quantity, Event]:
    runs, name = keys.fitted.runs, either("constraints", "--constraint")
    example = either(f"{{{runs.outputs[-1]!r}: (None, 250)}}", f"{runs.outputs[-1]}=:250")
    if not (given is None or isinstance(given, Mapping)):
        raise ValueError(f"{name} must map outputs to (low, high), as in {example}, not {given!r}.")
    found = {}
    for key, pair in (given or {}).items():
        if (j := keys.quantity(key, name)) in found:
            raise DataError(f"{name} names {name_of(runs, j)!r} twice. Give both ends at once.")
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
                f"{name} of {name_of(runs, j)!r} is {pair!r}. Give a low end, a high end or both, "
                f"as in {example}."
            )
        if found[j].low >= found[j].high:
            raise ValueError(
                f"{name} of {name_of(runs, j)!r} is {pair!r}, which nothing can meet. Put the low "
                "end first, and leave some room between the two."
            )
    return {j: v.beside(runs, j) if isinstance(j, int) else v for j, v in found.items()}
