"""One level's model with its draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.coupling.base import Coupling, LevelBelow
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.solver import Solution
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive import thinning
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE, Allowance
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.mixture import GPMixture
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.run import Chains

AllowanceRule = Callable[["FittedLevel"], Allowance]


class LowerLevels(Protocol):
    @property
    def runs(self) -> Runs: ...

    def is_top(self, model: LevelModel) -> bool: ...

    def probed(self, level: "FittedLevel") -> list[list[Conditional]]: ...

    def apart(self, coupling: Coupling, x: Array) -> LevelBelow: ...


@dataclass(frozen=True, eq=False)
class FittedLevel(Caching):
    model: LevelModel
    chains: Chains
    lower: LowerLevels | None = None  # the levels beneath it, once those are fitted
    shared_mixture: GPMixture | None = (
        None  # that of the same level and draws in another fit, to share
    )
    # That of a saved fit or of the fit that this varies, or else the rule that sizes a new one.
    given_allowance: Allowance | AllowanceRule = NO_ALLOWANCE

    @cached_property
    def kept(self) -> Index:
        """The draws that predictions use, with the chains end to end, sorted by candidate."""
        if self.chains.kept is not None:
            return self.chains.kept
        model, lower, draws = self.model, self.lower, self.chains.candidate.size
        count = min(thinning.affordable(model), draws)
        if not (self.chains.verdict and lower):
            return thinning.by_moments(*self.chains.flat, 2 ** int(np.log2(count)))
        count = 2 ** int(np.log2(min(count, thinning.needed(model.runs, lower.is_top(model)))))
        if size := thinning.pool_size(model, draws):
            pool = thinning.by_moments(*self.chains.flat, size)
            if found := lower.probed(FittedLevel(model, replace(self.chains, kept=pool))):
                runs = model.runs, max(len(each.x) for each in lower.runs.levels)
                return pool[thinning.by_predictions(found, count, draws, *runs)]
        return thinning.by_moments(*self.chains.flat, count)

    @cached_property
    def chains_with_kept(self) -> Chains:
        """The chains, with the choice of draws made, for another fit of the same model."""
        return replace(self.chains, kept=self.kept)

    @property
    def thinned(self) -> tuple[Index, Array]:
        """The candidates (K,) and θ (K, dim) that predictions use, in the `mixture`'s order."""
        candidate, theta = self.chains.flat
        return candidate[self.kept], theta[self.kept]

    @cached_property
    def mixture(self) -> GPMixture:
        return self.shared_mixture or GPMixture(self.model, *self.thinned)

    @cached_property
    def allowance(self) -> Allowance:
        """For what the design cannot show. Only the default model makes one."""
        return (
            self.given_allowance(self) if callable(self.given_allowance) else self.given_allowance
        )

    def draws_for_paths(
        self, variates: Variates, most: float = np.inf
    ) -> Iterator[tuple[Solution, slice, Index]]:
        """For each draw that some paths take: its solution, its place in the `mixture`, and
        those paths' rows. They take a systematic sample of at `most` this many draws."""
        count, start = int(min(most, self.mixture.size)), variates.generator("draws").random()
        draws = evenly(count, self.mixture.size, start)[variates.draws(count)]
        for draw in np.unique(draws).tolist():
            yield self.mixture.at_draw(draw), slice(draw, draw + 1), np.flatnonzero(draws == draw)

    def few(self, draws: int) -> Chains:
        """At most this many draws, for work that is costly at each."""
        candidate, theta = self.chains.flat
        keep = (
            self.kept if draws >= len(self.kept) else thinning.by_moments(candidate, theta, draws)
        )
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
