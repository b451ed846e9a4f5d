"""Many weighted points of the random inputs, each with a quick prediction of the output."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.analysis.batches import BATCHES
from bayes_arcokrig.analysis.events import Event
from bayes_arcokrig.analysis.inputs.joint import RandomInputs, SampleTable
from bayes_arcokrig.analysis.propagation.mixture import Mixture, fitted_to
from bayes_arcokrig.predictive.conditional import variance
from bayes_arcokrig.predictive.emulator import Emulator

_EACH = 2048  # points in a batch, and in a round of adaptation
_IN_TAILS = 512  # and so many more for the tails of each input
_FAR = 5.0  # out to this normal score
_MOST_ROUNDS = 8
# A probability whose standard error is above this share of it gets so many times the points.
_FINE_ENOUGH, _FINER = 0.01, 4
# Points go to where the event holds at the mean, and at so many sd beyond it.
_BENEFITS = (0.0, 2.0)
_LEADERS = 128  # until so many points are in a region, those nearest to it stand in
_NEGLIGIBLE = 1e-11  # no points are sent to a region that is less likely


@dataclass(frozen=True, eq=False)
class Survey:
    x: Array  # (m, d)
    weights: Array  # their sum over a region estimates its probability
    batch: Index
    mean: Array  # on the output's scale
    sd: Array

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
        """What the mean passes with that probability, upward or downward."""
        order = np.argsort(-sign * self.mean)
        return float(
            self.mean[order.take(self.weights[order].cumsum().searchsorted(tail), mode="clip")]
        )

    def condensed(self, margin: Array, count: int, rng: np.random.Generator) -> "Survey":
        """About `count` points, each of which stands for a group with like margins.

        No group has margins of both signs, and groups are smallest near zero and at the extremes.
        So the few points give all but the same distribution of the margin as the many do.
        """
        rows, weights = [], []
        with np.errstate(divide="ignore"):
            luck = rng.standard_exponential(len(margin)) / self.weights  # the least one is picked
        for batch in range(BATCHES):
            own = np.flatnonzero(self.batch == batch)
            own = own[np.argsort(margin[own], kind="stable")]
            ends = np.unique([0, (margin[own] <= 0).sum(), len(own)])
            shares = np.sin(np.linspace(0, np.pi / 2, count // BATCHES // (len(ends) - 1) + 1)) ** 2
            cuts = np.unique([np.rint(a + (b - a) * shares) for a, b in pairwise(ends)])
            starts = (
                np.arange(len(own)) if len(own) <= count // BATCHES else cuts[:-1].astype(np.intp)
            )
            group = starts.searchsorted(np.arange(len(own)), side="right")
            rows.append(own[np.lexsort([luck[own], group])[starts]])
            weights.append(np.add.reduceat(self.weights[own], starts))
        k = np.concatenate(rows)
        return Survey(self.x[k], np.concatenate(weights), self.batch[k], self.mean[k], self.sd[k])


class Surveyor:
    """For one output of an emulator that has few draws and a finite variance."""

    def __init__(self, emulator: Emulator, output: int, inputs: RandomInputs) -> None:
        self._emulator, self._output, self._inputs = emulator, output, inputs

    @cached_property
    def _rows(self) -> Survey:
        """Those of a table, which serve for every question."""
        x = self._inputs.typical
        return self._at(x, np.full(len(x), 1 / len(x)))

    def glance(self, rng: np.random.Generator) -> Survey:
        """A few points with equal weights, or all the rows of a table."""
        if isinstance(inputs := self._inputs, SampleTable):
            return self._rows
        x = inputs.from_unit(sobol(len(inputs.free), _EACH, rng))
        return self._at(x, np.full(len(x), 1 / len(x)))

    def everywhere(self, rng: np.random.Generator) -> Survey:
        """Many points of the inputs' own distributions, and some more that each have one input
        anywhere out to its far tails, where a rare value may have a large effect."""
        if isinstance(inputs := self._inputs, SampleTable):
            return self._rows
        d = len(inputs.free)
        usual, far = sobol(d, BATCHES * _EACH, rng), sobol(d + 1, BATCHES * _IN_TAILS, rng)
        rows, which = np.arange(len(far)), (far[:, 0] * d).astype(np.intp) + 1
        far[rows, which] = special.ndtr(_FAR * (2 * far[rows, which] - 1))
        unit = np.hstack([each.reshape(BATCHES, -1, d) for each in (usual, far[:, 1:])])
        scores = special.ndtri(unit).clip(-_FAR, _FAR)
        crowding = np.exp(scores**2 / 2).mean(axis=2) * np.sqrt(2 * np.pi) / (2 * _FAR)
        weights = 1 / (_EACH + _IN_TAILS * crowding)
        weights /= BATCHES * weights.sum(axis=1, keepdims=True)
        return self._at(inputs.from_unit(unit.reshape(-1, d)), weights.ravel())

    def toward(
        self, aim: Callable[[Survey], Event], rng: np.random.Generator, batches: int = BATCHES
    ) -> Survey:
        """With many points in and around an event, however rare, which may depend on the points."""
        if isinstance(inputs := self._inputs, SampleTable):
            return self._rows

        def drawn(mixture: Mixture, count: int) -> tuple[Array, Survey]:
            scores, weights = mixture.draw(count, rng)
            x = inputs.from_unit(special.ndtr(scores))
            return scores, self._at(x, weights)

        mixture = Mixture.wide(len(inputs.free))
        for number in range(_MOST_ROUNDS):
            scores, survey = drawn(mixture, _EACH)
            margin, regions, is_settled = aim(survey).margin(survey.mean), [], number > 0
            for benefit in _BENEFITS:
                reach = margin + benefit * survey.sd
                inside = int((reach > 0).sum())
                leaders = np.argsort(-reach)[: max(inside, _LEADERS)]
                # In many inputs, the first rounds' weights are far too small.
                if number < 2 or survey.weights[leaders].sum() > _NEGLIGIBLE:
                    region, is_whole = fitted_to(scores[leaders], survey.weights[leaders], rng)
                    regions.append(region)
                    is_settled &= is_whole and inside >= _LEADERS
            mixture = Mixture.around(regions) if regions else mixture
            if is_settled:
                break
        survey = drawn(mixture, batches * _EACH)[1]
        if batches == BATCHES and survey.is_coarse_for(aim(survey)):
            return drawn(mixture, _FINER * batches * _EACH)[1]
        return survey

    def _at(self, x: Array, weights: Array) -> Survey:
        # Points that follow each other stay together, as a net's must. A table may be a chain.
        batch = np.arange(len(x)) * BATCHES // len(x)
        found = np.empty((2, len(x)))
        step = max(_EACH, self._emulator.points_at_once)
        for start in tracked(range(0, len(x), step), "Surveying the inputs"):
            conditionals = self._emulator.conditionals(x[start : start + step], noise=False)
            found[:, start : start + step] = [
                v[self._output] for v in (conditionals[-1].mean, variance(conditionals))
            ]
        return Survey(x, weights, batch, found[0], np.sqrt(found[1]))


def by_priority(mass: Array, count: int, rng: np.random.Generator) -> tuple[Index, Array]:
    """Up to `count` different rows, picked at random by their mass, and the mass that each then
    stands for. This is the priority sampling of Duffield, Lund and Thorup (2007)."""
    priority = mass / (1 - rng.random(len(mass)))
    order = np.argsort(-priority, kind="stable")
    least = priority[order[count]] if count < len(mass) else 0.0
    return order[:count], np.maximum(mass[order[:count]], least)
