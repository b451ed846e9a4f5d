"""One level's model with its draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.arrays import (
    Array,
    Index,
)
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.picks import evenly, sobol
from bayes_arcokrig.coupling.base import Below
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.solver import Solution
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive import thinning
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE, Allowance
from bayes_arcokrig.predictive.mixture import GPMixture
from bayes_arcokrig.predictive.sizing import sized
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.run import Chains

_PROBES = 64  # the draws' predictions are compared at so many points
_NEAR_RUNS = 12  # so many lie near runs, where predictions depend on other things
_PART_OF_THE_WAY = 0.15  # from a run to a random point
_OUTSIDE = 16  # so many may lie outside the box, for the same reason
_WIDER = 1.4  # in one that is so many times as wide
# Of many outputs, so many stand for all.
_COMPARED_OUTPUTS = 4
# No more draws than these are as well picked by θ alone.
_FEW = 32


class Lower(Protocol):
    @property
    def runs(self) -> Runs: ...

    def below(self, model: LevelModel, x: Array) -> Below: ...

    def is_top(self, model: LevelModel) -> bool: ...

    def mean(self, x: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class FittedLevel(Caching):
    model: LevelModel
    chains: Chains
    lower: Lower | None = None  # the levels beneath it, once those are fitted
    solved: GPMixture | None = None  # that of the same level and draws in another fit, to share
    given_allowance: Allowance | None = None  # that of a saved fit, or of the fit that this varies

    @cached_property
    def kept(self) -> Index:
        """The draws that predictions use, with the chains end to end, sorted by candidate."""
        chains, (candidate, theta) = self.chains, self.chains.flat
        if chains.kept is not None:
            return chains.kept
        model, count = self.model, self.most_kept
        if not chains.verdict or not self.lower or count <= _FEW:
            return thinning.by_theta(candidate, theta, count)
        size = min(thinning.POOL * count, 2 ** int(np.log2(len(theta))))
        pool = thinning.by_theta(candidate, theta, size)
        wanted = min(thinning.representative_count(model.runs, self.lower.is_top(model)), count)
        if wanted == len(pool):
            return pool
        x, p = self._probes(), len(model.powers)
        below, outputs = self.lower.below(model, x), evenly(min(_COMPARED_OUTPUTS, p), p)
        model = replace(model, mean=replace(model.mean, regression=model.regression.only(outputs)))
        sites = model.sites(x, replace(below, mean=below.mean[outputs]), exact=False)
        shift = np.zeros_like(sites.base)
        conditional = GPMixture(model, candidate[pool], theta[pool]).conditional(
            sites, True, False, shift
        )
        assert conditional.spread is not None
        return pool[
            thinning.by_predictions(
                candidate[pool], conditional.location, conditional.spread, wanted
            )
        ]

    @property
    def most_kept(self) -> int:
        """How many draws a prediction can afford."""
        model, count = self.model, self.chains.candidate.size
        draws = int(min(count, model.solver_kind.workload.most_draws))
        return thinning.affordable(model.runs, model.design.inputs, len(model.powers), draws)

    @cached_property
    def settled(self) -> Chains:
        """The chains, with the choice of draws made, for another stage of the same model."""
        return replace(self.chains, kept=self.kept)

    @property
    def thinned(self) -> tuple[Index, Array]:
        """The candidates (K,) and θ (K, dim) that predictions use, in the order of a layer."""
        candidate, theta = self.chains.flat
        return candidate[self.kept], theta[self.kept]

    def _probes(self) -> Array:
        inputs, runs = self.model.inputs, self.model.level.x
        unit = sobol(len(inputs.active), _PROBES, np.random.default_rng(0))
        is_number = ~inputs.is_label[inputs.active]
        unit[-_OUTSIDE:] += (_WIDER - 1) * (unit[-_OUTSIDE:] - 0.5) * is_number
        x = inputs.with_logs(inputs.from_unit(unit))
        near = inputs.with_logs(runs[evenly(_NEAR_RUNS, len(runs))])
        x[:_NEAR_RUNS] = near + _PART_OF_THE_WAY * (x[:_NEAR_RUNS] - near) * ~inputs.is_label
        return inputs.without_logs(x)

    @cached_property
    def mixture(self) -> GPMixture:
        return self.solved or GPMixture(self.model, *self.thinned)

    @cached_property
    def allowance(self) -> Allowance:
        """For what the design cannot show. Only the default model makes one."""
        if self.given_allowance is not None:
            return self.given_allowance
        if not self.model.options.is_extended:
            return NO_ALLOWANCE
        assert self.lower
        is_log = np.array([scale.is_curved for scale in self.lower.runs.scales])
        return sized(self.mixture, self.lower.mean, is_log)

    def draws_for_paths(
        self, variates: Variates, most: float = np.inf
    ) -> Iterator[tuple[Solution, Index]]:
        """The solution at each draw that some paths take, and those paths' rows."""
        count = int(min(most, self.mixture.size))
        draws = evenly(count, self.mixture.size)[variates.draws(count)]
        for draw in np.unique(draws).tolist():
            yield self.mixture.at_draw(draw), np.flatnonzero(draws == draw)

    def few(self, draws: int) -> Chains:
        """At most so many of the thinned draws, for work that is costly at each."""
        candidate, theta = self.thinned
        keep = evenly(min(draws, len(theta)), len(theta))
        return Chains(candidate[None, keep], theta[None, keep])

    def typical(self, draws: int, rng: np.random.Generator | None = None) -> Chains:
        """The same from all the draws, by θ alone, which spares the work of `kept`. With a
        generator they are picked at random, so that even one of them is a fair draw."""
        candidate, theta = self.chains.flat
        count = min(draws, self.most_kept)
        if rng is None:
            keep = thinning.by_theta(candidate, theta, count)
        else:
            keep = np.lexsort([theta.sum(axis=1), candidate])[
                evenly(count, len(theta), rng.random())
            ]
        return Chains(candidate[None, keep], theta[None, keep])

    def variables(self) -> dict[str, Array]:
        """θ in the user's units, (chain, draw, ...). A draw that lacks a range has an infinite
        one, and anything else that it lacks is zero."""
        shape = self.chains.candidate.shape
        found = {"phi": np.full((*shape, self.model.geometry.width), np.inf)}
        found["nugget"] = np.zeros(shape)
        for k in np.unique(self.chains.candidate):
            here, candidate = self.chains.candidate == k, self.model.candidates[k]
            theta = candidate.unpack(self.chains.theta[here])
            for name, values in candidate.covariance.variables(theta).items():
                found.setdefault(name, np.zeros(shape + values.shape[1:]))[here] = values
        return found
