"""One level's model with its draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bayes_arcokrig._caching import Caching
from bayes_arcokrig._nets import sobol
from bayes_arcokrig._spacing import evenly
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.sites import Below
from bayes_arcokrig.predictive.process import Process
from bayes_arcokrig.predictive.thinning import (
    POOL,
    affordable,
    representative_count,
    representatives,
    thin,
)
from bayes_arcokrig.sampling.run import Chains

# The draws' predictions are compared at so many points. Some lie only part of the way from a run to
# a random point, as predictions near runs depend on other things. So do those outside the box, so
# some lie in one that is so many times as wide.
_PROBES, _NEAR_RUNS, _PART_OF_THE_WAY, _OUTSIDE, _WIDER = 64, 12, 0.15, 16, 1.4
# A level that predicts locally keeps so many draws, which hardly differ.
_LOCAL_DRAWS = 2
# No more draws than these are as well picked by θ alone.
_FEW = 32


class Lower(Protocol):
    def below(self, model: LevelModel, x: Array) -> Below: ...

    def is_top(self, model: LevelModel) -> bool: ...


@dataclass(frozen=True, eq=False)
class Stage(Caching):
    model: LevelModel
    chains: Chains
    lower: Lower | None = None  # the levels beneath it, once those are fitted
    solved: Process | None = None  # that of the same level and draws in another fit, to share

    @cached_property
    def kept(self) -> Index:
        """The draws that predictions use, with the chains end to end, sorted by candidate."""
        chains, (candidate, theta) = self.chains, self.chains.flat
        if chains.kept is not None and len(chains.kept):
            return chains.kept
        count, by_theta = self.affordable, chains.kept is not None or not chains.verdict
        if by_theta or not self.lower or count <= _FEW:
            return thin(candidate, theta, count)
        pool = thin(candidate, theta, min(POOL * count, 2 ** int(np.log2(len(theta)))))
        model = self.model
        wanted = min(representative_count(model.runs, self.lower.is_top(model)), count)
        if wanted == len(pool):
            return pool
        x = self._probes()
        sites = model.sites(x, self.lower.below(model, x), exact=False)
        shift = np.zeros_like(sites.base)
        layer = Process(model, candidate[pool], theta[pool]).layer(sites, True, False, shift)
        assert layer.spread is not None
        return pool[representatives(candidate[pool], layer.location, layer.spread, wanted)]

    @cached_property
    def settled(self) -> Chains:
        """The chains, with the choice of draws made, for another stage of the same model."""
        return replace(self.chains, kept=self.kept)

    @property
    def affordable(self) -> int:
        """How many draws a prediction could use, if they were picked by θ alone."""
        model, draws = self.model, self.chains.candidate.size
        if model.is_local:
            return min(_LOCAL_DRAWS, draws)
        return affordable(model.runs, model.design.inputs, len(model.powers), draws)

    @property
    def thinned(self) -> tuple[Index, Array]:
        """The candidates (K,) and θ (K, dim) that predictions use, in the order of a layer."""
        candidate, theta = self.chains.flat
        return candidate[self.kept], theta[self.kept]

    def _probes(self) -> Array:
        inputs, runs = self.model.inputs, self.model.level.x
        unit = np.zeros((_PROBES, len(inputs.names)))
        unit[:, inputs.active] = sobol(len(inputs.active), _PROBES, np.random.default_rng(0))
        unit[-_OUTSIDE:] += (_WIDER - 1) * (unit[-_OUTSIDE:] - 0.5) * ~inputs.is_label
        x = inputs.bounds[:, 0] + unit * (np.ptp(inputs.bounds, axis=1) + inputs.is_label)
        near = runs[evenly(_NEAR_RUNS, len(runs))]
        x[:_NEAR_RUNS] = near + _PART_OF_THE_WAY * (x[:_NEAR_RUNS] - near) * ~inputs.is_label
        return np.where(inputs.is_label, np.floor(x), x)

    @cached_property
    def process(self) -> Process:
        return self.solved or Process(self.model, *self.thinned)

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
