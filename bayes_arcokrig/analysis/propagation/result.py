"""What `Fit.propagate` returns."""

from collections.abc import Iterator, Mapping
from itertools import groupby, product
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.advice import Caution, listed, merged
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.picks import as_seed
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import SampleTable, warn_if_beyond
from bayes_arcokrig.analysis.inputs.reading import read_inputs
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.analysis.propagation import cautions
from bayes_arcokrig.analysis.propagation.one_output import OutputDistribution
from bayes_arcokrig.analysis.propagation.path_values import Answer, OutputPaths, estimate_of
from bayes_arcokrig.errors import recording, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import reaching
from bayes_arcokrig.predictive.estimate import Estimate
from bayes_arcokrig.runs.levels import MANY_OUTPUTS, output_position

_QUANTILES = (0.05, 0.5, 0.95)  # of a summary
_MOST_TOGETHER = 64  # outputs whose paths are drawn at once, which bounds the memory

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

    def __init__(self, fitted: FitState, inputs: Any, output: Any, seed: Any) -> None:
        runs, self._fitted, self.seed = fitted.runs, fitted, as_seed(seed)
        self._function = function = OutputFunction.read(fitted, output)
        # `_outputs` are positions among these names.
        self._all_names = function.names if function else runs.outputs
        is_all = function or output is None
        self._outputs = [*range(len(self._all_names))] if is_all else [runs.output_index(output)]
        self._names = [self._all_names[j] for j in self._outputs]
        self._is_vector = runs.vector and output is None
        self._inputs = read_inputs(runs, inputs)
        self._parts = {
            (j, False): OutputDistribution(paths, k)
            for outputs in _drawn_together(function or fitted, self._outputs)
            for paths in [OutputPaths(function or fitted, outputs, self._inputs, self.seed)]
            for k, j in enumerate(outputs.tolist())
        }
        self._answers: dict[tuple[int, Question], tuple[Answer, list[Caution]]] = {}
        self._notes: list[str] = []
        with recording(self._notes), one_thread():
            warn_if_beyond(runs, self._inputs)
            used = range(len(runs.outputs)) if function else self._outputs
            tops = {
                j: each.top.model
                for each in fitted.emulators
                for j in runs.places_of(each.runs)
                if j in used
            }
            noisy = [j for j, top in tops.items() if top.options.noisy or top.level.sd is not None]
            shares = {runs.outputs[j]: np.inf if function else self._part(j).noise for j in noisy}
            cautions.of_noise(shares)
            cautions.of_failures(runs, used)

    @property
    def mean(self) -> Estimate:
        """The output's mean."""
        return self._estimates(self._of_each_output("mean"))[0]

    @property
    def std(self) -> Estimate:
        """Its standard deviation."""
        return self._estimates(self._of_each_output("std"))[0]

    def quantile(self, q: Any) -> Estimate:
        """The value that it stays below with probability `q`. A sequence adds a leading axis."""
        return self._estimates(self._of_each_output(self._resolved(q)))[0]

    def probability(self, above: Any = None, below: Any = None) -> Estimate:
        """The probability that it lies `above` one threshold, `below` one, or between the two.

        Thresholds may be arrays. With several outputs their last axis is the outputs', or they
        are a mapping from those. A probability that is too small to resolve prints as, say,
        "under 1e-8", and that is then the upper end of its interval.
        """
        return self._estimates(self._events(above, below))[0]

    def summary(self, *, above: Any = None, below: Any = None, prob: float = 0.95) -> pd.DataFrame:
        """The mean, `std`, three quantiles and any probability, with their intervals.

        The columns are `value`, `lower` and `upper`, and `text`, which says all three in words.
        """
        names, rows = self._names, {}
        asked: dict[str, Any] = {"mean": "mean", "std": "std"}
        asked |= {f"{q:.0%} quantile": self._resolved(q) for q in _QUANTILES}
        questions = [self._of_each_output(each) for each in asked.values()]
        titles = [[title] * len(names) for title in asked]
        if above is not None or below is not None:
            if (events := self._events(above, below)).size != len(names):
                raise ValueError(
                    "A summary takes one threshold for each output. Use probability()."
                )
            questions.append(events)
            titles.append(
                [f"P({e.in_words(n)})" for n, (_, e) in zip(names, events.flat, strict=True)]
            )
        answers = [
            (each.value, *each.interval(prob), each.in_words(prob))
            for each in self._estimates(*questions)
        ]
        for k, name in enumerate(names):
            for title, cells in zip(titles, answers, strict=True):
                rows[name, title[k]] = [np.ravel(cell)[k] for cell in cells]
        index = pd.MultiIndex.from_tuples(rows, names=["output", "quantity"])
        table = pd.DataFrame(rows.values(), index, ["value", "lower", "upper", "text"])
        return table if len(names) > 1 else table.droplevel("output")

    def __repr__(self) -> str:
        return f"<Propagation to {listed(self._names)}: see summary()>"

    def _resolved(self, q: Any) -> Array:
        """The levels of some quantiles, once checked."""
        levels, least = np.asarray(q), self._part(self._outputs[0]).least_tail
        if not (levels.dtype.kind == "f" and levels.size and ((levels > 0) & (levels < 1)).all()):
            raise ValueError(f"q must lie strictly between 0 and 1, as in 0.99, but is {q!r}.")
        if np.minimum(levels, 1 - levels).min() < least * (1 - 1e-6):
            more = " Give more samples." if isinstance(self._inputs, SampleTable) else ""
            raise ValueError(f"q is {q!r}, but no tail under {least:.2g} can be resolved.{more}")
        return levels

    def _of_each_output(self, questions: Any) -> Array:
        """An array of pairs of an output and a question. Several outputs add the last axis."""
        pairs = product(np.ravel(questions).tolist(), self._outputs)
        shape = np.shape(questions) + (len(self._outputs),) * self._is_vector
        return np.fromiter(((j, question) for question, j in pairs), object).reshape(shape)

    def _estimates(self, *asked: Array) -> list[Estimate]:
        """One for each array of pairs of an output and a question. Each kind of warning is given
        once, and of a probability if it concerns one."""
        pairs = [pair for each in asked for pair in each.flat]
        pairs.sort(key=lambda pair: not isinstance(pair[1], Event))
        self._find_quantiles([pair for pair in pairs if isinstance(pair[1], float)])
        for message in merged((v for pair in pairs for v in self._answer(*pair)[1]), "answers"):
            warn(message)
        return [
            estimate_of([self._answer(*pair)[0] for pair in each.flat], each.shape)
            for each in asked
        ]

    @one_thread()
    def _find_quantiles(self, pairs: list[tuple[int, float]]) -> None:
        """Each output's are found together."""
        runs, missing = self._fitted.runs, sorted(set(pairs) - self._answers.keys())
        for j, own in groupby(missing, lambda pair: pair[0]):
            for q, answer in self._part(j).quantiles([q for _, q in own]).items():
                subject = f"the {q:.10g} quantile of {self._all_names[j]}"
                self._answers[j, q] = answer, [*cautions.of_extrapolation(runs, subject, answer)]

    @one_thread()
    def _answer(self, j: int, question: Question) -> tuple[Answer, list[Caution]]:
        """A quantile must have been found already."""
        if (j, question) not in self._answers:
            runs, name = self._fitted.runs, self._all_names[j]
            if isinstance(question, Event):
                answer = (part := self._part(j, question)).chance(question)
                found = cautions.of_a_probability(runs, name, question, part, answer)
            else:
                answer = getattr(self._part(j), str(question))()
                found = cautions.of_a_moment(runs, f"the {question} of {name}", answer)
            self._answers[j, question] = answer, list(found)
        return self._answers[j, question]

    def _by_output(self, given: Any) -> Any:
        """Thresholds in the outputs' order, if they came by name."""
        names = self._all_names
        if isinstance(given, pd.Series) and (self._is_vector or set(given.index) <= set(names)):
            given = given.to_dict()
        if not isinstance(given, Mapping):
            return given
        found = {output_position(key, names): value for key, value in given.items()}
        ordered = [found.get(j) for j in self._outputs]
        return ordered if self._is_vector else ordered[0]

    def _events(self, above: Any, below: Any) -> Any:
        """An array of pairs of an output and an event."""
        outputs = np.array(self._outputs if self._is_vector else self._outputs[0])
        given = self._by_output(above), self._by_output(below)
        try:
            cells = np.broadcast(outputs, *(np.array(each, dtype=object) for each in given))
        except ValueError:
            raise ValueError(
                f"The thresholds have the shapes {np.shape(above)} and {np.shape(below)}, and "
                f"there are {len(self._names)} output(s). Give one threshold, or one for each "
                "output."
            ) from None
        if not cells.size:
            raise ValueError("The list of thresholds is empty. Give one or more.")
        events = np.empty(cells.shape, dtype=object)
        for k, (j, low, high) in zip(np.ndindex(cells.shape), cells, strict=True):
            if low is None and high is None and not (above is None and below is None):
                raise ValueError(
                    f"The output {self._all_names[j]!r} has no threshold. Give one for "
                    "each output, or propagate with output= to ask about one alone."
                )
            event = Event.read(low, high)
            events[k] = int(j), event if self._function else event.beside(self._fitted.runs, int(j))
        return events

    def _part(self, j: int, event: Event | None = None) -> OutputDistribution:
        """On a scale that can reach the event."""
        thresholds = event.thresholds if event else ()
        is_cut_off = any(map(self._parts[j, False].scale.cuts_off, thresholds))
        if (j, is_cut_off) not in self._parts:
            with recording(self._notes):
                fitted = reaching(self._fitted, {j: thresholds})
            paths = OutputPaths(fitted, np.array([j]), self._inputs, self.seed)
            self._parts[j, is_cut_off] = OutputDistribution(paths, 0)
        return self._parts[j, is_cut_off]


