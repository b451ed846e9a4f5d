"""What a study is to find out: the arguments of `suggest`, and the answer that a fit gives."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import GOALS
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.analysis.design.aims import SIGNS
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.marginals import of_a_number
from bayes_arcokrig.analysis.monte_carlo import SURVEY_POINTS
from bayes_arcokrig.analysis.outputs import NAMED_FUNCTIONS, OutputFunction
from bayes_arcokrig.errors import DataError, choices, noting
from bayes_arcokrig.predictive.estimate import Estimate
from bayes_arcokrig.result import Fit, fitted_of
from bayes_arcokrig.study.space import Space

_OWN = {"self", "n", "cost", "goal", "bounds", "candidates", "seed", "inputs", "pending"}
_OWNERS = {"above": "threshold", "below": "threshold", "constraints": "best", "scatter": "best"}
# An answer is sharp when its interval is this narrow: beside the outputs' spread for the emulator,
# beside the lead over a good design for an optimum, and beside itself for a probability.
_SURE = 0.99  # a posterior probability
_SHARP = {"variance": 1e-4, "best": 2e-3, "threshold": 0.05}


class Question:
    def __init__(self, goal: Any, aims: Mapping[str, Any], space: Space) -> None:
        known = [name for name in inspect.signature(Fit.suggest).parameters if name not in _OWN]
        for name in aims.keys() - set(known):
            raise TypeError(f"study() has no option {name!r}. {choices(name, known)}")
        for each in goal.values() if isinstance(goal, Mapping) else [goal]:
            if each not in (words := [*SIGNS] if isinstance(goal, Mapping) else GOALS):
                raise ValueError(f"Unknown goal {each!r}. {choices(each, words)}")
        aims = {name: value for name, value in aims.items() if value is not None}
        if isinstance(goal, Mapping) and len(goal) == 1:
            [(aims["output"], goal)] = goal.items()
        self._goal, self._aims, self._space = goal, aims, space
        self._kind = goal if goal in ("variance", "threshold") else "best"
        for name in aims:
            if _OWNERS.get(name, self._kind) != self._kind:
                raise ValueError(f"{name} has no effect with the goal {goal!r}. Change one.")
        if self._kind == "threshold":
            Event.read(aims.get("above"), aims.get("below"))
        scatter = {k: of_a_number(v, k).words for k, v in aims.get("scatter", {}).items()}
        self.words = re.sub(
            r" at 0x\w+", "", repr((goal, sorted({**aims, "scatter": scatter}.items())))
        )

    def check_outputs(self, names: Sequence[str]) -> None:
        """Find a wrong name at the first result, long before the first fit would."""
        constrained, aims = self._aims.get("constraints", ()), self._keys(names)
        for name in [*aims, *constrained]:
            if isinstance(name, str) and name not in [*names, *NAMED_FUNCTIONS]:
                raise DataError(f"There is no output {name!r}. {choices(name, names)}")
        if self._kind != "variance" and len(aims) > 1 and not isinstance(self._goal, Mapping):
            raise DataError(f"The goal needs one output. Name it, as in output = {aims[0]!r}.")

    def hinges_on_noise(self, fit: Fit) -> bool:
        """Whether the best design is sought among runs that clearly scatter. Only a repeat can tell
        if the luckiest is a rough code's true value, or noise."""
        tops = [each.top for each in fitted_of(fit).emulators if not each.top.model.options.noisy]
        shares = [(top.variables()["nugget"] > 0).mean() for top in tops]
        return self._kind == "best" and any(share > _SURE for share in shares)

    def _keys(self, names: Sequence[str]) -> list[Any]:
        """The outputs, or functions of them, that the goal is about."""
        if isinstance(self._goal, Mapping):
            return list(self._goal)
        free = [name for name in names if name not in self._aims.get("constraints", ())]
        return [self._aims["output"]] if "output" in self._aims else free or list(names)

    def ask(self, method: Any, **options: Any) -> pd.DataFrame:
        """Call a fit's `suggest`, `optimum` or `pareto` with what it takes of the question."""
        space, labels = self._space, self._labels(method.__self__)
        found: dict[str, Any] = {"bounds": space.bounds | labels, "keep_ties": False}
        if space.random and self._kind == "threshold":
            found["inputs"] = space.entries | labels | space.random
        elif space.random and self._kind == "best":
            found["inputs"] = space.random
            found["bounds"] = {k: v for k, v in found["bounds"].items() if k not in space.random}
        if space.has_gaps:
            found["candidates"] = space.survey_of(labels)
        found |= self._aims | {"goal": self._goal, "integer": space.whole}
        known = inspect.signature(method).parameters
        return method(**{k: v for k, v in found.items() if k in known}, **options)

    def _labels(self, fit: Fit) -> dict[str, list[Any]]:
        """Those of each input with which some run has finished."""
        inputs = fitted_of(fit).runs.inputs
        known = {inputs.names[i]: own[: inputs.count(i)] for i, own in inputs.labels.items()}
        return {k: [v for v in own if v in known[k]] for k, own in self._space.labels.items()}

    def answer(self, fit: Fit, has_failures: bool) -> dict[str, Any]:
        """As the ledger holds it. It is sharp if its `doubt` is within its `tolerance`."""
        x = self._space.survey_of(self._labels(fit))[:SURVEY_POINTS]
        found = accuracy = self._accuracy(fit, x)
        try:
            if self._kind == "threshold":
                found = self._probability(fit)
            elif self._kind == "best":
                found = self._front(fit) if isinstance(self._goal, Mapping) else self._best(fit, x)
        except DataError as error:  # as when nothing meets the constraints yet
            return {"text": str(error)}
        # No run would make an exact emulator sharper, but one may move the edge of the failures.
        if accuracy["doubt"] <= accuracy["tolerance"] and not has_failures:
            found["tolerance"] = max(found["tolerance"], found["doubt"])
        return found

    @noting([])  # of its own points, which the user never sees
    def _accuracy(self, fit: Fit, x: pd.DataFrame) -> dict[str, Any]:
        runs = fitted_of(fit).runs.whole
        prediction = fit.predict(x[: max(len(x) // len(runs.outputs), 32)], noise=False)
        lower, upper = np.nan_to_num(prediction.interval())
        squares = np.mean((upper - lower) ** 2, axis=0) / 4
        variances = np.ma.masked_invalid(prediction.mean).var(axis=0)
        if runs.is_curve:
            squares, variances = squares.sum(), variances.sum()
        # An output that has never varied is not known to be constant.
        share = float(np.ma.filled(np.ma.sqrt(np.ma.divide(squares, variances)).max(), 1))
        return {
            "quantity": "half-width of the intervals, over the spread",
            "text": f"Typical 95% intervals are ±{100 * share:.3g}% of the output's spread",
        } | {"value": share, "doubt": share, "tolerance": _SHARP["variance"]}

    def _probability(self, fit: Fit) -> dict[str, Any]:
        [key] = self._keys(fitted_of(fit).runs.outputs)
        ends = self._aims.get("above"), self._aims.get("below")
        random = fit.propagate(self._space.entries, output=key, seed=0)
        quantity = f"P({Event.read(*ends).in_words(_name(fit, key))})"
        found = _in_words(quantity, random.probability(*ends))
        return found | {"tolerance": _SHARP["threshold"] * min(found["value"], 1 - found["value"])}

    def _front(self, fit: Fit) -> dict[str, Any]:
        front, spans, shares = self.ask(fit.pareto), [], []
        for name in (_name(fit, key) for key in self._goal):
            mean, lower, upper = _columns(front, name)
            spans.append(f"{name} from {mean.min():.4g} to {mean.max():.4g}")
            shares.append(np.mean(upper - lower) / (upper.max() - lower.min() or 1))
        return {
            "quantity": "width of the front's intervals, over its span",
            "text": f"The front has {', and '.join(spans)}",
        } | {"value": max(shares), "doubt": max(shares), "tolerance": 0.0}

    def _best(self, fit: Fit, x: pd.DataFrame) -> dict[str, Any]:
        best, runs = self.ask(fit.optimum), fitted_of(fit).runs
        name = _name(fit, self._keys(runs.outputs)[0])
        mean, lower, upper = _columns(best, name)[:, 0]
        estimate = Estimate(np.array(mean), np.repeat([lower, upper], 2))
        found = _in_words(f"{name} of the best design", estimate)
        chosen = [key for key in self._space.entries if key not in self._space.random]
        design = next(best.itertuples(index=False))[: len(chosen)]
        found["text"] += ", at " + ", ".join(map("{} = {}".format, chosen, design))
        *_, (level, (x_top, *_)) = fit.runs.items()
        if design not in x_top[chosen].itertuples(index=False):
            found["text"] += f", where level {level!r} has not been run"
        within = {_name(fit, k): v for k, v in self._aims.get("constraints", {}).items()}
        is_nominal = not (self._space.random or "scatter" in self._aims or runs.is_curve)
        if is_nominal and {name, *within} <= set(runs.outputs):
            j, sign = runs.outputs.index(name), SIGNS[self._goal]
            with noting([]):
                typical = fit.predict(x).mean.reshape(len(x), -1)[:, j]
            found["tolerance"] = _SHARP["best"] * np.quantile(np.abs(typical - mean), 0.25)
        if found["doubt"] < found["tolerance"]:  # no other design may have a fair chance to win
            with noting([]):
                paths = np.atleast_3d(fit.paths(100, seed=0)(x))
            leads = sign * (mean - paths[..., j])
            for key, (low, high) in within.items():
                y = paths[..., runs.outputs.index(key)]
                leads[y.clip(low, high) != y] = 0
            found["doubt"] = max(found["doubt"], np.quantile(leads.max(axis=1), 0.975))
        return found


def _name(fit: Fit, key: Any) -> str:
    runs, function = fitted_of(fit).runs, OutputFunction.read(fitted_of(fit), key)
    return function.names[0] if function else runs.outputs[runs.output_index(key)]


def _columns(designs: pd.DataFrame, name: str) -> Array:
    """The mean, and the ends of its interval, (3, designs)."""
    prefix = f"{name}_" if f"{name}_upper" in designs else ""
    return np.array([designs[prefix + each] for each in ("mean", "lower", "upper")])


def _in_words(quantity: str, estimate: Estimate) -> dict[str, Any]:
    lower, upper = estimate.interval()
    numbers = {"value": estimate.value, "lower": lower, "upper": upper, "doubt": upper - lower}
    return {"quantity": quantity, "text": f"{quantity}: {estimate!r}", "tolerance": 0.0} | numbers
