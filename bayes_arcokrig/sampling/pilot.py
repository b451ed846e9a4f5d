"""Adaptive importance sampling, which tunes a proposal and first estimates the evidence."""

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.mixture import effective_size, truncated
from bayes_arcokrig.sampling.proposal import Proposal, least_size
from bayes_arcokrig.sampling.state import State

_ROUND_PER_PARAMETER = 40  # larger rounds fit a better proposal each, but adapt less often
_MAX_TAU = 12  # a longer autocorrelation time is put down to the round's few points


class Pilot:
    """Rounds of draws from improving proposals, all weighted against the mixture of those."""

    def __init__(self, dim: int) -> None:
        self.dim, self.round_size = dim, _ROUND_PER_PARAMETER * (dim + 4)
        self.draws = State(np.empty((0, dim)), np.empty(0))
        self.log_weights = np.empty(0)
        self.size = 0.0  # the effective size of all the draws
        self.tau = np.inf  # the autocorrelation time of independence moves on the last proposal
        self._rounds: list[tuple[Proposal, int]] = []
        self._log_total = np.empty(0)  # log Σ count × density over the rounds, at each draw

    def add(self, proposal: Proposal, draws: State) -> None:
        """Take in a round of draws from a proposal."""
        earlier, [n] = np.r_[self._log_total, self._log_sum(draws.theta)], draws.shape
        self._rounds.append((proposal, n))
        self.draws = State.concatenate([self.draws, draws])
        latest = proposal.log_density(self.draws.theta)
        self._log_total = np.logaddexp(earlier, latest + np.log(n))
        self.log_weights = self.draws.log_prob - self._log_total + np.log(len(latest))
        self.size = effective_size(self.log_weights)
        # An independence sampler accepts at the mean of min(w, w′) over the mean of w.
        weights = np.sort(softmax(draws.log_prob - latest[-n:]))
        self.tau = min(float(2 * n / (weights @ (2 * np.arange(n, 0, -1) - 1)) - 1), _MAX_TAU)

    @property
    def is_finished(self) -> bool:
        """Whether its draws are worth enough independent ones, or it has had a round for every two
        parameters and a few more. A harder target repays a better proposal: half a round is enough
        at τ = 2, and a whole one at τ = 6."""
        rounds, enough = len(self.log_weights) / self.round_size, (2 + self.tau) / 8
        return (rounds > 1 and self.size > enough * self.round_size) or rounds >= 4 + self.dim // 2

    def log_density(self, theta: Array) -> Array:
        """Of the mixture of all its proposals."""
        return self._log_sum(theta) - np.log(len(self.log_weights))

    def refit(self, rng: np.random.Generator) -> Proposal:
        capped = truncated(self.log_weights, least_size(self.dim))
        return Proposal.fit(self.draws.theta, softmax(capped), effective_size(capped), rng)

    def resample(self, chains: int, count: int, rng: np.random.Generator) -> State:
        """Systematic resampling, (chain, count). No two chains share a point."""
        finite, picks = np.flatnonzero(np.isfinite(self.log_weights)), []
        for chain in range(chains):
            own = finite[chain % len(finite) :: chains]
            own = own[self.draws.theta[own].sum(axis=1).argsort()]  # which stratifies the picks
            slots = (np.arange(count) + rng.random()) / count
            total = np.cumsum(softmax(self.log_weights[own]))
            picks.append(rng.permutation(own[total[:-1].searchsorted(slots)]))
        return self.draws[np.array(picks)]

    def _log_sum(self, theta: Array) -> Array:
        total = np.full(len(theta), -np.inf)
        for proposal, count in self._rounds:
            total = np.logaddexp(total, proposal.log_density(theta) + np.log(count))
        return total
