"""One level's model with its draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._spacing import evenly
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive.process import Process
from bayes_arcokrig.predictive.thinning import affordable, thin
from bayes_arcokrig.sampling.run import Chains


@dataclass(frozen=True, eq=False)
class Stage(Caching):
    model: LevelModel
    chains: Chains

    @cached_property
    def thinned(self) -> tuple[Index, Array]:
        """The candidates (K,) and θ (K, dim) that predictions use, in the order of a layer."""
        model, (candidate, theta) = self.model, self.chains.flat
        count = affordable(model.runs, model.design.inputs, len(model.powers), len(theta))
        chosen = thin(candidate, theta, count)
        return candidate[chosen], theta[chosen]

    @cached_property
    def process(self) -> Process:
        return Process(self.model, *self.thinned)

    def few(self, draws: int) -> Chains:
        """At most so many of the thinned draws, for work that is costly at each."""
        candidate, theta = self.thinned
        keep = evenly(min(draws, len(theta)), len(theta))
        return Chains(candidate[None, keep], theta[None, keep])

    def variables(self) -> dict[str, Array]:
        """θ in the user's units, (chain, draw, ...). A draw that lacks a range has an infinite
        one, and anything else that it lacks is zero."""
        shape = self.chains.candidate.shape
        found = {"phi": np.full((*shape, self.model.geometry.width), np.inf)}
        found["nugget"] = np.zeros(shape)
        for k in np.unique(self.chains.candidate):
            here, candidate = self.chains.candidate == k, self.model.candidates[k]
            for name, values in candidate.variables(
                candidate.unpack(self.chains.theta[here])
            ).items():
                found.setdefault(name, np.zeros(shape + values.shape[1:]))[here] = values
        return found
