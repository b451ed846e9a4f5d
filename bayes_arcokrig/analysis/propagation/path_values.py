"""Posterior paths at samples of the random inputs.

A large importance sample finds what matters to a question, and is condensed to a stratified
subsample. The paths are evaluated there, and each gives its own answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.shares import LEFT_OUT
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import RandomInputs, SampleTable
from bayes_arcokrig.analysis.monte_carlo import (
    BATCHES,
    LIGHT_DRAWS,
    PATH_CENTRES,
    PATH_DRAWS,
    error_variates,
)
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.analysis.propagation.importance import (
    ImportanceSample,
    ImportanceSampler,
    by_priority,
)
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import lightened, of_outputs
from bayes_arcokrig.predictive.estimate import Estimate, Probability
from bayes_arcokrig.runs.scale import Scale

PATHS = 384
# The points at which the paths of one output are evaluated: in general, in a tail, and for a plot.
_POINTS, _TAIL_POINTS, _PLOT_POINTS = 2048, 1024, 8192
# Outputs that are drawn together: their paths, the points of those, and each output's own points.
_SHARED_PATHS, _SHARED_POINTS, _OWN_POINTS = 256, 512, 1024
_FUNCTION_THRIFT = 4  # a function of the outputs gets this many times fewer plain points
# The seeds of the plain paths, of those in a tail, and of a first glance.
_PLAIN, _TAIL, _GLANCE = range(3)


@dataclass(frozen=True, eq=False)
class Answer:
    value: float
    draws: Array  # one for each path, with its Monte Carlo error
    points: ImportanceSample
    parts: Array  # how much of the answer each of those decides
    resolution: float = 0.0  # of a probability

    @property
    def is_unresolved(self) -> bool:
        """Whether it is a probability that cannot be told from 0, or from 1."""
        lower, upper = np.quantile(self.draws, [LEFT_OUT / 2, 1 - LEFT_OUT / 2])
        return bool(upper < self.resolution or lower > 1 - self.resolution)


def estimate_of(answers: Sequence[Answer], shape: tuple[int, ...]) -> Estimate:
    values = np.reshape([each.value for each in answers], shape)
    resolution = np.reshape([each.resolution for each in answers], shape)
    count = max(len(each.draws) for each in answers)  # one with fewer paths repeats some
    draws = np.reshape([np.resize(each.draws, count) for each in answers], (*shape, -1))
    return Probability(values, draws, resolution) if resolution.any() else Estimate(values, draws)


@dataclass(frozen=True, eq=False)
class PathValues:
    """One output's paths at the points of a condensed sample."""

    sample: ImportanceSample
    paths: Array  # on the output's scale, (paths, m)

    def draws(
        self, statistic: Callable[[Array, Array], Array], *, positive: bool, pooled: bool = True
    ) -> Array:
        """Each path's statistic without and with its Monte Carlo error, (2, ..., paths).

        `statistic` maps paths and their points' weights to (..., paths). If it is `positive`, its
        error is relative. Unless it is `pooled`, it is the mean of the batches' own.
        """
        weights, starts = self.sample.weights, self.sample.batch_starts
        batches = np.split(self.paths, starts, axis=1), np.split(BATCHES * weights, starts)
        by_batch = np.array([*map(statistic, *batches)])
        whole = statistic(self.paths, weights) if pooled else by_batch.mean(axis=0)
        errors = by_batch.std(axis=0, ddof=1) / np.sqrt(BATCHES) * error_variates(len(self.paths))
        if positive:
            return np.array([whole, whole * np.exp(errors / np.where(whole > 0, whole, np.inf))])
        return np.array([whole, whole + errors])

    def answer(
        self, statistic: Callable[[Array, Array], Array], parts: Array, *, positive: bool
    ) -> Answer:
        """From the `draws` of one number. `parts` are the `Answer`'s, before they are weighted."""
        whole, draws = self.draws(statistic, positive=positive)
        return Answer(float(np.median(whole)), draws, self.sample, parts * self.sample.weights)


