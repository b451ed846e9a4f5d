"""A level's draws, reweighted to stand for the posterior without some of its runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.diagnostics import pareto_smooth
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.posterior import Density
from bayes_arcokrig.predictive.emulator import Stage

PARETO_LIMIT = 0.7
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

    def resample(self, log_weights: Array, key: Array) -> tuple[Index, float]:
        """K draws that are equally likely under the weights, and the weights' Pareto k.

        The resampling is systematic along `key`, so it errs least in what varies with the key.
        """
        weights, k = np.exp(log_weights - log_weights.max()), 0.0
        # k describes a shape at any scale, so it can be high for weights that are almost equal.
        if weights.mean() < 1 / 3:
            weights, k = pareto_smooth(log_weights, self.efficiency)
        order = np.argsort(key, kind="stable")
        total = weights[order].cumsum()
        return order[total.searchsorted(_midpoints(len(order), total[-1]))], k


def _midpoints(count: int, length: float) -> Array:
    return (np.arange(count) + 0.5) * length / count
