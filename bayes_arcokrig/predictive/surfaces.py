"""Posterior paths of the top level as functions, which cost the same at every further point."""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.detail import Detail
from bayes_arcokrig.predictive.emulator import Emulator

_AT_ONCE = 2**19  # paths × points in a call: more repay Python's overhead, fewer stay in the cache
_FEWEST_POINTS, _MOST_POINTS = 128, 1024
# A solver that wants more points in a call gets up to so many times those.
_STRETCH = 8


class PathFunctions:
    """Paths without noise, one for each row of the levels' `variates`.

    They are exact jointly at the runs and the `centres`. Elsewhere each point has its exact
    distribution, of which the part that those leave open is drawn as `Detail`. With `rough`, that
    takes in a deterministic code's nugget, and the mean has its joins, as a prediction does.
    """

    def __init__(
        self,
        emulator: Emulator,
        centres: Array,
        variates: Sequence[Variates],
        rng: np.random.Generator,
        *,
        rough: bool,
    ) -> None:
        (*below, own), stage, lower = variates, emulator.top, emulator.lower
        model, process, size = stage.model, stage.process, len(own.rows)
        self._emulator, self._size, self._rough = emulator, size, rough
        self._lower = PathFunctions(lower, centres, below, rng, rough=rough) if below else None
        count = _AT_ONCE // (size * len(emulator.runs.outputs))
        count = int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))
        wanted = max(each.model.solver_kind.workload.points_per_call for each in emulator.stages)
        self.points_at_once = int(np.clip(wanted, count, _STRETCH * count))

        errors = np.empty((size, len(emulator.runs.outputs), 0))
        if len(x := model.coupling.correlated_at):
            errors = self._below(x) - (lower.mean(x) if rough else lower.moments(x).mean)
        sites = emulator.sites(centres, self._below(centres).mean(axis=0))
        self._detail = Detail(stage, sites, own.further(), rng)
        # Each draw has equally many slots, and the paths are dealt among them at random.
        each = -(-size // process.size)
        self._slots = rng.permutation(each * process.size)[:size]
        owners = np.zeros(each * process.size, dtype=np.intp)
        owners[self._slots] = np.arange(size)
        parts = list(process.in_parts((model.runs + len(centres)) * self.points_at_once))
        self._owners = np.split(owners, np.cumsum([len(part) * each for part in parts])[:-1])
        self._surfaces = [
            part.surfaces(sites, errors[rows], own.of(rows), rough=rough)
            for part, rows in zip(parts, self._owners, strict=True)
        ]
        self._coefficients = stage.allowance.coefficients(size, model.dof, rng)

    def in_user_units(self, x: Array) -> Array:
        return self._emulator.runs.in_user_units(self(x))

    def __call__(self, x: Array) -> Array:
        """On the outputs' scales, (size, p, m)."""
        paths = np.empty((self._size, len(self._emulator.runs.outputs), len(x)))
        for start in range(0, len(x), self.points_at_once):
            some = slice(start, start + self.points_at_once)
            paths[..., some] = self._at(x[some])
        return paths

    def _at(self, x: Array) -> Array:
        emulator, lower = self._emulator, self._below(x)
        sites = emulator.sites(x, lower.mean(axis=0))
        detail = self._detail(sites.points)
        pairs = zip(self._surfaces, self._owners, strict=True)
        paths = np.concatenate([each(sites, lower[rows], detail[rows]) for each, rows in pairs])
        paths = paths[self._slots]
        paths += emulator.top.allowance.paths(sites.points.z, self._coefficients)
        if self._rough:
            paths += emulator.shift(x)
        paths[..., sites.known] = sites.values
        return paths

    def _below(self, x: Array) -> Array:
        if self._lower is None:
            return np.zeros((self._size, len(self._emulator.runs.outputs), len(x)))
        return self._lower(x)
