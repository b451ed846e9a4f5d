"""A level's draws, reweighted to stand for the posterior without some of its runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.diagnostics import pareto_smooth
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.posterior import Density
from bayes_arcokrig.predictive.emulator import Stage

PARETO_LIMIT = 0.7
# Weights also fail when they leave a smaller effective sample, or miss a larger probability.
_LEAST_ESS, _MOST_MISSED = 25, 0.05
# As many draws are reweighted as this many microseconds allow, within these limits.
_WORK, _FEWEST, _MOST = 2e6, 256, 2048


@dataclass(frozen=True, eq=False)
class Pool:
    """K equally likely draws of a level, sorted by candidate."""

    model: LevelModel
    candidate: Index  # (K,)
    theta: Array  # (K, dim)
    efficiency: float  # the effective sample size over K

    @classmethod
    def of(cls, stage: Stage, inputs: int) -> "Pool":
        """The draws that are affordable when so many `inputs` are left out in turn."""
        model, chains = stage.model, stage.chains
        candidate = chains.candidate.ravel()
        theta = chains.theta.reshape(len(candidate), -1)
        cost = Density.of(model, model.options.candidates[0]).cost
        cost += inputs * len(model.powers) * (1 + model.pairs.n / 100)
        count = min(int(np.clip(_WORK / cost, _FEWEST, _MOST)), len(theta))
        chosen = np.argsort(candidate, kind="stable")[_midpoints(count, len(theta)).astype(int)]
        efficiency = min(chains.verdict.ess_bulk / count, 1.0) if chains.verdict else 1.0
        return cls(model, candidate[chosen], theta[chosen], efficiency)

    @cached_property
    def log_density(self) -> Array:
        return self.evaluate(self.model, self.theta)

    def evaluate(self, model: LevelModel, theta: Array) -> Array:
        """The log posterior of `model` at the draws' candidates and at `theta`."""
        result = np.empty(len(theta))
        for k in np.unique(self.candidate):
            density, here = Density.of(model, model.options.candidates[k]), self.candidate == k
            result[here] = density.log_prob(theta[here, : density.dim])
        return result

    @cached_property
    def probes(self) -> tuple["Pool", Array] | None:
        """Draws with their nugget taken off, where hardly any draw is without one.

        One run can be all that calls for a nugget. The posterior without that run then lies where
        there are no draws, which no Pareto k can show. Adding the second result to a log density
        at the probes gives the terms of an importance estimate of its mass.
        """
        candidates, d = self.model.options.candidates, len(self.model.geometry.columns)
        bare = [replace(each, nugget=False) for each in candidates]
        share = np.mean([candidates[k].nugget for k in self.candidate])
        if len(self.theta) == 1 or self.model.latent or share < 0.9 or bare[0] not in candidates:
            return None
        rows = np.flatnonzero([candidates[k].nugget for k in self.candidate])
        log_nugget, rows = self.theta[rows, d], rows[:: max(1, len(rows) // _FEWEST)]
        twin = np.array([candidates.index(each) for each in bare])[self.candidate[rows]]
        # A normalised density stands in for the dimension that the probes lack.
        sd = max(log_nugget.std(), 0.01)
        z = (self.theta[rows, d] - log_nugget.mean()) / sd
        offset = np.log(share / (len(rows) * sd * np.sqrt(2 * np.pi))) - z**2 / 2
        probes = Pool(self.model, twin, self.theta[rows], 1.0)
        return probes, offset - self.log_density[rows]

    def resample(self, log_weights: Array, key: Array, probed: Array | None) -> tuple[Index, float]:
        """K draws that are equally likely under the weights, and the weights' Pareto k, which is
        made infinite when they fail in another way.

        The resampling is systematic along `key`, so it errs least in what varies with the key.
        `probed` is the new log density at the `probes`.
        """
        weights, k = np.exp(log_weights - log_weights.max()), 0.0
        # k describes a shape at any scale, so it can be high for weights that are almost equal.
        if weights.mean() < 1 / 3:
            weights, k = pareto_smooth(log_weights, self.efficiency)
            k = k if self.efficiency / (weights @ weights) >= _LEAST_ESS else np.inf
        if self.probes and probed is not None:
            nugget = np.array([each.nugget for each in self.model.options.candidates])
            seen = weights[~nugget[self.candidate]].sum() / weights.sum()
            mass = logsumexp(probed + self.probes[1]) - logsumexp(log_weights) + np.log(len(key))
            k = k if mass <= np.log(seen + _MOST_MISSED) else np.inf
        order = np.argsort(key, kind="stable")
        total = weights[order].cumsum()
        return order[total.searchsorted(_midpoints(len(order), total[-1]))], k


def _midpoints(count: int, length: float) -> Array:
    return (np.arange(count) + 0.5) * length / count
