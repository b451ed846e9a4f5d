"""Importance samples of the random inputs, with a quick prediction of the output at each point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special, stats

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig._support.shares import INTERVAL_SD
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import RandomInputs, SampleTable
from bayes_arcokrig.analysis.monte_carlo import BATCHES, SURVEY_POINTS
from bayes_arcokrig.analysis.outputs import OutputFunction
from bayes_arcokrig.predictive.conditional import variance
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.sampling.mixture import SphericalMixture, effective_size, truncated

_TAIL_POINTS, _TAIL_REACH = 512, 5.0  # further points in a batch, and their largest normal score
# Normals about the origin with these sds find the regions. With this share of the points, they then
# guard against any that was missed.
_WIDE_SDS, _WIDE_SHARE = (1.0, 1.7, 3.0), 0.3
_MOST_ROUNDS = 8
_ELITE = 128  # until a region has this number of points, those nearest to it stand in
_COMPONENTS = 3, 12  # the fewest and the most for a region
_NEGLIGIBLE = 1e-11  # no points are sent to a region that is less likely
# A probability whose relative standard error is above the first gets the second times the points.
_FINE_ENOUGH, _FINER = 0.01, 4


@dataclass(frozen=True, eq=False)
class ImportanceSample:
    x: Array  # (m, d)
    weights: Array  # their sum over a region estimates its probability
    batch: Index  # for the Monte Carlo error
    mean: Array  # on the output's scale, (m,), or (p, m) for several outputs
    sd: Array

    @property
    def batch_starts(self) -> Index:
        """Where each batch but the first begins."""
        return self.batch.searchsorted(np.arange(1, BATCHES))

    def of_output(self, k: int) -> "ImportanceSample":
        return self if self.mean.ndim == 1 else replace(self, mean=self.mean[k], sd=self.sd[k])

    def partners_in(self, other: "ImportanceSample") -> Index:
        """For each point, the one of the same batch in another sample whose mean has the same
        weighted rank. A batch must have the same total weight in both."""
        own, theirs = (np.lexsort([each.mean, each.batch]) for each in (self, other))
        ranks, weights = np.empty(len(own)), self.weights[own]
        ranks[own] = weights.cumsum() - weights / 2
        return theirs.take(other.weights[theirs].cumsum().searchsorted(ranks), mode="clip")

    def share(self, event: Event) -> float:
        """The probability that the mean has the event."""
        return float(self.weights @ (event.margin(self.mean) > 0))

    def is_coarse_for(self, event: Event) -> bool:
        """Whether its Monte Carlo error matters, by itself and beside the emulator's doubt."""
        z = event.standard_margin(self.mean, self.sd)
        shares = np.bincount(self.batch, self.weights * (z > 0))
        error, doubt = shares.std() * np.sqrt(BATCHES), self.weights @ special.ndtr(-np.abs(z))
        return bool(error > max(_FINE_ENOUGH * shares.sum(), doubt))

    def threshold(self, tail: float, sign: int) -> float:
        """The value that the mean passes with probability `tail`: upward if `sign` is 1."""
        order = np.argsort(-sign * self.mean)
        return float(
            self.mean[order.take(self.weights[order].cumsum().searchsorted(tail), mode="clip")]
        )

    def condensed(self, margin: Array, count: int, rng: np.random.Generator) -> "ImportanceSample":
        """A stratified subsample of about `count` points: one for each stratum of the `margin`.

        No stratum has margins of both signs, and strata are smallest near zero and at the extremes.
        So the few points give all but the same distribution of the margin as the many do. A point
        is picked by weight, at a place in its stratum that the batches spread evenly between them.
        """
        rows, weights, offsets = [], [], rng.random(count)
        for batch in range(BATCHES):
            own = np.flatnonzero(self.batch == batch)
            own = own[np.argsort(margin[own])]
            ends = np.unique([0, (margin[own] <= 0).sum(), len(own)])
            shares = np.sin(np.linspace(0, np.pi / 2, count // BATCHES // (len(ends) - 1) + 1)) ** 2
            cuts = np.unique([np.rint(a + (b - a) * shares) for a, b in pairwise(ends)])
            starts = (
                np.arange(len(own)) if len(own) <= count // BATCHES else cuts[:-1].astype(np.intp)
            )
            weights.append(np.add.reduceat(self.weights[own], starts))
            before = np.r_[0, self.weights[own].cumsum()]
            places = before[starts] + (offsets[: len(starts)] + batch / BATCHES) % 1 * weights[-1]
            picks = before.searchsorted(places, side="right") - 1
            rows.append(own[picks.clip(starts, np.r_[starts[1:], len(own)] - 1)])
        k = np.concatenate(rows)
        return ImportanceSample(
            self.x[k], np.concatenate(weights), self.batch[k], self.mean[..., k], self.sd[..., k]
        )


class ImportanceSampler:
    """Draws samples for one output of an emulator that has few draws and a finite variance, or of
    a function of the outputs. Those that aim at no event may be for several."""

    def __init__(
        self, source: Emulator | OutputFunction, output: int | Index, inputs: RandomInputs
    ) -> None:
        self._source, self._output, self._inputs = source, output, inputs

    @cached_property
    def _table(self) -> ImportanceSample:
        """The rows of a table, which serve for every question."""
        x = self._inputs.typical
        return self._at(x, np.full(len(x), 1 / len(x)))

    def glance(self, rng: np.random.Generator) -> ImportanceSample:
        """A few points with equal weights, or all the rows of a table."""
        if isinstance(inputs := self._inputs, SampleTable):
            return self._table
        x = inputs.from_unit(sobol(len(inputs.free), SURVEY_POINTS, rng))
        return self._at(x, np.full(len(x), 1 / len(x)))

    def everywhere(self, rng: np.random.Generator) -> ImportanceSample:
        """Many points of the inputs' own distributions, and some more that each have one input
        anywhere out to its far tails, where a rare value may have a large effect."""
        if isinstance(inputs := self._inputs, SampleTable):
            return self._table
        d = len(inputs.free)
        usual, far = (
            sobol(d, BATCHES * SURVEY_POINTS, rng),
            sobol(d + 1, BATCHES * _TAIL_POINTS, rng),
        )
        rows, which = np.arange(len(far)), (far[:, 0] * d).astype(np.intp) + 1
        far[rows, which] = special.ndtr(_TAIL_REACH * (2 * far[rows, which] - 1))
        unit = np.hstack([each.reshape(BATCHES, -1, d) for each in (usual, far[:, 1:])])
        scores = special.ndtri(unit).clip(-_TAIL_REACH, _TAIL_REACH)
        crowding = np.exp(scores**2 / 2).mean(axis=2) * np.sqrt(2 * np.pi) / (2 * _TAIL_REACH)
        weights = 1 / (SURVEY_POINTS + _TAIL_POINTS * crowding)
        weights /= BATCHES * weights.sum(axis=1, keepdims=True)
        return self._at(inputs.from_unit(unit.reshape(-1, d)), weights.ravel())

    def toward(
        self,
        aim: Callable[[ImportanceSample], Event],
        rng: np.random.Generator,
        rough: bool = False,
    ) -> ImportanceSample:
        """Many points in and around an event, however rare, by the cross-entropy method in the
        inputs' normal scores. `aim` gives the event, which may depend on the points so far. A
        `rough` sample has half as many, and gets no more however large its error."""
        if isinstance(inputs := self._inputs, SampleTable):
            return self._table

        def drawn(mixture: SphericalMixture, count: int) -> tuple[Array, ImportanceSample]:
            scores = mixture.draw(rng, count)
            logs = stats.norm.logpdf(scores).sum(axis=1) - mixture.log_density(scores)
            return scores, self._at(inputs.from_unit(special.ndtr(scores)), np.exp(logs) / count)

        mixture = wide_mixture(len(inputs.free))
        for number in range(_MOST_ROUNDS):
            scores, sample = drawn(mixture, SURVEY_POINTS)
            margin, regions, is_settled = aim(sample).margin(sample.mean), [], number > 0
            # Points go where the mean has the event, and where its interval reaches it.
            for reach in margin, margin + INTERVAL_SD * sample.sd:
                inside = int((reach > 0).sum())
                elite = np.argsort(-reach)[: max(inside, _ELITE)]
                # In many inputs, the first rounds' weights are far too small.
                if number < 2 or sample.weights[elite].sum() > _NEGLIGIBLE:
                    logs = np.log(np.maximum(sample.weights[elite], np.finfo(float).tiny))
                    regions.append(fitted_mixture(scores[elite], logs, rng))
                    is_settled &= inside >= _ELITE and effective_size(logs) >= _ELITE / 2
            if regions:
                mixture = with_wide_mixture(regions)
            if is_settled:
                break
        count = BATCHES * SURVEY_POINTS
        sample = drawn(mixture, count // 2 if rough else count)[1]
        if not rough and sample.is_coarse_for(aim(sample)):
            return drawn(mixture, _FINER * count)[1]
        return sample

    def _at(self, x: Array, weights: Array) -> ImportanceSample:
        # Points that follow each other stay together, as a net's must. A table may be a chain.
        batch = np.arange(len(x)) * BATCHES // len(x)
        found = np.empty((2, *np.shape(self._output), len(x)))
        step = max(SURVEY_POINTS, getattr(self._source, "points_at_once", 0))
        for start in tracked(range(0, len(x), step), "Surveying the inputs"):
            some = slice(start, start + step)
            found[..., some] = self._mean_and_sd(x[some])[:, self._output]
        return ImportanceSample(x, weights, batch, *found)

    def _mean_and_sd(self, x: Array) -> Array:
        if isinstance(self._source, OutputFunction):
            return self._source.guide(x)
        conditionals = self._source.conditionals(x, noise=False)
        return np.array([conditionals[-1].mean, np.sqrt(variance(conditionals))])


def wide_mixture(dimension: int) -> SphericalMixture:
    sds = np.array(_WIDE_SDS)
    return SphericalMixture(np.full(len(sds), 1 / len(sds)), np.zeros((len(sds), dimension)), sds)


def with_wide_mixture(regions: list[SphericalMixture]) -> SphericalMixture:
    shares = [_WIDE_SHARE, *[(1 - _WIDE_SHARE) / len(regions)] * len(regions)]
    return SphericalMixture.joined([wide_mixture(regions[0].means.shape[1]), *regions], shares)


def fitted_mixture(scores: Array, log_weights: Array, rng: np.random.Generator) -> SphericalMixture:
    """More components find separate parts of a region, and fewer suit many inputs."""
    size = effective_size(log_weights := truncated(log_weights, _ELITE / 2))
    count = int(np.clip(size / scores.shape[1], *_COMPONENTS))
    return SphericalMixture.fit(scores, special.softmax(log_weights), count, size, rng)


def by_priority(mass: Array, count: int, rng: np.random.Generator) -> tuple[Index, Array]:
    """Up to `count` different rows, picked at random by their mass, and the mass that each then
    stands for. This is the priority sampling of Duffield, Lund and Thorup (2007)."""
    priority = mass / (1 - rng.random(len(mass)))
    order = np.argsort(-priority, kind="stable")
    least = priority[order[count]] if count < len(mass) else 0.0
    return order[:count], np.maximum(mass[order[:count]], least)
