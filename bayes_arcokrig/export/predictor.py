"""The flat description of a fit's top level, which every format is written from."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import fixed_subset
from bayes_arcokrig.covariance.engine import kernel_code
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.export import graph, statement, tracing
from bayes_arcokrig.export.fidelity import Fidelity, Probes, measured
from bayes_arcokrig.export.graph import Node
from bayes_arcokrig.export.intervals import ENDS, sides
from bayes_arcokrig.export.selection import Target, blended
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.posterior.bases import UserBasis
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.mapped import MappedPrediction
from bayes_arcokrig.predictive.prediction import Prediction
from bayes_arcokrig.runs.arrays import as_columns
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale

ANSWERS = ("mean", "lower", "upper")
# Each is a tolerance of the choice of draws, and how many it looks at. Rare ones can move the mean.
_ATTEMPTS = ((0.038, 256), (0.025, np.inf), (0.012, np.inf), (0.005, np.inf))
_TRIAL_SHARE = 0.996  # of a trial's points must meet the aim, so that 99% of others do
_BEYOND = 0.4  # an error beyond the box counts this much in that choice
_TEST_POINTS = 3
_MOST_MEASURED = 512  # positions of a long curve or a large field


@dataclass(frozen=True, eq=False)
class Predictor:
    fitted: FitState
    answers: tuple[Node, ...]  # for each of `ANSWERS`, (p,)
    probes: Array  # at which it is measured

    @property
    def runs(self) -> Runs:
        return self.fitted.runs.whole

    @cached_property
    def nodes(self) -> list[Node]:
        return graph.in_order(self.answers)

    def __call__(self, x: Array) -> Array:
        """The `ANSWERS`, (3, m, p)."""
        return np.array(graph.values_at(x, self.nodes, self.answers))

    @cached_property
    def fidelity(self) -> Fidelity:
        prediction = self.fitted.shown(self.fitted.predict(self.probes), at_new_runs=True)
        nodes = self.answers
        if isinstance(prediction, MappedPrediction):
            rows = fixed_subset(np.arange(len(self.runs.outputs)), _MOST_MEASURED)
            prediction, nodes = prediction.at(rows), tuple(graph.gather(v, rows) for v in nodes)
        found = graph.values_at(self.probes, graph.in_order(nodes), nodes)
        return measured(np.array(found), _of(prediction))

    @cached_property
    def test_points(self) -> Array:
        """With few digits, so that they are easy to type."""
        inputs, points = self.runs.inputs, self.probes[:_TEST_POINTS]
        digits = 3 - np.floor(np.log10(inputs.rates(points) ** -1.0)).astype(int)
        points = points.copy()
        points[:, inputs.active] = np.vectorize(round)(points[:, inputs.active], digits)
        return points

    @cached_property
    def statement(self) -> list[str]:
        return statement.lines(self.runs, self.fidelity, self.test_points, self(self.test_points))


def predictor_of(fitted: FitState) -> Predictor:
    _check_parts(fitted)
    probes, runs = Probes(fitted.runs), fitted.runs
    x = runs.inputs.filled(tracing.traced_point(len(runs.inputs.names)))
    by_group = [_answers(_faithful(fitted, each, probes), each, x) for each in fitted.emulators]
    answers = [fitted.gathered(each, axis=0)[:, 0] for each in zip(*by_group, strict=True)]
    if runs.output_map:
        way, (mean, lower, upper) = fitted.ways_back[-1], answers
        answers = [way.values(mean), *way.interval(mean, lower, upper, special.ndtri(ENDS[1]))]
    moves, is_valid = _turns(runs.whole, answers[0]), _is_valid(runs.inputs, x)
    nodes = (tracing.node_of(np.where(is_valid, each + moves, np.nan)) for each in answers)
    return Predictor(fitted, tuple(nodes), probes.sets[-1])


def _check_parts(fitted: FitState) -> None:
    """The user's own Python is refused, unless it is a kernel in plain NumPy."""
    [distance] = tracing.traced_point(1)
    for model in (level.model for each in fitted.emulators for level in each.levels):
        own = {name: getattr(model.options, name) for name in ("trend", "scale")}
        causes = [f"{k} {v.name!r}" for k, v in own.items() if isinstance(v, UserBasis)]
        for kernel in (each.covariance.kernel for each in model.candidates):
            try:
                if not kernel_code(kernel):
                    kernel.log_correlation(distance)
            except (TypeError, AttributeError) as error:
                causes.append(f"kernel {kernel.name!r} ({error})")
        if causes:
            raise DataError(
                f"{model.level.label}: its {causes[0]} is your own Python, which an exported file "
                "cannot run. Fit with a built-in one, or leave that option out."
            )


def _faithful(fitted: FitState, whole: Emulator, probes: Probes) -> Emulator:
    """With the fewest draws that will do, or else the best that was found."""
    (first, x, _), beyond = probes.sets, probes.beyond
    importance = np.r_[np.ones(len(first)), np.full(len(beyond), _BEYOND)]
    target = Target(whole, np.vstack([first, beyond]), importance)
    wanted, tried = _of(fitted.of_group(whole).predict(x)), list[tuple[float, Emulator]]()
    for attempt in _ATTEMPTS:
        blend = blended(target, *attempt)
        found = np.array(_answers(blend, whole, x)).mT
        tried.append((measured(found, wanted, _TRIAL_SHARE).excess, blend))
        if tried[-1][0] <= 1:
            break
    return min(tried, key=lambda each: each[0])[1]


def _of(prediction: Prediction) -> Array:
    """Its `ANSWERS`, (3, m, p)."""
    ends = prediction.interval()
    return np.array([*map(as_columns, (prediction.mean, *ends))])


def _answers(blend: Emulator, whole: Emulator, x: Array) -> list[Array]:
    """The `ANSWERS` in the user's units, each (p, m), at points that may be traced. They are kept
    apart, so that the mean does not wait for the ends."""
    top = blend.walk(x, spread=True, noise=True)[-1]
    mean, (down, up) = top.mean, sides(top)[-1]
    moved = mean + whole.smearing.at_mean(x, mean)[0] if whole.smearing else mean
    alike = defaultdict[Scale, list[int]](list)
    for j, scale in enumerate(whole.runs.scales):
        alike[scale].append(j)
    order = np.concatenate([*alike.values()]).argsort()
    return [
        np.concatenate([scale.inverse(z[rows]) for scale, rows in alike.items()])[order]
        for z in (moved, mean - down, mean + up)
    ]


def _turns(runs: Runs, mean: Array) -> Array:
    """What brings each angle's mean into the range that its runs were given in, (p,)."""
    moves = np.zeros_like(mean)
    for name, circle in runs.angles.items():
        j = runs.outputs.index(name)
        moves[j] = circle.moves_toward(circle.cut + circle.period / 2, mean[j])
    return moves


def _is_valid(inputs: Inputs, x: Array) -> Array:
    """Whether all inputs are finite, and each of labels is the position of one."""
    [point] = x
    valid = (abs(point) < np.inf).min(axis=0)
    for i in inputs.labels:
        valid = valid * (point[i] == np.arange(inputs.count(i))).sum(axis=0)
    return valid
