"""Posterior paths of the top level as functions, which cost the same at every further point."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.posterior.sites import Cover
from bayes_arcokrig.predictive.emulator import Emulator

_AT_ONCE = 2**16  # paths × points in a call: more repay Python's overhead, fewer stay in the cache
_FEWEST_POINTS, _MOST_POINTS = 128, 1024
# A solver that wants more points in a call gets up to so many times those.
_STRETCH = 16


class PathFunctions:
    """`size` paths without the nugget, over a region that each half of `cover` fills evenly.
    The halves must be independent, since one measures the gaps that the other leaves.

    `size` must be a multiple of each level's number of draws.
    """

    def __init__(
        self, emulator: Emulator, cover: Array, size: int, rng: np.random.Generator
    ) -> None:
        self._emulator, self._size = emulator, size
        count = _AT_ONCE // (size * len(emulator.runs.outputs))
        count = int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))
        wanted = max(stage.model.solver_kind.workload.points_per_call for stage in emulator.stages)
        self.points_at_once = int(np.clip(wanted, count, _STRETCH * count))
        model, process, lower = emulator.top.model, emulator.top.process, emulator.lower
        self._lower = PathFunctions(lower, cover, size, rng) if lower.stages else None
        # Each draw of this level gets paths from many draws of the level below.
        self._pairing = rng.permutation(size)
        errors = np.empty((size, len(emulator.runs.outputs), 0))
        if len(x := model.coupling.correlated_at):
            errors = self._below(x) - lower.moments(x).mean
        points, half = model.points(cover, self._below(cover).mean(axis=0)), len(cover) // 2
        covered = Cover(points[:half], points[half:])
        parts = list(process.in_parts((model.runs + len(covered.centres)) * self.points_at_once))
        self._ends = np.cumsum([len(part) * size // process.size for part in parts])[:-1]
        pairs = zip(parts, np.split(errors, self._ends), strict=True)
        self._surfaces = [part.surfaces(covered, own, rng) for part, own in pairs]
        self._allowance = emulator.top.allowance
        self._coefficients = self._allowance.coefficients(size, model.dof, rng)

    def in_user_units(self, x: Array) -> Array:
        return self._emulator.runs.in_user_units(self(x))

    def __call__(self, x: Array) -> Array:
        """On the outputs' scales, (size, p, m)."""
        lower = self._below(x)
        sites = self._emulator.sites(x, lower.mean(axis=0))
        pairs = zip(self._surfaces, np.split(lower, self._ends), strict=True)
        paths = np.concatenate([surfaces(sites, own) for surfaces, own in pairs])
        return paths + self._allowance.paths(sites.points.z, self._coefficients)

    def _below(self, x: Array) -> Array:
        if self._lower is None:
            return np.zeros((self._size, len(self._emulator.runs.outputs), len(x)))
        return self._lower(x)[self._pairing]
