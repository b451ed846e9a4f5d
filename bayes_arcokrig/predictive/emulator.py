"""The chain of levels, for outputs that share their ranges."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.data import Runs
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.matching import find
from bayes_arcokrig.predictive.joins import Join
from bayes_arcokrig.predictive.kriging import Below
from bayes_arcokrig.predictive.layers import Layer
from bayes_arcokrig.predictive.process import Process
from bayes_arcokrig.predictive.thinning import affordable, thin
from bayes_arcokrig.predictive.variates import Variates
from bayes_arcokrig.sampling.run import Chains


@dataclass(frozen=True, eq=False)
class Stage(Caching):
    """One level's model and its draws."""

    model: LevelModel
    chains: Chains

    @cached_property
    def thinned(self) -> tuple[Index, Array]:
        """The candidates (K,) and θ (K, dim) that predictions use, in the order of a layer."""
        candidate = self.chains.candidate.ravel()
        theta = self.chains.theta.reshape(len(candidate), -1)
        n, d = self.model.pairs.z.shape
        chosen = thin(candidate, theta, affordable(n, d, len(self.model.powers), len(theta)))
        return candidate[chosen], theta[chosen]

    @cached_property
    def process(self) -> Process:
        return Process(self.model, *self.thinned)

    @cached_property
    def joins(self) -> list[Join]:
        """Filled by the emulator, which knows the levels below."""
        return []


@dataclass(frozen=True, eq=False)
class Emulator:
    """Predicts its highest stage. Points are (m, d) in the user's units, as `Runs.canonical`
    leaves them. `noise` says whether a noisy level's prediction is for a new run."""

    runs: Runs
    stages: tuple[Stage, ...]

    def up_to(self, t: int) -> "Emulator":
        return Emulator(self.runs, self.stages[: t + 1])

    @property
    def lower(self) -> "Emulator":
        return Emulator(self.runs, self.stages[:-1])

    def chunks(self, x: Array, spread: bool, noise: bool) -> Iterator[list[Layer]]:
        """`layers` for a few points at a time, so that memory does not grow with their number."""
        draws = max(stage.process.size for stage in self.stages)
        step = int(np.clip(2**18 // (draws * len(self.runs.outputs)), 8, 128))
        if latent := [stage.model.pairs.n for stage in self.stages if stage.model.latent]:
            step = max(40, *latent)  # the work grows as (step + n)²
        for start in range(0, len(x), step):
            yield self.layers(x[start : start + step], spread, noise)

    def layers(
        self, x: Array, spread: bool = True, noise: bool = True, joins: int | None = 2
    ) -> list[Layer]:
        """One layer for each level, lowest first. The top one gets at most so many `joins`, and
        with None no level gets any."""
        if not self.stages:
            return []
        top = self.stages[-1]
        lower_joins = None if joins is None else 2
        layers = self.lower.layers(x, spread, noise and not top.model.latent, lower_joins)
        mean = layers[-1].mean if layers else np.zeros((len(self.runs.outputs), len(x)))
        covariance = self._below_with_runs(x)[1][0] if top.model.latent else None
        layer = top.process.layer(x, Below(mean, covariance), spread, noise)
        return [*layers, replace(layer, location=layer.location + self._shift(x, joins or 0))]

    def _shift(self, x: Array, count: int) -> Array:
        top, inputs, p = self.stages[-1], self.runs.inputs, len(self.runs.outputs)
        own = top.model.level.x
        if not top.joins:
            # Where the level below is uncertain, its covariance has jumps at its own runs.
            lower = [stage.model.level.x for stage in self.stages[:-1] if top.model.latent]
            lower = [x[find(x[:, inputs.active], own[:, inputs.active]) < 0] for x in lower]
            sets = [np.vstack([own[:0], *lower]), own]
            top.joins[:] = [Join(inputs, each) for each in sets if len(each)]
        shift = np.zeros((p, len(x)))
        for k, join in enumerate(top.joins[:count]):
            shift += join.shift(partial(self._mean, joins=k), x, p)
        if not top.model.options.noisy:
            shift[:, find(x[:, inputs.active], own[:, inputs.active]) >= 0] = 0
        return shift

    def _mean(self, x: Array, joins: int) -> Array:
        return self.layers(x, False, False, joins)[-1].mean

    def moments(self, x: Array, noise: bool = True) -> tuple[Array, Array]:
        """The mean (p, m) and covariance (p, m, m). Every level needs ν > 2."""
        m, p = len(x), len(self.runs.outputs)
        if not self.stages:
            return np.zeros((p, m)), np.zeros((p, m, m))
        top = self.stages[-1]
        mean, covariance = (
            self._below_with_runs(x) if top.model.latent else self.lower.moments(x, noise)
        )
        below = Below(mean[:, :m], covariance[0] if top.model.latent else None)
        return top.process.moments(x, below, covariance[:, :m, :m], noise)

    def paths(self, x: Array, size: int, variates: Sequence[Variates], noise: bool = True) -> Array:
        """Joint paths of every level, (level, size, p, m)."""
        signal, own_noise = self._paths(x, size, variates, noise)
        with_joins, without = (self.layers(x, False, noise, joins) for joins in (2, None))
        shifts = [a.mean - b.mean for a, b in zip(with_joins, without, strict=True)]
        return signal + noise * own_noise + np.array(shifts)[:, None]

    def _paths(self, x: Array, size: int, variates: Sequence[Variates], noise: bool) -> Array:
        """Each level's paths, and apart from them its own noise: (2, level, size, p, m)."""
        m, p = len(x), len(self.runs.outputs)
        if not self.stages:
            return np.zeros((2, 0, size, p, m))
        top = self.stages[-1]
        if top.model.latent:
            mean, covariance = self._below_with_runs(x)
            lower = self.lower._paths(
                np.vstack([x, top.model.level.x]), size, variates, noise=False
            )
            w = lower[0, -1] - np.where(np.arange(mean.shape[1]) < m, 0, mean)
            below = Below(mean[:, :m], covariance[0])
        else:
            lower = self.lower._paths(x, size, variates, noise)
            w = (
                lower[0, -1] + noise * lower[1, -1]
                if len(self.stages) > 1
                else np.zeros((size, p, m))
            )
            below = Below(np.median(w, axis=0))  # any point near the paths serves to expand around
        return np.concatenate(
            [
                lower[..., :m],
                top.process.paths(x, w, below, variates[len(self.stages) - 1])[:, None],
            ],
            axis=1,
        )

    def _below_with_runs(self, x: Array) -> tuple[Array, Array]:
        return self.lower.moments(np.vstack([x, self.stages[-1].model.level.x]), noise=False)
