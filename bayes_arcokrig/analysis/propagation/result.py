"""What `Fit.propagate` returns."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._advice import either, listed, option
from bayes_arcokrig._seeds import as_seed
from bayes_arcokrig._threads import one_thread
from bayes_arcokrig._types import Array
from bayes_arcokrig.analysis.estimate import Estimate, Probability
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.propagation.one_output import Answer, Chance, OneOutput
from bayes_arcokrig.analysis.random_inputs import Table, read_inputs, warn_if_beyond, where_beyond
from bayes_arcokrig.errors import noting, warn
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.fitting.variants import reaching

_QUANTILES = (0.05, 0.5, 0.95)  # of a summary
_RESTS = 0.5  # a probability rests on extrapolation if this share of it is beyond the runs
_NOISY = 0.1  # a noise is worth a warning from this share of the response's sd


class Propagation:
    """The top level's distribution under random inputs, from `Fit.propagate`.

    Each answer is an `Estimate`, computed when it is asked for. Its interval holds what the runs
    leave unknown, and the Monte Carlo error. With several outputs, its last axis is theirs.

    Examples
    --------
    >>> import numpy as np, bayes_arcokrig as bac
    >>> from scipy import stats
    >>> x = np.linspace(-5, 5, 15)
    >>> result = bac.fit([(x, x + np.sin(x / 2))], seed=0).propagate({0: stats.norm()}, seed=0)
    >>> print(f"{result.probability(above=4 + np.sin(2)).value:.1e}")
    3.2e-05
    """

    def __init__(self, fitted: Fitted, inputs: Any, output: Any, seed: Any) -> None:
        runs, self._fitted, self.seed = fitted.runs, fitted, as_seed(seed)
        self._outputs = (
            [*range(len(runs.outputs))] if output is None else [runs.output_index(output)]
        )
        self._is_vector = runs.vector and output is None
        self._inputs = read_inputs(runs, inputs)
        self._parts: dict[tuple[int, bool], tuple[OneOutput, list[str]]] = {}
        self._chances: dict[tuple[int, Event], tuple[Chance, list[str]]] = {}
        self._notes: list[str] = []
        with noting(self._notes), one_thread():
            warn_if_beyond(runs, self._inputs)
            self._warn_of_what_is_left_out()
        for note in self._notes:
            warn(note)

    @property
    def mean(self) -> Estimate:
        """The output's mean."""
        return self._estimate(np.zeros(()), lambda part, _: part.mean)

    @property
    def std(self) -> Estimate:
        """Its standard deviation."""
        return self._estimate(np.zeros(()), lambda part, _: part.std)

    def quantile(self, q: Any) -> Estimate:
        """The value that it stays below with probability `q`. A sequence adds a leading axis."""
        levels, least = np.asarray(q, dtype=float), self._part(self._outputs[0]).least_tail
        if not (levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q must lie strictly between 0 and 1, as in 0.99, but is {q!r}.")
        if np.minimum(levels, 1 - levels).min() < least * (1 - 1e-6):
            more = " Give more samples." if isinstance(self._inputs, Table) else ""
            raise ValueError(f"q is {q!r}, but no tail under {least:.2g} can be resolved.{more}")
        return self._estimate(levels, OneOutput.quantile)

    def probability(self, above: Any = None, below: Any = None) -> Estimate:
        """The probability that it lies `above` one threshold, `below` one, or between the two.

        Thresholds may be arrays. With several outputs their last axis is the outputs'. A
        probability that is too small to resolve prints as, say, "under 1e-8", and that is then the
        upper end of its interval.
        """
        events = self._events(above, below)
        chances = [self._chance(j, event) for j, event in events.ravel()]
        value, draws = (np.array(each) for each in zip(*(v.answer for v in chances), strict=True))
        shape, resolution = events.shape, np.array([each.resolution for each in chances])
        return Probability(
            value.reshape(shape), draws.reshape(*shape, -1), resolution.reshape(shape)
        )

    def summary(self, *, above: Any = None, below: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """The mean, `std`, three quantiles and any probability, with their intervals.

        The columns are `value`, `lower` and `upper`, and `text`, which says all three in words.
        """
        names, rows = [self._fitted.runs.outputs[j] for j in self._outputs], {}
        estimates = {"mean": self.mean, "std": self.std}
        estimates |= {f"{q:.0%} quantile": self.quantile(q) for q in _QUANTILES}
        titles = [[title] * len(names) for title in estimates]
        if above is not None or below is not None:
            if (events := self._events(above, below)).size != len(names):
                raise ValueError(
                    "A summary takes one threshold for each output. Use probability()."
                )
            titles.append(
                [f"P({e.in_words(n)})" for n, (_, e) in zip(names, events.ravel(), strict=True)]
            )
            estimates["probability"] = self.probability(above, below)
        for k, name in enumerate(names):
            for title, each in zip(titles, estimates.values(), strict=True):
                cells = each.value, *each.interval(prob), each.in_words(prob)
                rows[name, title[k]] = [np.ravel(cell)[k] for cell in cells]
        index = pd.MultiIndex.from_tuples(rows, names=["output", "quantity"])
        table = pd.DataFrame(rows.values(), index, ["value", "lower", "upper", "text"])
        return table if len(names) > 1 else table.droplevel("output")

    def __repr__(self) -> str:
        names = [self._fitted.runs.outputs[j] for j in self._outputs]
        return f"<Propagation to {listed(names)}: see summary()>"

    def _estimate(self, values: Any, ask: Callable[[OneOutput, float], Answer]) -> Estimate:
        with one_thread():
            answers = [ask(self._part(j), float(v)) for v in values.ravel() for j in self._outputs]
        shape = values.shape + (len(self._outputs),) * self._is_vector
        value, draws = (np.array(each) for each in zip(*answers, strict=True))
        return Estimate(value.reshape(shape), draws.reshape(*shape, -1))

    def _events(self, above: Any, below: Any) -> Any:
        """An array of pairs of an output and an event."""
        names = [self._fitted.runs.outputs[j] for j in self._outputs]
        outputs = np.array(self._outputs if self._is_vector else self._outputs[0])
        given = [[v.get(n) for n in names] if isinstance(v, Mapping) else v for v in (above, below)]
        try:
            cells = np.broadcast(outputs, *(np.array(each, dtype=object) for each in given))
        except ValueError:
            raise ValueError(
                f"The thresholds have the shapes {np.shape(above)} and {np.shape(below)}, and "
                f"there are {len(names)} output(s). Give one threshold, or one for each output."
            ) from None
        if not cells.size:
            raise ValueError("The list of thresholds is empty. Give one or more.")
        events = np.empty(cells.shape, dtype=object)
        for k, (j, low, high) in zip(np.ndindex(cells.shape), cells, strict=True):
            events[k] = int(j), Event.read(low, high)
        return events

    def _part(self, j: int, event: Event | None = None) -> OneOutput:
        """On a scale that can reach the event."""
        scale = self._fitted.scales[j]
        is_cut_off = bool(event and any(map(scale.cuts_off, event.thresholds)))
        if (j, is_cut_off) not in self._parts:
            notes: list[str] = []
            with noting(notes):
                fitted = reaching(self._fitted, {j: event.thresholds} if event else {})
            self._parts[j, is_cut_off] = OneOutput(fitted, j, self._inputs, self.seed), notes
        part, notes = self._parts[j, is_cut_off]
        for note in notes:
            warn(note)
        return part

    def _chance(self, j: int, event: Event) -> Chance:
        if (j, event) not in self._chances:
            notes: list[str] = []
            with noting(notes), one_thread():
                part = self._part(j, event)
                self._warn_of(chance := part.chance(event), event, part, j)
            self._chances[j, event] = chance, notes
        chance, notes = self._chances[j, event]
        for note in notes:
            warn(note)
        return chance

    def _warn_of(self, chance: Chance, event: Event, part: OneOutput, j: int) -> None:
        runs, draws, least = self._fitted.runs, chance.answer.draws, chance.resolution
        subject = f"P({event.in_words(runs.outputs[j])})"
        lower, upper = np.quantile(draws, [0.025, 0.975])
        if upper < least or lower > 1 - least:
            bound = _probability(chance)
            low, high = part.scale.inverse(part.extremes)
            why = f"typical inputs give {low:.4g} to {high:.4g}"
            if event.on(part.scale).is_decided:
                why = f"the output is {' and '.join(part.scale.remarks())}"
            elif isinstance(self._inputs, Table):
                why += f", and {len(self._inputs.typical):,} samples resolve no less"
            warn(f"{subject} is {bound}: no path reaches the threshold, as {why}. Check its units.")
        elif chance.shares.any():
            share, where = where_beyond(runs, chance.x, chance.shares)
            if share > _RESTS:
                warn(
                    f"{share:.0%} of {subject} comes from inputs beyond the runs, {where}. It "
                    f"rests on extrapolation. Add runs there: {suggesting()} says where."
                )

    def _warn_of_what_is_left_out(self) -> None:
        runs, noisy = self._fitted.runs, []
        for j in self._outputs:
            top = self._fitted.emulator_of(runs.outputs[j]).top.model
            if (top.options.noisy or top.level.sd is not None) and self._part(j).noise > _NOISY:
                noisy.append(repr(runs.outputs[j]))
        if noisy:
            warn(
                f"The runs of {listed(noisy)} are noisy. These answers are about the response "
                "beneath the noise, so they leave out the scatter between repeats of a run."
            )
        if any(level.source.failed[:, self._outputs].any() for level in runs.levels):
            warn(
                "Some runs failed. Where they do, these answers take the output to go on smoothly. "
                "If a failed run means a failed design, its probability is not counted."
            )


def suggesting() -> str:
    goal = option("goal", "threshold")
    return either(f"fit.suggest({goal})", f"bayes-arcokrig suggest {goal}")


class View:
    """What the package's own plots and reports need of a `Propagation`. Outputs count among its
    own."""

    def __init__(self, result: Propagation) -> None:
        self._result, self.fitted, self.inputs = result, result._fitted, result._inputs
        self.outputs = [self.fitted.runs.outputs[j] for j in result._outputs]
        self.notes = result._notes

    def sample(self, k: int) -> tuple[Array, Array]:
        with one_thread():
            return self._result._part(self._result._outputs[k]).sample

    def sides(self, k: int, above: Any, below: Any) -> list[tuple[float | None, float | None]]:
        """An output's thresholds, each alone as a pair of `above` and `below`."""
        if above is None and below is None:
            return [(None, None)]
        _, event = self._result._events(above, below).ravel()[k]
        return [(v, None) if v == event.low else (None, v) for v in event.thresholds]

    def probability(self, k: int, above: Any, below: Any) -> Probability:
        return _probability(
            self._result._chance(self._result._outputs[k], Event.read(above, below))
        )

    def exceedance(self, k: int, above: Any, below: Any) -> tuple[Array, Array, float]:
        """As `OneOutput.exceedance`, and the least probability that is resolved."""
        event = None if above is None and below is None else Event.read(above, below)
        with one_thread():
            part = self._result._part(self._result._outputs[k], event)
            return *part.exceedance(1 if below is None else -1, event), part.least_tail


def view_of(result: Propagation) -> View:
    if not isinstance(result, Propagation):
        raise TypeError(f"result must come from fit.propagate(), not be a {type(result).__name__}.")
    return View(result)


def _probability(chance: Chance) -> Probability:
    value, draws = chance.answer
    return Probability(np.array(value), draws, np.array(chance.resolution))