class OutputPaths:
    """The paths of one output, or of several that share their ranges, or of some of the numbers
    that a function reads from them all. Those count from zero."""

    def __init__(
        self, source: FitState | OutputFunction, outputs: Index, inputs: RandomInputs, seed: int
    ) -> None:
        self._whole, self._outputs, self.inputs, self._seed = source, outputs, inputs, seed
        self.scales, self._thrift = [Scale()] * len(outputs), _FUNCTION_THRIFT
        if isinstance(source, FitState):
            self.scales = [source.form.scales[source.runs.outputs[j]] for j in outputs]
            self._thrift = 1

    def alone(self, k: int) -> "OutputPaths":
        """Those of one output, which a tail and a plot need."""
        if len(self._outputs) == 1:
            return self
        return OutputPaths(self._whole, self._outputs[[k]], self.inputs, self._seed)

    @cached_property
    def glance(self) -> ImportanceSample:
        return self._sampler.glance(self._rng(_GLANCE))

    @cached_property
    def noise_variance(self) -> Array:
        assert isinstance(self._few, FitState)
        return self._few.emulators[0].top.mixture.noise_variance()

    def plain(self, k: int) -> PathValues:
        """An output's paths over the inputs' whole distribution."""
        if len(self._outputs) == 1:
            return self._plain
        residuals, samples = self._shared
        own, partners = samples[k]
        return PathValues(own, own.mean + residuals[k].take(partners, axis=1))

    @cached_property
    def for_plots(self) -> PathValues:
        return self._everywhere(_PLOT_POINTS)

    def in_a_tail(
        self, aim: Callable[[ImportanceSample], Event]
    ) -> tuple[ImportanceSample, PathValues]:
        """The large sample around an event, and the paths at its condensed one."""
        rng, is_table = self._rng(_TAIL), isinstance(self.inputs, SampleTable)
        many = self.glance if is_table else self._sampler.toward(aim, rng)
        event = aim(many)
        few = many.condensed(event.standard_margin(many.mean, many.sd), _TAIL_POINTS, rng)
        doubt = special.stdtr(4, -np.abs(event.standard_margin(few.mean, few.sd)))
        return many, PathValues(few, self._drawn(few, doubt, rng)[:, 0])

    @cached_property
    def _few(self) -> FitState | OutputFunction:
        if isinstance(self._whole, OutputFunction):
            return self._whole.only(self._outputs)
        return of_outputs(self._whole, self._outputs, PATH_DRAWS)

    @cached_property
    def _sampler(self) -> ImportanceSampler:
        few, count = self._few, len(self._outputs)
        source = lightened(few.emulators[0], LIGHT_DRAWS) if isinstance(few, FitState) else few
        return ImportanceSampler(source, np.arange(count) if count > 1 else 0, self.inputs)

    @cached_property
    def _plain(self) -> PathValues:
        return self._everywhere(_POINTS)

    def _everywhere(self, count: int) -> PathValues:
        rng = self._rng(_PLAIN)
        few = _by_its_mean(self._sampler.everywhere(rng), count // self._thrift, rng)
        return PathValues(few, self._drawn(few, few.sd, rng)[:, 0])

    @cached_property
    def _shared(self) -> tuple[Array, list[tuple[ImportanceSample, Index]]]:
        """What the paths add to the mean at some shared points, (p, paths, m). And for each output,
        a sample that is stratified by its own mean, with the shared point that serves at each.

        The pairs have the same rank in the output's mean. So the mean keeps the accuracy of the
        large sample, and only the emulator's error rests on the few shared points.
        """
        rng = self._rng(_PLAIN)
        many = self._sampler.everywhere(rng)
        few = many.condensed(_relative_sd(many), _SHARED_POINTS, rng)
        residuals = self._drawn(few, _relative_sd(few), rng).swapaxes(0, 1)
        residuals -= few.mean[:, None]
        own = [_by_its_mean(many.of_output(k), _OWN_POINTS, rng) for k in range(len(residuals))]
        samples = [(each, each.partners_in(few.of_output(k))) for k, each in enumerate(own)]
        return np.ascontiguousarray(residuals, dtype=np.float32), samples

    def _drawn(self, sample: ImportanceSample, doubt: Array, rng: np.random.Generator) -> Array:
        """(paths, p, m). Most centres go where the `doubt` is, and the others among all points."""
        rows = (
            by_priority(sample.weights * doubt, PATH_CENTRES * 3 // 4, rng)[0],
            evenly(PATH_CENTRES // 4, len(doubt)),
        )
        centres = sample.x[np.union1d(*rows)]
        if isinstance(self._few, OutputFunction):
            return self._few.paths(centres, _SHARED_PATHS, rng)(sample.x)
        count = PATHS if len(self._outputs) == 1 else _SHARED_PATHS
        [paths] = self._few.path_functions(centres, count, rng, rough=True)
        return paths(sample.x)

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose])


def _by_its_mean(many: ImportanceSample, count: int, rng: np.random.Generator) -> ImportanceSample:
    return many.condensed(many.mean - np.median(many.mean), count, rng)


def _relative_sd(sample: ImportanceSample) -> Array:
    """The mean over the outputs of each one's sd over its typical sd."""
    typical = sample.sd @ sample.weights
    return np.asarray(1 / np.where(typical > 0, typical, np.inf) @ sample.sd)
