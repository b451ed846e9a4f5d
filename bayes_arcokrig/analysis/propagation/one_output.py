"""One output's distribution along each of many posterior paths.

A large importance sample finds what matters to a question, and is condensed to a stratified
subsample. The paths are evaluated there, and each gives its own answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import log

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig._support.shares import LEFT_OUT
from bayes_arcokrig.analysis.estimate import Estimate, Probability
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import RandomInputs, SampleTable
from bayes_arcokrig.analysis.monte_carlo import BATCHES, LIGHT_DRAWS, PATH_CENTRES, error_variates
from bayes_arcokrig.analysis.propagation.importance import (
    ImportanceSample,
    ImportanceSampler,
    by_priority,
)
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import lightened, of_outputs
from bayes_arcokrig.predictive.prediction import TAILS

RESOLUTION = 1e-8  # of a probability
_PATHS, _DRAWS = 384, 32  # and the draws of each level's θ among them
_POINTS, _TAIL_POINTS, _PLOT_POINTS = 2048, 1024, 8192  # at which the paths are evaluated
_PLOTTED = TAILS[0]  # an exceedance curve reaches at least this probability, by the plain points
_STEPS = 4  # the most further sets of points from there to a threshold
# The rule of three: an event that none of n points has is under about 3 / n.
_UNSEEN = round(-log(LEFT_OUT))
_NEAR_MISSES = 32  # the points nearest to an event tell whether it may have slipped between them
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
    draws = np.reshape([each.draws for each in answers], (*shape, -1))
    return Probability(values, draws, resolution) if resolution.any() else Estimate(values, draws)


@dataclass(frozen=True, eq=False)
class _PathValues:
    """Paths at the points of a condensed sample."""

    sample: ImportanceSample
    paths: Array  # on the output's scale, (paths, m)

    def answer(
        self, statistic: Callable[[Array, Array], Array], parts: Array, *, positive: bool
    ) -> Answer:
        """`statistic` maps paths and their points' weights to a number for each path. `parts` are
        the `Answer`'s, before they are weighted. A `positive` answer's error is relative."""
        weights, batch = self.sample.weights, self.sample.batch
        whole = statistic(self.paths, weights)
        by_batch = [
            statistic(self.paths[:, batch == k], BATCHES * weights[batch == k])
            for k in range(BATCHES)
        ]
        errors = np.std(by_batch, axis=0, ddof=1) / np.sqrt(BATCHES) * error_variates(len(whole))
        if positive:
            draws = whole * np.exp(errors / np.where(whole > 0, whole, np.inf))
        else:
            draws = whole + errors
        return Answer(float(np.median(whole)), draws, self.sample, parts * weights)


class OutputDistribution:
    """Answers about one output. None depends on which others were asked for."""

    def __init__(self, fitted: FitState, output: int, inputs: RandomInputs, seed: int) -> None:
        self._fitted, self._seed = of_outputs(fitted, np.array([output]), _DRAWS), seed
        [few], self.inputs, [self.scale] = self._fitted.emulators, inputs, self._fitted.scales
        self._sampler = ImportanceSampler(lightened(few, LIGHT_DRAWS), 0, inputs)

    def mean(self) -> Answer:
        return self._in_user_units.answer(_mean, np.abs(self._deviations), positive=False)

    def std(self) -> Answer:
        return self._in_user_units.answer(_std, self._deviations**2, positive=True)

    @property
    def noise(self) -> float:
        """The sd between repeats of a run, over that of the response, both on its scale."""
        sample, [variance] = self._glance, self._fitted.emulators[0].top.mixture.noise_variance()
        return float(np.sqrt(variance / (sample.mean.var() + np.mean(sample.sd**2) or np.inf)))

    @property
    def extremes(self) -> Array:
        """The least and greatest mean on the output's scale, over typical inputs."""
        return np.array([self._glance.mean.min(), self._glance.mean.max()])

    @property
    def least_tail(self) -> float:
        return 1 / len(self.inputs.typical) if isinstance(self.inputs, SampleTable) else RESOLUTION

    def quantile(self, q: float) -> Answer:
        tail, sign = (1 - q, 1) if q > 0.5 else (q, -1)

        def aim(sample: ImportanceSample) -> Event:
            return _passing(sample.threshold(tail, sign), sign)

        def statistic(paths: Array, weights: Array) -> Array:
            return sign * _passed(sign * paths, weights, tail)

        drawn = self._plain if round(tail, 12) >= LEFT_OUT else self._in_a_tail(aim)[1]
        found = drawn.answer(statistic, np.ones(1), positive=False)
        passing = (sign * drawn.paths >= sign * found.value).mean(axis=0)
        value, draws = map(self.scale.inverse, (np.array(found.value), found.draws))
        return replace(found, value=float(value), draws=draws, parts=found.parts * passing)

    def chance(self, given: Event) -> Answer:
        """The probability of an event in the user's units."""
        event, glance = given.on(self.scale), self._glance
        share = glance.share(event)
        if event.is_decided:
            found = Answer(0.0, np.zeros(_PATHS), glance, 0 * glance.weights, RESOLUTION)
        else:
            rarer = event.opposite() if share > 0.5 else event
            found = self._of_the_rarer(rarer, min(share, 1 - share) < LEFT_OUT)
        value, draws = min(found.value, 1), found.draws.clip(max=1)
        if share > 0.5:
            value, draws = 1 - value, 1 - draws
        return replace(found, value=value, draws=draws)

    def exceedance(self, sign: int, around: Event | None) -> tuple[Array, Array]:
        """Values in the user's units, and each path's probability of passing them, (paths, k).
        They reach from the middle of the distribution to the event, or to one in a thousand."""
        if around is None or (aim := around.on(self.scale)).is_decided:
            aim = _passing(self._glance.threshold(max(_PLOTTED, self.least_tail), sign), sign)
        start, near = (self._glance.threshold(tail, sign) for tail in (0.5, _PLOTTED))
        end = sign * max(sign * aim.thresholds[0], sign * near)
        levels = np.linspace(start, end + (end - start) / 10, 67)
        # Points that are aimed at a threshold serve from there outward, for a decade or two.
        steps = np.ceil(_STEPS * (end - near) / (near - start or np.inf))
        aims = np.linspace(near, end, 1 + int(min(steps, _STEPS)))
        sources = [self._for_plots, *(self._around(_passing(each, sign)) for each in aims)]
        sources = [replace(v, paths=self.scale.inverse(v.paths)) for v in sources]
        passing = []
        for level, value in zip(levels, values := self.scale.inverse(levels), strict=True):
            drawn = sources[np.count_nonzero(sign * level >= sign * aims)]
            holds = replace(drawn, paths=(sign * drawn.paths > sign * value).astype(float))
            passing.append(holds.answer(np.matmul, np.ones(1), positive=True).draws)
        return values, np.minimum.accumulate(np.transpose(passing).clip(max=1), axis=1)

    @property
    def sample(self) -> tuple[Array, Array]:
        """Each path's values in the user's units, and their points' weights."""
        return self.scale.inverse(self._for_plots.paths), self._for_plots.sample.weights

    def _of_the_rarer(self, event: Event, is_rare: bool) -> Answer:
        many, drawn = self._in_a_tail(lambda _: event) if is_rare else (self._glance, self._plain)
        holds = replace(drawn, paths=(event.margin(drawn.paths) > 0).astype(float))
        resolution, margin = self.least_tail, event.margin(many.mean)
        if isinstance(self.inputs, SampleTable):
            resolution *= _UNSEEN
        elif is_rare:
            # A region that is narrow, and not far out in a tail, may lie between all the points.
            nearest = np.argsort(-margin)[:_NEAR_MISSES]
            if margin[nearest[-1]] <= 0 <= margin[nearest[0]] + np.ptp(margin[nearest]):
                resolution = max(resolution, _UNSEEN * float(np.median(many.weights[nearest])))
        found = holds.answer(np.matmul, holds.paths.mean(axis=0), positive=True)
        found = replace(found, resolution=resolution)
        # That an event happens nowhere rests on every input.
        return replace(found, points=many, parts=many.weights) if found.is_unresolved else found

    @cached_property
    def _deviations(self) -> Array:
        """The median path less its mean, in the user's units."""
        typical = np.median(self._in_user_units.paths, axis=0)
        return typical - np.average(typical, weights=self._plain.sample.weights)

    @cached_property
    def _glance(self) -> ImportanceSample:
        return self._sampler.glance(self._rng(_GLANCE))

    @cached_property
    def _plain(self) -> _PathValues:
        return self._everywhere(_POINTS)

    @cached_property
    def _for_plots(self) -> _PathValues:
        return self._everywhere(_PLOT_POINTS)

    def _everywhere(self, count: int) -> _PathValues:
        rng = self._rng(_PLAIN)
        many = self._sampler.everywhere(rng)
        few = many.condensed(many.mean - np.median(many.mean), count, rng)
        return self._drawn(few, few.weights * few.sd, rng)

    @cached_property
    def _in_user_units(self) -> _PathValues:
        return replace(self._plain, paths=self.scale.inverse(self._plain.paths))

    def _in_a_tail(
        self, aim: Callable[[ImportanceSample], Event]
    ) -> tuple[ImportanceSample, _PathValues]:
        rng = self._rng(_TAIL)
        many = (
            self._glance if isinstance(self.inputs, SampleTable) else self._sampler.toward(aim, rng)
        )
        event = aim(many)
        few = many.condensed(event.standard_margin(many.mean, many.sd), _TAIL_POINTS, rng)
        doubt = special.stdtr(4, -np.abs(event.standard_margin(few.mean, few.sd)))
        return many, self._drawn(few, few.weights * doubt, rng)

    def _around(self, event: Event) -> _PathValues:
        return self._in_a_tail(lambda _: event)[1]

    def _drawn(
        self, sample: ImportanceSample, interest: Array, rng: np.random.Generator
    ) -> _PathValues:
        """Most centres go where the `interest` is, and the others among all points."""
        rows = (
            by_priority(interest, PATH_CENTRES * 3 // 4, rng)[0],
            evenly(PATH_CENTRES // 4, len(interest)),
        )
        centres = sample.x[np.union1d(*rows)]
        [paths] = self._fitted.path_functions(centres, _PATHS, rng, rough=True)
        return _PathValues(sample, paths(sample.x)[:, 0])

    def _rng(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose])


def _passing(threshold: float, sign: int) -> Event:
    return Event(low=threshold) if sign > 0 else Event(high=threshold)


def _mean(paths: Array, weights: Array) -> Array:
    return paths @ weights / weights.sum()


def _std(paths: Array, weights: Array) -> Array:
    return np.sqrt(_mean((paths - _mean(paths, weights)[:, None]) ** 2, weights))


def _passed(paths: Array, weights: Array, tail: float) -> Array:
    """The value that each path passes with that probability."""
    order = np.argsort(-paths, axis=1)
    above = weights[order].cumsum(axis=1) - weights[order] / 2
    after = (above < tail).sum(axis=1, keepdims=True)
    around = (after - np.array([1, 0])).clip(0, paths.shape[1] - 1)
    low, high = np.take_along_axis(above, around, 1).T
    first, second = np.take_along_axis(paths, np.take_along_axis(order, around, 1), 1).T
    return first + (second - first) * (tail - low) / np.where(high > low, high - low, np.inf)
