"""What `Fit.propagate` returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import listed
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.estimate import Estimate, Probability
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.propagation import cautions
from bayes_arcokrig.analysis.propagation.one_output import Answer, OneOutput
from bayes_arcokrig.analysis.random_inputs import Table, read_inputs, warn_if_beyond
from bayes_arcokrig.errors import choices, noting, warn
from bayes_arcokrig.fitting.fitted import Fitted
from bayes_arcokrig.fitting.variants import reaching
from bayes_arcokrig.runs.labels import position

_QUANTILES = (0.05, 0.5, 0.95)  # of a summary

Question = str | float | Event  # a moment's name, a quantile's level, or an event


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
        self._answers: dict[tuple[int, Question], tuple[Answer, list[str]]] = {}
        self._notes: list[str] = []
        with noting(self._notes), one_thread():
            warn_if_beyond(runs, self._inputs)
            tops = {j: fitted.emulator_of(runs.outputs[j]).top.model for j in self._outputs}
            noisy = [j for j, top in tops.items() if top.options.noisy or top.level.sd is not None]
            cautions.of_noise({runs.outputs[j]: self._part(j).noise for j in noisy})
            cautions.of_failures(runs, self._outputs)
        for note in self._notes:
            warn(note)

    @property
    def mean(self) -> Estimate:
        """The output's mean."""
        return self._estimate(np.array("mean"))

    @property
    def std(self) -> Estimate:
        """Its standard deviation."""
        return self._estimate(np.array("std"))

    def quantile(self, q: Any) -> Estimate:
        """The value that it stays below with probability `q`. A sequence adds a leading axis."""
        levels, least = np.asarray(q), self._part(self._outputs[0]).least_tail
        if not (levels.dtype.kind == "f" and levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q must lie strictly between 0 and 1, as in 0.99, but is {q!r}.")
        if np.minimum(levels, 1 - levels).min() < least * (1 - 1e-6):
            more = " Give more samples." if isinstance(self._inputs, Table) else ""
            raise ValueError(f"q is {q!r}, but no tail under {least:.2g} can be resolved.{more}")
        return self._estimate(levels)

    @cautions.merging()
    def probability(self, above: Any = None, below: Any = None) -> Estimate:
        """The probability that it lies `above` one threshold, `below` one, or between the two.

        Thresholds may be arrays. With several outputs their last axis is the outputs', or they
        are a mapping from those. A probability that is too small to resolve prints as, say,
        "under 1e-8", and that is then the upper end of its interval.
        """
        events = self._events(above, below)
        answers = [self._answer(j, event) for j, event in events.ravel()]
        resolution = np.reshape([each.resolution for each in answers], events.shape)
        return Probability(*_stacked(answers, events.shape), resolution)

    @cautions.merging()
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

    @cautions.merging()
    def _estimate(self, questions: Array) -> Estimate:
        answers = [self._answer(j, v) for v in questions.ravel().tolist() for j in self._outputs]
        return Estimate(
            *_stacked(answers, questions.shape + (len(self._outputs),) * self._is_vector)
        )

    def _answer(self, j: int, question: Question) -> Answer:
        """It is kept, and gives its warnings each time."""
        if (j, question) not in self._answers:
            notes: list[str] = []
            with noting(notes), one_thread():
                self._answers[j, question] = self._worked_out(j, question), notes
        answer, notes = self._answers[j, question]
        for note in notes:
            warn(note)
        return answer

    def _worked_out(self, j: int, question: Question) -> Answer:
        runs, name = self._fitted.runs, self._fitted.runs.outputs[j]
        if isinstance(question, Event):
            answer = (part := self._part(j, question)).chance(question)
            cautions.of_a_probability(runs, name, question, part, answer)
        elif isinstance(question, str):
            answer = getattr(self._part(j), question)()
            cautions.of_a_moment(runs, f"the {question} of {name}", answer)
        else:
            answer = self._part(j).quantile(question)
            cautions.of_extrapolation(runs, f"the {question:.10g} quantile of {name}", answer)
        return answer

    def _by_output(self, given: Any) -> Any:
        """Thresholds in the outputs' order, if they came by name."""
        names = self._fitted.runs.outputs
        if isinstance(given, pd.Series) and (self._is_vector or set(given.index) <= set(names)):
            given = given.to_dict()
        if not isinstance(given, Mapping):
            return given
        found = {}
        for key, value in given.items():
            if (j := position(key, names)) is None:
                raise ValueError(f"There is no output {key!r}. {choices(key, names)}")
            found[j] = value
        ordered = [found.get(j) for j in self._outputs]
        return ordered if self._is_vector else ordered[0]

    def _events(self, above: Any, below: Any) -> Any:
        """An array of pairs of an output and an event."""
        names = [self._fitted.runs.outputs[j] for j in self._outputs]
        outputs = np.array(self._outputs if self._is_vector else self._outputs[0])
        given = self._by_output(above), self._by_output(below)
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
            if low is None and high is None and not (above is None and below is None):
                raise ValueError(
                    f"The output {self._fitted.runs.outputs[j]!r} has no threshold. Give one for "
                    "each output, or propagate with output= to ask about one alone."
                )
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


def _stacked(answers: list[Answer], shape: tuple[int, ...]) -> tuple[Array, Array]:
    values, draws = [each.value for each in answers], [each.draws for each in answers]
    return np.reshape(values, shape), np.reshape(draws, (*shape, -1))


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
        event = Event.read(above, below)
        return self._result._answer(self._result._outputs[k], event).as_probability()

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
