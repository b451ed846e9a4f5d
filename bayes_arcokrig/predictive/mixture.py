"""One level's predictive process over a set of draws, given the level below."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import (
    Array,
    Index,
    pair_ends,
    pair_inner,
)
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Solution
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.conditional import Conditional, average

# Draws are solved for together while their matrices hold no more than this many numbers.
_SOLVED_AT_ONCE = 4_000_000
# Fewer draws at a time would spend their time reading the distances, which they share.
_FEWEST_AT_ONCE = 4
# More are taken while their arrays hold up to so many numbers, which about fills a core's cache.
_NUMBERS_AT_ONCE = 160_000
# A path has a number for each output and run, or each point if it reads only a few runs. So many
# are worked on at once, or as many as the result has if that is more.
_PATHS_AT_ONCE = 1_000_000
_DRAWS_TIMES_PAIRS = 2**25  # paths at m points share so many draws over m²
_FEWEST_FOR_PATHS = 64  # but no fewer than these


@dataclass(frozen=True)
class Moments:
    """Of a level at two sets of points."""

    mean: Array  # (p, m)
    other_mean: Array  # (p, m′)
    covariance: Array  # (p, m, m′), or in groups as in `_support.arrays`


class GPMixture:
    """A level's model with K equally likely draws of its candidate and θ, sorted by candidate."""

    def __init__(self, model: LevelModel, candidate: Index, theta: Array) -> None:
        self.model, self.size = model, len(theta)
        self.solutions: list[Solution] = []
        for k in np.unique(candidate):
            solver, rows = model.solver(k), theta[candidate == k]
            step = max(solver.batch, _SOLVED_AT_ONCE // model.runs**2)
            self.solutions += [solver.at(rows[j : j + step]) for j in range(0, len(rows), step)]

    def in_parts(self, numbers: int) -> Iterator[Solution]:
        """All draws, a few at a time, for work on so many numbers for each."""
        step = max(_FEWEST_AT_ONCE, _NUMBERS_AT_ONCE // numbers)
        for solution in self.solutions:
            if step >= len(solution):
                yield solution
            else:
                yield from (solution[k : k + step] for k in range(0, len(solution), step))

    def conditional(self, sites: Sites, spread: bool, noise: bool, shift: Array) -> Conditional:
        """With its locations moved by `shift`, (p, m)."""
        numbers, end = np.empty((5 if spread else 1, self.size, *shift.shape)), 0
        for part in self.in_parts(self.model.runs * len(sites)):
            part.predict(sites).fill(numbers[:, end : (end := end + len(part))], noise)
        numbers[0] += shift
        return Conditional(numbers[0], self.model.dof, numbers[1:] if spread else None)

    def moments(
        self, sites: Sites, others: Sites, lower: Array, noise: bool, groups: int = 1
    ) -> Moments:
        """Of the average over the draws, when the level below has the covariance `lower`."""
        own, carried, locations = np.zeros_like(lower), np.zeros_like(lower), []
        for part in self.in_parts((self.model.runs + len(sites)) * len(others)):
            here = part.predict(sites)
            there = here if others is sites else part.predict(others)
            locations.append(np.dstack([here.location, there.location]))
            terms = here.covariance(there, noise, groups)
            for total, term in zip((own, carried), terms, strict=True):
                total += term
        location, m = np.concatenate(locations), len(sites)
        mean = average(location)
        offset = (location - mean).swapaxes(0, 1)
        between = pair_inner(offset[..., :m], offset[..., m:], groups)
        is_open = np.logical_and(*pair_ends(~sites.known, ~others.known, groups))
        total = (own + carried * lower + between) / self.size
        return Moments(mean[:, :m], mean[:, m:], total * is_open)

    def response(self, sites: Sites) -> tuple[Array, Array]:
        """`Kriging.response`, averaged over the draws."""
        parts = self.in_parts(self.model.runs * len(sites))
        slopes, through_runs = zip(*(part.predict(sites).response() for part in parts), strict=True)
        return np.sum(slopes, axis=0) / self.size, np.sum(through_runs, axis=0) / self.size

    def slopes(self, sites: Sites) -> Array:
        """`Solution.slopes`, averaged over the draws."""
        parts = self.in_parts(self.model.runs * len(sites))
        return np.sum([part.slopes(sites) for part in parts], axis=0) / self.size

    @cached_property
    def coefficients(self) -> Array:
        """Of the reduced regression, averaged over the draws, (p, q)."""
        by_draw = np.concatenate([each.estimates().coefficients for each in self.solutions])
        return by_draw.mean(axis=0)

    def noise_variance(self) -> Array:
        """Between repeats of a typical run, (p,)."""
        runs = self.model.design.runs
        by_draw = [np.median(each.noise_variance(runs), axis=2) for each in self.solutions]
        own = np.concatenate(by_draw).mean(axis=0)
        stated = self.model.level.sd
        return own if stated is None else own + np.median(stated**2, axis=0)

    def residual_directions(self) -> Array:
        """Each output's whitened residuals, as a unit vector averaged over the draws: (p, n)."""
        white = np.concatenate([each.residuals() for each in self.solutions])
        return _unit(_unit(white).sum(axis=0))

    def draws_of(self, variates: Variates) -> Index:
        """The draw that each path takes."""
        return (variates.shares * self.size).astype(int)

    def paths(self, sites: Sites, lower: Array, errors: Array, variates: Variates) -> Array:
        """`Solution.paths`, with each path at a draw of its own."""
        draw, most = self.draws_of(variates), _DRAWS_TIMES_PAIRS // len(sites) ** 2
        if (most := max(most, _FEWEST_FOR_PATHS)) < self.size:
            draw = evenly(most, self.size)[draw * most // self.size]
        runs = self.model.runs_per_point or len(sites)
        step = max(1, max(_PATHS_AT_ONCE, lower.size) // (lower.shape[1] * runs))
        result, first = np.empty((2, *lower.shape)), 0
        for solution in self.solutions:
            for k in np.unique(draw[(first <= draw) & (draw < first + len(solution))]):
                every, one = np.flatnonzero(draw == k), solution[k - first : k - first + 1]
                for rows in np.split(every, range(step, len(every), step)):
                    result[:, rows] = one.paths(sites, lower[rows], errors[rows], variates.of(rows))
            first += len(solution)
        return result


def _unit(vectors: Array) -> Array:
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)