def _drawn_together(source: FitState | OutputFunction, outputs: list[int]) -> Iterator[Index]:
    """Each output by itself, unless many share their ranges or come from one function."""
    if isinstance(source, OutputFunction):
        yield from np.array_split(outputs, ceil(len(outputs) / (4 * _MOST_TOGETHER)))
        return
    for emulator in source.emulators:
        if count := len(own := np.intersect1d(source.runs.places_of(emulator.runs), outputs)):
            parts = ceil(count / _MOST_TOGETHER) if count > MANY_OUTPUTS else count
            yield from np.array_split(own, parts)


class PropagationView:
    """What the package's own plots and reports need of a `Propagation`. Outputs count among its
    own."""

    def __init__(self, result: Propagation) -> None:
        if not isinstance(result, Propagation):
            kind = type(result).__name__
            raise TypeError(f"result must come from fit.propagate(), not be a {kind}.")
        self._result, self.fitted, self.inputs = result, result._fitted, result._inputs
        self.outputs, self.notes = result._names, result._notes
        self.function = result._function

    def sample(self, k: int) -> tuple[Array, Array]:
        with one_thread():
            return self._result._part(self._result._outputs[k]).sample

    def sides(self, k: int, above: Any, below: Any) -> list[tuple[float | None, float | None]]:
        """An output's thresholds, each alone as a pair of `above` and `below`."""
        if above is None and below is None:
            return [(None, None)]
        _, event = self._result._events(above, below).ravel()[k]
        return [(v, None) if v == event.low else (None, v) for v in event.thresholds]

    def probability(self, k: int, above: Any, below: Any) -> Estimate:
        answer, _ = self._result._answer(self._result._outputs[k], Event.read(above, below))
        return estimate_of([answer], ())

    def exceedance(self, k: int, above: Any, below: Any) -> tuple[Array, Array, float]:
        """As `OutputDistribution.exceedance`, and the least probability that is resolved."""
        event = None if above is None and below is None else Event.read(above, below)
        with one_thread():
            part = self._result._part(self._result._outputs[k], event)
            return *part.exceedance(1 if below is None else -1, event), part.least_tail
