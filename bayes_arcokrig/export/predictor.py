"""The flat description of a fit's top level, which every format is written from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.export import graph, tracing
from bayes_arcokrig.export.fidelity import Fidelity, Probes, measured
from bayes_arcokrig.export.graph import Node
from bayes_arcokrig.export.intervals import sides
from bayes_arcokrig.export.selection import Target, blended
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.levels import Runs

ANSWERS = ("mean", "lower", "upper")
_TOLERANCES = (0.038, 0.025, 0.012, 0.0)  # of the choice of draws, which are tried in turn


@dataclass(frozen=True, eq=False)
class Predictor:
    runs: Runs
    answers: tuple[Node, ...]  # for each of `ANSWERS`, (p,)
    draws: int  # over all levels and groups of outputs

    @cached_property
    def nodes(self) -> list[Node]:
        return graph.in_order(self.answers)

    def __call__(self, x: Array) -> Array:
        """The `ANSWERS`, (3, m, p)."""
        return np.array(graph.values_at(x, self.nodes, self.answers))


def predictor_of(fitted: FitState) -> Predictor:
    probes, runs = Probes(fitted.runs), fitted.runs
    blends = [_faithful(each, probes) for each in fitted.emulators]
    x = tracing.traced_point(len(runs.inputs.names))
    by_group = [_answers(blend, whole, x) for blend, whole in zip(blends, fitted.emulators)]
    answers = _wrapped(runs, fitted.gathered(by_group, axis=1)[..., 0])
    answers = np.where(_is_valid(runs.inputs, x), answers, np.nan)
    levels: list[Any] = [level.mixture for each in blends for level in each.levels]
    draws = sum(len(each.shares.keys() | each.tails.keys()) for each in levels)
    return Predictor(runs, tuple(map(tracing.node_of, answers)), draws)


def _faithful(whole: Emulator, probes: Probes) -> Emulator:
    """With the fewest draws that will do, or else the best that was found."""
    target, x = Target(whole, *probes.for_choice), probes.for_trial
    wanted, tried = predicted(whole, x), list[tuple[Fidelity, Emulator]]()
    for tolerance in _TOLERANCES:
        blend = blended(target, tolerance)
        tried.append((measured(whole.runs, _answers(blend, whole, x).mT, wanted), blend))
        if tried[-1][0].excess < 0.94:
            break
    return min(tried, key=lambda each: each[0].excess)[1]


def predicted(whole, x):
    from bayes_arcokrig.predictive.prediction import GroupPrediction, Prediction
    from functools import partial
    e = whole
    p = Prediction(e.runs, x, [GroupPrediction(e.runs, partial(e.chunks, x, noise=True), None, partial(e.smearing, x) if e.smearing else None)], len(e.levels) - 1, None)
    ends = p.interval()
    return np.array([p.mean, *ends]).reshape(3, len(x), -1)


def _answers(blend: Emulator, whole: Emulator, x: Array) -> Array:
    """The `ANSWERS` in the user's units, (3, p, m), at points that may be traced."""
    top = blend.walk(x, spread=True, noise=True)[-1]
    mean, (down, up) = top.mean, sides(top)[-1]
    moved = mean + whole.smearing.at_mean(x, mean)[0] if whole.smearing else mean
    z, scales = np.stack([moved, mean - down, mean + up]), whole.runs.scales
    alike = {scale: [j for j, own in enumerate(scales) if own == scale] for scale in {*scales}}
    parts = [scale.inverse(z[:, columns]) for scale, columns in alike.items()]
    return np.concatenate(parts, axis=1)[:, np.concatenate([*alike.values()]).argsort()]


def _wrapped(runs: Runs, answers: Array) -> Array:
    for name, circle in runs.angles.items():
        j = runs.outputs.index(name)
        answers[:, j] += circle.moves_toward(circle.cut + circle.period / 2, answers[0, j])
    return answers


def _is_valid(inputs: Inputs, x: Array) -> Array:
    """Whether all inputs are finite, and each of labels is the position of one."""
    [point] = x
    valid = (abs(point) < np.inf).prod(axis=0)
    for i in inputs.labels:
        valid = valid * (point[i] == np.arange(inputs.count(i))).sum(axis=0)
    return valid
