"""Adaptive importance sampling, which tunes a proposal and gives a first view of the evidence."""

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.mixture import effective_size, truncated
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State

_ENOUGH = 8  # a refit caps the largest weights until so many points count
_ENOUGH_EACH = 4  # and so many more for each parameter
_USELESS = 9  # it drops those that lie this far below the cap, in logs


class Pilot:
    """Rounds of draws from improving proposals, all weighted against their mixture."""

    def __init__(self, dim: int) -> None:
        self.proposals: list[Proposal] = []
        self._counts: list[int] = []
        self.points = np.empty((0, dim))
        self.log_prob = np.empty(0)
        self._log_total = np.empty(0)  # of the proposals' densities, times their counts
        self.tau = np.inf  # the autocorrelation time that the last proposal would give

    def add(self, proposal: Proposal, points: Array, log_prob: Array) -> None:
        earlier = np.r_[self._log_total, self._log_sum(points)]
        self.proposals.append(proposal)
        self._counts.append(len(points))
        self.points = np.vstack([self.points, points])
        self.log_prob = np.concatenate([self.log_prob, log_prob])
        latest = proposal.log_density(self.points)
        self._log_total = np.logaddexp(earlier, latest + np.log(len(points)))
        # An independence sampler accepts at the mean of min(w, w′) over the mean of w.
        weights, n = np.sort(softmax(log_prob - latest[-len(points) :])), len(points)
        self.tau = float(2 * n / (weights @ (2 * np.arange(n, 0, -1) - 1)) - 1)

    def log_density(self, theta: Array) -> Array:
        """Of the mixture."""
        return self._log_sum(theta) - np.log(len(self.points))

    def _log_sum(self, theta: Array) -> Array:
        total = np.full(len(theta), -np.inf)
        for proposal, count in zip(self.proposals, self._counts, strict=True):
            total = np.logaddexp(total, proposal.log_density(theta) + np.log(count))
        return total

    @property
    def log_weights(self) -> Array:
        return self.log_prob - (self._log_total - np.log(len(self.points)))

    def refit(self, rng: np.random.Generator) -> Proposal:
        capped = truncated(self.log_weights, _ENOUGH + _ENOUGH_EACH * self.points.shape[1])
        useful, size = capped > capped.max() - _USELESS, effective_size(capped)
        return Proposal.fit(self.points[useful], softmax(capped[useful]), size, rng)

    def resample(self, chains: int, count: int, rng: np.random.Generator) -> State:
        """(chain, count). No two chains share a point."""
        log_weights = self.log_weights
        finite = np.flatnonzero(np.isfinite(log_weights))
        picks = []
        for chain in range(chains):
            own = finite[chain % len(finite) :: chains]
            own = own[self.points[own].sum(axis=1).argsort()]  # which stratifies the picks
            slots = (np.arange(count) + rng.random()) / count
            total = np.cumsum(softmax(log_weights[own]))
            picks.append(rng.permutation(own[total[:-1].searchsorted(slots)]))
        return State.of(self.points, self.log_prob)[np.array(picks)]
