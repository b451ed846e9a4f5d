"""One output's distribution along each of many posterior paths."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import log

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.shares import LEFT_OUT
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import SampleTable
from bayes_arcokrig.analysis.propagation.importance import ImportanceSample
from bayes_arcokrig.analysis.propagation.path_values import PATHS, Answer, OutputPaths, PathValues
from bayes_arcokrig.predictive.prediction import TAILS

RESOLUTION = 1e-8  # of a probability
_PLOTTED = TAILS[0]  # an exceedance curve reaches at least this probability, by the plain points
_STEPS = 4  # the most further sets of points from there to a threshold
# The rule of three: an event that none of n points has is under about 3 / n.
_UNSEEN = round(-log(LEFT_OUT))
_NEAR_MISSES = 32  # the points nearest to an event tell whether it may have slipped between them


class OutputDistribution:
    """Answers about output k of some `OutputPaths`. None depends on which were asked before."""

    def __init__(self, paths: OutputPaths, k: int) -> None:
        self._together, self._k, self._alone = paths, k, paths.alone(k)
        self.inputs, self.scale = paths.inputs, paths.scales[k]

    def mean(self) -> Answer:
        drawn = self._in_user_units(self._plain)
        return drawn.answer(_mean, np.abs(self._deviations), positive=False)

    def std(self) -> Answer:
        return self._in_user_units(self._plain).answer(_std, self._deviations**2, positive=True)

    @property
    def noise(self) -> float:
        """The sd between repeats of a run, over that of the response, both on its scale."""
        sample, variance = self._glance, self._together.noise_variance[self._k]
        return float(np.sqrt(variance / (sample.mean.var() + np.mean(sample.sd**2) or np.inf)))

    @property
    def extremes(self) -> Array:
        """The least and greatest mean on the output's scale, over typical inputs."""
        return np.array([self._glance.mean.min(), self._glance.mean.max()])

    @property
    def least_tail(self) -> float:
        return 1 / len(self.inputs.typical) if isinstance(self.inputs, SampleTable) else RESOLUTION

    def quantiles(self, levels: Sequence[float]) -> dict[float, Answer]:
        """Those in the bulk share their points, and one sorting of the paths."""
        bulk = [q for q in levels if round(min(q, 1 - q), 12) >= LEFT_OUT]
        found = self._quantiles(self._plain, bulk, -1) if bulk else {}
        for q in set(levels) - set(bulk):
            tail, sign = (1 - q, 1) if q > 0.5 else (q, -1)
            drawn = self._alone.in_a_tail(partial(_passing_with, tail, sign))[1]
            found |= self._quantiles(drawn, [q], sign)
        return found

    def _quantiles(self, drawn: PathValues, levels: list[float], sign: int) -> dict[float, Answer]:
        """The weights are summed from the top if `sign` is 1, and else from the bottom."""
        tails = 1 - np.array(levels) if sign > 0 else np.array(levels)
        # A batch interpolates between its strata, and so errs less than its share of the pooled
        # points would. But a table's batches may be few rows, or stretches of a chain.
        is_table = isinstance(self.inputs, SampleTable)
        wholes, draws = drawn.draws(partial(_passed, tails, sign), positive=False, pooled=is_table)
        found = {}
        for q, value, own in zip(levels, np.median(wholes, axis=1), draws, strict=True):
            passing = (drawn.paths >= value if q > 0.5 else drawn.paths <= value).mean(axis=0)
            value, own = map(self.scale.inverse, (np.array(value), own))
            found[q] = Answer(float(value), own, drawn.sample, drawn.sample.weights * passing)
        return found

    def chance(self, given: Event) -> Answer:
        """The probability of an event in the user's units."""
        event, glance = given.on(self.scale), self._glance
        share = glance.share(event)
        if event.is_decided:
            found = Answer(0.0, np.zeros(PATHS), glance, 0 * glance.weights, RESOLUTION)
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
        tails = (self._around(_passing(each, sign))[1] for each in aims)
        sources = [self._in_user_units(each) for each in (self._alone.for_plots, *tails)]
        passing = []
        for level, value in zip(levels, values := self.scale.inverse(levels), strict=True):
            drawn = sources[np.count_nonzero(sign * level >= sign * aims)]
            holds = replace(drawn, paths=(sign * drawn.paths > sign * value).astype(float))
            passing.append(holds.draws(np.matmul, positive=True)[1])
        return values, np.minimum.accumulate(np.transpose(passing).clip(max=1), axis=1)

    @property
    def sample(self) -> tuple[Array, Array]:
        """Each path's values in the user's units, and their points' weights."""
        drawn = self._in_user_units(self._alone.for_plots)
        return drawn.paths, drawn.sample.weights

    def _of_the_rarer(self, event: Event, is_rare: bool) -> Answer:
        many, drawn = self._around(event) if is_rare else (self._glance, self._plain)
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
        """The median of some paths, less its mean, in the user's units."""
        drawn = self._plain
        typical = self.scale.inverse(np.median(drawn.paths[: PATHS // 12], axis=0))
        return typical - np.average(typical, weights=drawn.sample.weights)

    @property
    def _glance(self) -> ImportanceSample:
        return self._together.glance.of_output(self._k)

    @property
    def _plain(self) -> PathValues:
        return self._together.plain(self._k)

    def _in_user_units(self, drawn: PathValues) -> PathValues:
        return replace(drawn, paths=self.scale.inverse(drawn.paths))

    def _around(self, event: Event) -> tuple[ImportanceSample, PathValues]:
        return self._alone.in_a_tail(lambda _: event)


def _passing_with(tail: float, sign: int, sample: ImportanceSample) -> Event:
    """The event that has the probability `tail` under the sample's mean."""
    return _passing(sample.threshold(tail, sign), sign)


def _passing(threshold: float, sign: int) -> Event:
    return Event(low=threshold) if sign > 0 else Event(high=threshold)


def _mean(paths: Array, weights: Array) -> Array:
    return paths @ weights / weights.sum()


def _std(paths: Array, weights: Array) -> Array:
    return np.sqrt(_mean(np.square(paths - _mean(paths, weights)[:, None]), weights))


def _passed(tails: Array, sign: int, paths: Array, weights: Array) -> Array:
    """The values that each path passes with those probabilities, upward if `sign` is 1."""
    order = np.argsort(paths, axis=1)[:, ::-sign]
    beyond = weights.take(order).cumsum(axis=1)
    beyond -= (weights / 2).take(order)
    after = np.array([(beyond < tail).sum(axis=1, dtype=np.int32) for tail in tails])
    rows, around = np.arange(len(paths)), np.clip([after - 1, after], 0, paths.shape[1] - 1)
    (low, high), (first, second) = beyond[rows, around], paths[rows, order[rows, around]]
    gaps = np.where(high > low, high - low, np.inf)
    return first + (second - first) * (tails[:, None] - low) / gaps
