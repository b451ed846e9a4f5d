"""Posterior paths of the top level as functions, which cost the same at every further point."""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.detail import FourierResidual
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.pull import RunShrinkage

_AT_ONCE = 2**19  # paths × points in a call: more repay Python's overhead, fewer stay in the cache
_FEWEST_POINTS, _MOST_POINTS = 128, 1024
# A solver that wants more points in a call gets up to so many times those.
_STRETCH = 8


class PathFunctions:
    """Paths without noise, one for each row of the levels' `variates`.

    They are exact jointly at the runs and the `centres`. Elsewhere each point has its exact
    distribution. The part that those leave open is a `FourierResidual`. With `rough`, that
    takes in a deterministic code's nugget, and the mean has its joins, as a prediction does.

    A level above conditions on this one's errors at its runs, `above`. So those are centres too,
    and no other point shares their roughness.
    """

    def __init__(
        self,
        emulator: Emulator,
        centres: Array,
        variates: Sequence[Variates],
        rng: np.random.Generator,
        *,
        rough: bool,
        above: Array | None = None,
    ) -> None:
        (*below, own), level, lower = variates, emulator.top, emulator.lower
        model, mixture, size = level.model, level.mixture, len(own.rows)
        self._emulator, self._size, self._rough = emulator, size, rough
        self._variates, self._smearing_normal = own, own.further(3).normal(1)
        above, self._lower = centres[:0] if above is None else above, None
        if below:
            needed = np.vstack([above, model.coupling.correlated_at])
            self._lower = PathFunctions(lower, centres, below, rng, rough=rough, above=needed)
        count = _AT_ONCE // (size * len(emulator.runs.outputs))
        count = int(np.clip(count, _FEWEST_POINTS, _MOST_POINTS))
        wanted = max(each.model.solver_kind.workload.points_per_call for each in emulator.levels)
        self.points_at_once = int(np.clip(wanted, count, _STRETCH * count))

        errors = np.empty((size, len(emulator.runs.outputs), 0))
        if len(x := model.coupling.correlated_at):
            errors = self._below(x) - (lower.mean(x) if rough else lower.moments(x).mean)
        exact = np.vstack([centres, above])
        sites = emulator.sites(exact, self._below(exact).mean(axis=0))
        region = sites.near(sites.runs, np.arange(len(centres)))
        self._detail = FourierResidual(
            level, region, sites.inputs[len(centres) :], own.further(), rng
        )
        # Each draw has equally many slots, and the paths are dealt among them at random.
        each = -(-size // mixture.size)
        self._slots = rng.permutation(each * mixture.size)[:size]
        owners = np.zeros(each * mixture.size, dtype=np.intp)
        owners[self._slots] = np.arange(size)
        parts = list(mixture.in_parts((model.runs + len(exact)) * self.points_at_once))
        self._owners = np.split(owners, np.cumsum([len(part) * each for part in parts])[:-1])
        self._surfaces = [
            part.surfaces(sites, errors[rows], own.of(rows), rough=rough)
            for part, rows in zip(parts, self._owners, strict=True)
        ]
        self._coefficients = level.allowance.coefficients(size, model.dof, rng)

    def in_user_units(self, x: Array) -> Array:
        return self._emulator.runs.in_user_units(self(x))

    def __call__(self, x: Array) -> Array:
        """On the outputs' scales, (size, p, m)."""
        return self._emulator.smeared(x, self._for_level_above(x), self._smearing_normal)

    def _for_level_above(self, x: Array) -> Array:
        paths = np.empty((self._size, len(self._emulator.runs.outputs), len(x)))
        for start in range(0, len(x), self.points_at_once):
            some = slice(start, start + self.points_at_once)
            paths[..., some] = self._at(x[some])
        return paths

    def _at(self, x: Array) -> Array:
        emulator, lower = self._emulator, self._below(x)
        sites = emulator.sites(x, lower.mean(axis=0))
        detail = self._detail(sites)
        pairs = zip(self._surfaces, self._owners, strict=True)
        paths = np.concatenate([each(sites, lower[rows], detail[rows]) for each, rows in pairs])
        paths = paths[self._slots]
        paths += emulator.top.allowance.paths(sites.points.z, self._coefficients)
        if self._rough:
            paths += emulator.shift(x)
        if (pull := RunShrinkage.of(emulator.top.model, sites)) and pull.run.max() >= 0:
            paths = pull.on_paths(paths, self._normal_by_run[..., pull.run])
        paths[..., sites.known] = sites.values
        return paths

    @cached_property
    def _normal_by_run(self) -> Array:
        """(size, p, n). Most uses never meet a run, so it is drawn on demand."""
        return self._variates.further(2).normal(self._emulator.top.model.runs)

    def _below(self, x: Array) -> Array:
        if self._lower is None:
            return np.zeros((self._size, len(self._emulator.runs.outputs), len(x)))
        return self._lower._for_level_above(x)
