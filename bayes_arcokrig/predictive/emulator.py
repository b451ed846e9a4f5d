"""The chain of levels, for outputs that share their ranges."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.coupling.base import Below
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.conditional import Conditional, variance
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.joins import JumpSmoother
from bayes_arcokrig.predictive.mixture import Moments
from bayes_arcokrig.predictive.smearing import Smearing
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find

_CHUNK = 2**18  # a chunk of points has about so many draws × outputs × points
_FEWEST_POINTS, _MOST_POINTS = 8, 256
# For a solver that wants more points in a call, it has up to so many.
_LARGEST_CHUNK = 2**21


@dataclass(frozen=True, eq=False)
class Emulator(Caching):
    """Predicts its highest stage; with none, it predicts zero. Points are (m, d) in the user's
    units, as `Runs.as_held` leaves them. `noise` says whether a noisy level's prediction is for a
    new run."""

    runs: Runs
    levels: tuple[FittedLevel, ...]

    @property
    def top(self) -> FittedLevel:
        return self.levels[-1]

    @cached_property
    def lower(self) -> "Emulator":
        return Emulator(self.runs, self.levels[:-1])

    def up_to(self, t: int) -> "Emulator":
        return self if t + 1 == len(self.levels) else self.lower.up_to(t)

    def chunks(self, x: Array, spread: bool, noise: bool) -> Iterator[list[Conditional]]:
        """`conditionals` for a few points at a time, which bounds the memory."""
        for start in tracked(range(0, len(x), self.points_at_once), "Predicting"):
            yield self.conditionals(x[start : start + self.points_at_once], spread, noise)

    @cached_property
    def points_at_once(self) -> int:
        models = [level.model for level in self.levels]
        numbers = max(level.mixture.size for level in self.levels) * len(self.runs.outputs)
        step = int(np.clip(_CHUNK // numbers, _FEWEST_POINTS, _MOST_POINTS))
        numbers = max(numbers, *(model.runs_per_point for model in models))
        wanted = max(model.solver_kind.workload.points_per_call for model in models)
        step = max(step, min(_LARGEST_CHUNK // numbers, wanted))
        # Each chunk predicts again at the runs whose level below is uncertain.
        return max(step, *(len(model.coupling.correlated_at) for model in models))

    def conditionals(self, x: Array, spread: bool = True, noise: bool = True) -> list[Conditional]:
        """One layer for each level, lowest first."""
        conditionals = self._conditionals(x, spread, noise, self.with_runs(x))
        if not noise and self.smearing:
            move, error = self.smearing_at(x)
            top = replace(conditionals[-1], location=conditionals[-1].location + move)
            deflation = 1 - 2 / top.dof if top.dof > 2 else 1
            conditionals[-1] = top.widened(deflation * error**2) if spread else top
        return conditionals

    @cached_property
    def smearing(self) -> Smearing | None:
        """What moves the response beneath a noise to the mean of the runs, if anything must. It is
        part of the top level without noise, but not of what a level above builds on."""
        if not self.levels or not any(scale.is_curved for scale in self.runs.scales):
            return None
        model = self.top.model
        has_noise = model.options.noisy and not model.trusts_sd
        return Smearing(self.top.mixture, self.mean) if has_noise else None

    def smeared(self, x: Array, z: Array, normal: Array) -> Array:
        """Paths (size, p, m) with a standard `normal` (size, p, 1) for each."""
        if not self.smearing:
            return z
        move, error = self.smearing_at(x)
        return z + move + normal * error

    def smearing_at(self, x: Array) -> Array:
        """Any `smearing` and its error, (2, p, m)."""
        shape = 2, len(self.runs.outputs), len(x)
        return self.smearing.with_error(x) if self.smearing else np.zeros(shape)

    def mean(self, x: Array) -> Array:
        """(p, m)."""
        conditionals = self.conditionals(x, spread=False)
        return conditionals[-1].mean if conditionals else np.zeros((len(self.runs.outputs), len(x)))

    def marginals(self, x: Array) -> Array:
        """The top level's mean and variance without noise, (2, p, m)."""
        return np.dstack([[each[-1].mean, variance(each)] for each in self.chunks(x, True, False)])

    def for_level_above(self, x: Array) -> Array:
        """The same without any `smearing`."""
        move, error = self.smearing_at(x)
        return self.marginals(x) - np.array([move, error**2])

    def joint(self, x: Array) -> tuple[Array, Array]:
        """The same with the whole covariance, (p, m) and (p, m, m)."""
        moments = self.moments(x, noise=False)
        return moments.mean, moments.covariance

    def sites(self, x: Array, mean: Array) -> Sites:
        """Points as the top level sees them, where the level below has this mean."""
        return self.top.model.sites(x, Below(mean, self.with_runs(x)[-1]))

    def below(self, model: LevelModel, x: Array) -> Below:
        """This emulator at x, for the `model` of a level above it."""
        if not len(model.coupling.correlated_at):
            return model.coupling.apart(self.mean(x))
        mean, var = self.for_level_above(x)
        with_runs = self.moments(model.coupling.correlated_at, x, noise=False).covariance[0]
        return Below(mean, with_runs, var)

    def is_top(self, model: LevelModel) -> bool:
        return model.level.name == self.runs.levels[-1].name

    def with_runs(self, x: Array) -> list[Array]:
        """For each level, the covariance of the one below between x and the runs at which that is
        uncertain, (k, m). One pass from the lowest level up gives them all."""
        counts = [len(level.model.coupling.correlated_at) for level in self.levels]
        mean, covariance, found = np.zeros((1, len(x))), np.zeros((1, sum(counts), len(x))), []
        for t, (level, k) in enumerate(zip(self.levels, counts, strict=True)):
            found.append(covariance[0, :k])
            if (covariance := covariance[:, k:]).size:
                sites = level.model.sites(x, Below(mean, found[-1]))
                moments = level.moments(self._runs_above[t], sites, covariance, noise=False)
                mean, covariance = moments.other_mean, moments.covariance
        return found

    @cached_property
    def _runs_above(self) -> list[Sites]:
        """Those runs of all higher levels, as each level that has any above it sees them."""
        x, found = np.vstack([level.model.coupling.correlated_at for level in self.levels]), []
        mean, covariance = np.zeros((1, len(x))), np.zeros((1, len(x), len(x)))
        for level in self.levels:
            k = len(level.model.coupling.correlated_at)
            if not len(x := x[k:]):
                break
            found.append(sites := level.model.sites(x, Below(mean[:, k:], covariance[0, :k, k:])))
            moments = level.moments(sites, sites, covariance[:, k:, k:], noise=False)
            mean, covariance = moments.mean, moments.covariance
        return found

    def moments(self, x: Array, other: Array | None = None, *, noise: bool = True) -> Moments:
        """At x and some `other` points, which are x by default. Every level needs ν > 2.

        These means have no joins, so that no level's posterior depends on those.
        """
        m, p = len(x), len(self.runs.outputs)
        width = m if other is None else len(other)
        if not self.levels:
            return Moments(np.zeros((p, m)), np.zeros((p, width)), np.zeros((p, m, width)))
        model = self.top.model
        lower = self.lower.moments(
            np.vstack([x, model.coupling.correlated_at]),
            None if other is None else np.vstack([other, model.coupling.correlated_at]),
            noise=noise and model.coupling.shares_noise,
        )
        covariance = lower.covariance
        sites = others = model.sites(x, Below(lower.mean[:, :m], covariance[0, :m, width:].T))
        if other is not None:
            below = Below(lower.other_mean[:, :width], covariance[0, m:, :width])
            others = model.sites(other, below)
        return self.top.moments(sites, others, covariance[:, :m, :width], noise)

    def without_joins(self, x: Array) -> Array:
        """`marginals` with the means of `moments`, which takes less time."""
        found, conditionals = np.zeros((2, len(self.runs.outputs), len(x))), []
        for level, with_runs in zip(self.levels, self.with_runs(x), strict=True):
            sites = level.model.sites(x, Below(found[0], with_runs, found[1]))
            conditionals.append(level.conditional(sites, True, False, np.zeros_like(found[0])))
            found = np.array([conditionals[-1].mean, variance(conditionals)])
        move, error = self.smearing_at(x)
        return found + np.array([move, error**2])

    def in_groups(self, x: Array) -> tuple[Array, Array]:
        """`joint` for each of many groups of points (g, m, d): (g, p, m) and (g, p, m, m)."""
        (g, m, d), p = x.shape, len(self.runs.outputs)
        x, mean, covariance = x.reshape(-1, d), np.zeros((p, g * m)), np.zeros((p, g * m, m))
        for level, with_runs in zip(self.levels, self.with_runs(x), strict=True):
            sites = level.model.sites(x, Below(mean, with_runs))
            moments = level.moments(sites, sites, covariance, noise=False, groups=g)
            mean, covariance = moments.mean, moments.covariance
        move, error = self.smearing_at(x)
        mean, error = mean + move, error.reshape(p, g, m, 1)
        covariance = covariance.reshape(p, g, m, m) + error * error.mT
        return mean.reshape(p, g, m).swapaxes(0, 1), covariance.swapaxes(0, 1)

    def paths(self, x: Array, variates: Sequence[Variates], noise: bool) -> tuple[Array, Array]:
        """Joint paths of every level, and apart from them its own noise: (level, size, p, m)."""
        m, shape = len(x), (len(variates[0].shares), len(self.runs.outputs))
        if not self.levels:
            return np.zeros((0, *shape, m)), np.zeros((0, *shape, m))
        coupling = self.top.model.coupling
        both, noise = np.vstack([x, coupling.correlated_at]), noise and coupling.shares_noise
        signals, noises = self.lower.paths(both, variates, noise)
        mean, below = self.lower.mean(both), np.zeros((*shape, len(both)))
        if len(signals):
            below = signals[-1] + noises[-1] if noise else signals[-1]
        sites, errors = self.sites(x, mean[:, :m]), (below - mean)[..., m:]
        own = self.top.paths(sites, below[..., :m], errors, variates[len(self.levels) - 1])
        signal = own[0] + self.shift(x)
        return np.array([*signals[..., :m], signal]), np.array([*noises[..., :m], own[1]])

    def _conditionals(
        self, x: Array, spread: bool, noise: bool, with_runs: list[Array], joins: int | None = None
    ) -> list[Conditional]:
        """The top level has its first so many `joins`, or all."""
        if not self.levels:
            return []
        model = self.top.model
        noise_below = spread and noise and model.coupling.shares_noise
        conditionals = self.lower._conditionals(x, spread, noise_below, with_runs[:-1])
        mean = conditionals[-1].mean if conditionals else self.lower.mean(x)
        below = variance(conditionals) if spread and len(model.coupling.correlated_at) else None
        sites = model.sites(x, Below(mean, with_runs[-1], below))
        return [*conditionals, self.top.conditional(sites, spread, noise, self.shift(x, joins))]

    @cached_property
    def _joins(self) -> list[JumpSmoother]:
        """The mean jumps at the top level's runs. Where the level below is uncertain, it jumps
        with that level's covariance too, at the runs below. Those are joined first."""
        model, inputs, own = self.top.model, self.runs.inputs, self.top.model.level
        joins = [] if model.options.noisy else [JumpSmoother(inputs, *own.with_spare)]
        if model.believed or (model.trusts_sd and model.design.extra is not None):
            joins = [JumpSmoother(inputs, own.x)]
        if not len(model.coupling.correlated_at):
            return joins
        lower = np.vstack([level.model.level.x for level in self.levels[:-1]])
        lower = lower[find(lower[:, inputs.active], own.with_spare[0][:, inputs.active]) < 0]
        first = [JumpSmoother(inputs, lower)] if len(lower) else []
        return first + (joins or [JumpSmoother(inputs, own.x)])

    def shift(self, x: Array, joins: int | None = None) -> Array:
        """What the first so many joins, or all, add to the top level's mean."""
        joins = len(self._joins) if joins is None else joins
        shift, x = np.zeros((len(self.runs.outputs), len(x))), self.top.model.level.as_seen(x)
        for k, join in enumerate(self._joins[:joins]):
            shift += join.shift(partial(self._mean_after, k), x, len(shift))
        if joins and len(self._joins) > 1:  # the runs below do not move this level's own
            shift[:, self.top.model.run_at(x) >= 0] = 0
        return shift

    def shift_slopes(self, x: Array) -> Array:
        """The derivatives in the active inputs of what all joins add, (d, p, m)."""
        level, p = self.top.model.level, len(self.runs.outputs)
        total = np.zeros((len(self.runs.inputs.active), p, len(x)))
        for k, join in enumerate(self._joins):
            total += join.slopes(partial(self._mean_after, k), level.as_seen(x), p)
        return total

    def _mean_after(self, joins: int, x: Array) -> Array:
        return self._conditionals(x, False, False, self.with_runs(x), joins)[-1].mean
