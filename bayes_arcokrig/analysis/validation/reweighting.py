"""A level's draws, reweighted to stand for the posterior without some of its runs."""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly, midpoints
from bayes_arcokrig.diagnostics import pareto_smooth
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive.fitted_level import FittedLevel

PARETO_LIMIT = 0.7
_LEAST_ESS = 25  # weights also fail when they leave a smaller effective sample
# k describes a shape at any scale, so it can be high for weights that are almost equal. It is
# asked for only when some weight is over this multiple of the mean.
_UNEVEN = 3
# As many draws are reweighted as are affordable, within these limits.
_FEWEST, _MOST = 256, 2048


@dataclass(frozen=True, eq=False)
class PosteriorSample:
    """K equally likely draws of a level, sorted by candidate."""

    model: LevelModel
    candidate: Index  # (K,)
    theta: Array  # (K, dim)
    efficiency: float = 1.0  # the effective sample size over K

    @classmethod
    def of(cls, level: FittedLevel, inputs: int) -> "PosteriorSample":
        """The draws that are affordable when this number of `inputs` is left out in turn."""
        model, verdict, (candidate, theta) = level.model, level.chains.verdict, level.chains.flat
        if not model.solver_kind.sees_every_run:
            return cls(model, *level.thinned)
        cost = model.density(0).cost + inputs * costs.deletion(model.runs, len(model.powers))
        count = min(int(np.clip(costs.REWEIGHTING / cost, _FEWEST, _MOST)), len(theta))
        chosen = np.argsort(candidate, kind="stable")[evenly(count, len(theta))]
        efficiency = min(verdict.ess_bulk / count, 1.0) if verdict else 1.0
        return cls(model, candidate[chosen], theta[chosen], efficiency)

    @cached_property
    def originals(self) -> Index:
        """For each draw, the first that equals it. A walker that stays put repeats its draw."""
        draws = np.column_stack([self.candidate, self.theta])
        rows = np.ascontiguousarray(draws).view(f"V{draws[0].nbytes}").ravel()
        _, first, which = np.unique(rows, return_index=True, return_inverse=True)
        return first[which]

    def distinct(self, k: int) -> Index:
        """Those of candidate k among the `originals`."""
        return np.unique(self.originals[self.candidate == k])

    @cached_property
    def log_density(self) -> Array:
        result = np.empty(len(self.theta))
        for k in np.unique(self.candidate):
            here = self.distinct(k)
            result[here] = self.model.density(k).log_prob(self.theta[here])
        return result[self.originals]

    def under(self, model: LevelModel) -> "PosteriorSample":
        """The same draws, in the model of other runs."""
        theta = self.theta.copy()
        for k in np.unique(self.candidate):
            here, source = self.candidate == k, self.model.candidates[k]
            theta[here] = model.candidates[k].carried_over(source.unpack(theta[here]), source)
        return PosteriorSample(model, self.candidate, theta, self.efficiency)

    def resample(self, log_weights: Array, key: Array) -> tuple[Index, float]:
        """Return K draws that are equally likely under the weights, and the weights' Pareto k.

        k is infinite if they leave too small an effective sample. The resampling is systematic
        along `key`, so it errs least in what varies with the key.
        """
        weights, k = np.exp(log_weights - log_weights.max()), 0.0
        if weights.mean() < 1 / _UNEVEN:
            weights, k = pareto_smooth(log_weights, self.efficiency)
            if self.efficiency / (weights @ weights) < _LEAST_ESS:
                k = np.inf
        order = np.argsort(key, kind="stable")
        total = weights[order].cumsum()
        return order[total.searchsorted(midpoints(len(order), total[-1]))], k
