"""A level's draws, reweighted to stand for the posterior without some of its runs."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly, midpoints
from bayes_arcokrig.covariance.base import NUGGET
from bayes_arcokrig.covariance.nugget import SUFFIX
from bayes_arcokrig.diagnostics import pareto_smooth
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.predictive.fitted_level import FittedLevel

PARETO_LIMIT = 0.7
_LEAST_ESS = 25  # weights also fail when they leave a smaller effective sample
_MOST_MISSED = 0.05  # or miss a larger probability
# k describes a shape at any scale, so it can be high for weights that are almost equal. It is
# asked for only when some weight is over this many times the mean.
_UNEVEN = 3
# As many draws are reweighted as are affordable, within these limits.
_FEWEST, _MOST = 256, 2048
# With a smaller share of nuggets, enough draws have none for the weights to find that posterior.
_MOSTLY = 0.9
# Draws of log η are spread by at least this, however few are distinct.
_LEAST_SD = 0.01


@dataclass(frozen=True)
class Probes:
    """Draws with their nugget taken off, where hardly any draw is without one.

    One run can be all that calls for a nugget. The posterior without that run then lies where
    there are no draws, which no Pareto k can show. Adding `offset` to a log density at the probes
    gives the terms of an importance estimate of its mass.
    """

    draws: "Draws"
    offset: Array


@dataclass(frozen=True, eq=False)
class Draws:
    """K equally likely draws of a level, sorted by candidate."""

    model: LevelModel
    candidate: Index  # (K,)
    theta: Array  # (K, dim)
    efficiency: float  # the effective sample size over K

    @classmethod
    def of(cls, level: FittedLevel, inputs: int) -> "Draws":
        """The draws that are affordable when so many `inputs` are left out in turn."""
        model, verdict, (candidate, theta) = level.model, level.chains.verdict, level.chains.flat
        if not model.solver_kind.is_swayed_by_one_run:
            return cls(model, *level.thinned, 1.0)
        cost = model.density(0).cost + inputs * costs.deletion(model.runs, len(model.powers))
        count = min(int(np.clip(costs.REWEIGHTING / cost, _FEWEST, _MOST)), len(theta))
        chosen = np.argsort(candidate, kind="stable")[evenly(count, len(theta))]
        efficiency = min(verdict.ess_bulk / count, 1.0) if verdict else 1.0
        return cls(model, candidate[chosen], theta[chosen], efficiency)

    @cached_property
    def log_density(self) -> Array:
        result = np.empty(len(self.theta))
        for k in np.unique(self.candidate):
            here = self.candidate == k
            result[here] = self.model.density(k).log_prob(self.theta[here])
        return result

    def under(self, model: LevelModel) -> "Draws":
        """The same draws, in the model of other runs."""
        theta = self.theta.copy()
        for k in np.unique(self.candidate):
            here, source = self.candidate == k, self.model.candidates[k]
            theta[here] = model.candidates[k].carried_over(source.unpack(theta[here]), source)
        return Draws(model, self.candidate, theta, self.efficiency)

    @cached_property
    def has_nugget(self) -> Mask:
        return np.array([NUGGET in each.places for each in self.model.candidates])[self.candidate]

    @cached_property
    def probes(self) -> Probes | None:
        candidates = self.model.candidates
        names = [each.name for each in candidates]
        has_twin = np.array([name.removesuffix(SUFFIX) in names for name in names])
        every = np.flatnonzero(self.has_nugget & has_twin[self.candidate])
        if len(self.theta) == 1 or self.has_nugget.mean() < _MOSTLY or not len(every):
            return None
        # A latent level below acts as a nugget of its own.
        if self.model.coupling.is_latent or not self.model.solver_kind.is_swayed_by_one_run:
            return None
        twin, theta = self.candidate.copy(), np.zeros_like(self.theta)
        log_nugget = np.zeros(len(theta))
        for k in np.unique(self.candidate[every]):
            here, j = self.candidate == k, names.index(names[k].removesuffix(SUFFIX))
            blocks = candidates[k].unpack(self.theta[here])
            twin[here], log_nugget[here] = j, blocks[NUGGET][:, 0]
            theta[here, : candidates[j].dim] = candidates[j].pack(blocks)
        share = len(every) / len(self.theta)
        rows = every[:: max(1, len(every) // _FEWEST)]
        # A normalised density stands in for the dimension that the probes lack.
        sd = max(log_nugget[every].std(), _LEAST_SD)
        z = (log_nugget[rows] - log_nugget[every].mean()) / sd
        offset = np.log(share / (len(rows) * sd * np.sqrt(2 * np.pi))) - z**2 / 2
        probes = Draws(self.model, twin[rows], theta[rows], 1.0)
        return Probes(probes, offset - self.log_density[rows])

    def resample(self, log_weights: Array, key: Array, probed: Array | None) -> tuple[Index, float]:
        """K draws that are equally likely under the weights, and the weights' Pareto k, which is
        made infinite when they fail in another way.

        The resampling is systematic along `key`, so it errs least in what varies with the key.
        `probed` is the new log density at the `probes`.
        """
        weights, k = np.exp(log_weights - log_weights.max()), 0.0
        if weights.mean() < 1 / _UNEVEN:
            weights, k = pareto_smooth(log_weights, self.efficiency)
            if self.efficiency / (weights @ weights) < _LEAST_ESS:
                k = np.inf
        if self.probes and probed is not None:
            seen = weights[~self.has_nugget].sum() / weights.sum()
            mass = (
                logsumexp(probed + self.probes.offset) - logsumexp(log_weights) + np.log(len(key))
            )
            if not mass <= np.log(seen + _MOST_MISSED):
                k = np.inf
        order = np.argsort(key, kind="stable")
        total = weights[order].cumsum()
        return order[total.searchsorted(midpoints(len(order), total[-1]))], k
