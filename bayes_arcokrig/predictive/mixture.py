"""One level's kriging at each of its draws of θ: a mixture of Gaussian processes."""

from collections.abc import Iterator

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import (
    CACHE_DOUBLES,
    FEWEST_AT_ONCE,
    WORK_DOUBLES,
    Kriging,
    Solution,
)
from bayes_arcokrig.predictive.conditional import Conditional


class GPMixture:
    """A level's model with K equally likely draws of its candidate and θ, sorted by candidate."""

    def __init__(self, model: LevelModel, candidate: Index, theta: Array) -> None:
        self.model, self.size = model, len(theta)
        self.solutions: list[Solution] = []
        for k in np.unique(candidate):
            solver, rows = model.solver(k), theta[candidate == k]
            step = max(solver.batch, WORK_DOUBLES // model.runs**2)
            self.solutions += [solver.at(rows[j : j + step]) for j in range(0, len(rows), step)]

    def in_parts(self, numbers: int) -> Iterator[Solution]:
        """All draws in batches that fit the cache, where each draw needs this many `numbers`."""
        step = max(FEWEST_AT_ONCE, CACHE_DOUBLES // numbers)
        for solution in self.solutions:
            if step >= len(solution):
                yield solution
            else:
                yield from (solution[k : k + step] for k in range(0, len(solution), step))

    def at(self, sites: Sites) -> "MixtureKriging":
        return MixtureKriging(self, sites)

    def slopes(self, sites: Sites) -> Array:
        """`Solution.slopes`, averaged over the draws."""
        parts = self.in_parts(self.model.runs * len(sites))
        return np.sum([part.slopes(sites) for part in parts], axis=0) / self.size

    @cached_property
    def coefficients(self) -> Array:
        """The reduced regression's coefficients, averaged over the draws, (p, q)."""
        by_draw = np.concatenate([each.estimates().coefficients for each in self.solutions])
        return by_draw.mean(axis=0)

    def noise_variance(self) -> Array:
        """The variance between repeats of a typical run, (p,)."""
        runs = self.model.design.runs
        by_draw = [np.median(each.noise_variance(runs), axis=2) for each in self.solutions]
        own = np.concatenate(by_draw).mean(axis=0)
        stated = self.model.level.sd
        return own if stated is None else own + np.median(stated**2, axis=0)

    def residual_directions(self) -> Array:
        """Each output's whitened residuals, as a unit vector averaged over the draws: (p, n)."""
        white = np.concatenate([each.residuals() for each in self.solutions])
        return _unit(_unit(white).sum(axis=0))

    def at_draw(self, draw: int) -> Solution:
        for solution in self.solutions:
            if draw < len(solution):
                break
            draw -= len(solution)
        return solution[draw : draw + 1]


class MixtureKriging:
    """The mixture at some sites. It keeps the kriging of each solution that was worked on whole,
    since a level above asks for the covariance with its runs again at every new point."""

    def __init__(self, mixture: GPMixture, sites: Sites) -> None:
        self._mixture, self._sites, self._runs = mixture, sites, mixture.model.runs
        self._kept: dict[Solution, Kriging] = {}

    def conditional(self, spread: bool, noise: bool, shift: Array | float = 0.0) -> Conditional:
        """With its locations moved by `shift`, which broadcasts to (K, p, m)."""
        mixture, sites, end = self._mixture, self._sites, 0
        numbers = np.empty((5 if spread else 1, mixture.size, *sites.base.shape))
        is_streamed = all(each.streams(sites, spread) for each in mixture.solutions)
        for part in mixture.solutions if is_streamed else mixture.in_parts(self._runs * len(sites)):
            self._of(part).fill(numbers[:, end : (end := end + len(part))], noise)
        numbers[0] += shift
        return Conditional(numbers[0], mixture.model.dof, numbers[1:] if spread else None)

    def covariance(self, other: "MixtureKriging", groups: int = 1) -> Array:
        """`Kriging.covariance`, averaged over the draws."""
        sites, others = self._sites, other._sites
        total = np.zeros((2, *sites.base.shape, len(others) // groups))
        for part in self._mixture.in_parts((self._runs + len(sites)) * len(others)):
            here = self._of(part)
            total += here.covariance(here if other is self else other._of(part), groups)
        return total / self._mixture.size

    def response(self) -> tuple[Array, Array]:
        """`Kriging.response`, averaged over the draws."""
        parts, size = self._mixture.in_parts(self._runs * len(self._sites)), self._mixture.size
        slopes, through_runs = zip(*(self._of(part).response() for part in parts), strict=True)
        return np.sum(slopes, axis=0) / size, np.sum(through_runs, axis=0) / size

    def _of(self, part: Solution) -> Kriging:
        found, m = self._kept.get(part) or part.predict(self._sites), len(self._sites)
        # At no more sites than runs, it takes about as much memory as the solution itself.
        is_small = m <= self._runs or len(part) * self._runs * m <= CACHE_DOUBLES
        if is_small and part in self._mixture.solutions:
            self._kept[part] = found
        return found


def _unit(vectors: Array) -> Array:
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(length > 0, length, 1)
