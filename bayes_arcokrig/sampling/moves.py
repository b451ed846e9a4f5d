"""emcee moves that are reversible under a frozen proposal q.

Each accepts with probability min(1, w′/w), where w = π/q. A walker's log w is its blob.
"""

from typing import Any

import emcee
import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.target import LogDensity

# A local step's length is random between this and 1, where it is a new draw, and leans toward 1.
_SHORTEST_STEP, _LONG_STEP_BIAS = 0.15, 1.5


class WeightedMove(emcee.moves.Move):
    """`repeats` Metropolis–Hastings updates of every walker, as one step of the sampler."""

    def __init__(
        self, target: LogDensity, proposal: Proposal, rng: np.random.Generator, repeats: int
    ) -> None:
        self.target, self.proposal, self.rng, self.repeats = target, proposal, rng, repeats

    def offer(self, walkers: Array) -> Array:
        """A row for each walker, as `weigh` makes them."""
        raise NotImplementedError

    def weigh(self, theta: Array) -> Array:
        """Rows of θ, log π and log w."""
        # Straight to the target: emcee's wrapper loops over the walkers in Python.
        log_prob = self.target.log_prob(theta)
        return np.column_stack([theta, log_prob, log_prob - self.proposal.log_density(theta)])

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        rows = np.concatenate([state.coords, state.log_prob[:, None], state.blobs[:, None]], axis=1)
        for slack in self.rng.standard_exponential((self.repeats, len(rows))):
            offered = self.offer(rows[:, :-2])
            np.copyto(rows, offered, where=(offered[:, -1] + slack > rows[:, -1])[:, None])
        moved = rows[:, -1] != state.blobs
        state.coords, state.log_prob, state.blobs = rows[:, :-2], rows[:, -2], rows[:, -1]
        return state, moved


class IndependenceMove(WeightedMove):
    """Offers new draws from q. They do not depend on the walkers, so `stock` evaluates them in
    one batch beforehand, and the evidence uses them again."""

    def stock(self, count: int) -> Array:
        self._stock = self.weigh(self.proposal.draw(self.rng, count))
        return self._stock

    def offer(self, walkers: Array) -> Array:
        offered, self._stock = self._stock[: len(walkers)], self._stock[len(walkers) :]
        return offered


class CrankNicolsonMove(WeightedMove):
    """Offers points near each walker, which frees walkers that sit where q is too thin."""

    def offer(self, walkers: Array) -> Array:
        step = _SHORTEST_STEP ** self.rng.random((len(walkers), 1)) ** _LONG_STEP_BIAS
        return self.weigh(self.proposal.nudge(walkers, step, self.rng))


class DelayedAcceptance(emcee.moves.Move):
    """Runs a move whose target is a cheap screen, and lets the true density judge where it ends.

    The walkers' log probabilities are the true ones, and their blobs are the screen's log w.
    """

    def __init__(self, target: LogDensity, screened: WeightedMove) -> None:
        self.target, self.screened = target, screened

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        screen = state.blobs + self.screened.proposal.log_density(state.coords)
        start = emcee.State(state.coords, log_prob=screen, blobs=state.blobs)
        end, _ = self.screened.propose(model, start)
        log_prob = self.target.log_prob(end.coords)
        slack = self.screened.rng.standard_exponential(len(log_prob))
        accepted = log_prob - end.log_prob + slack > state.log_prob - screen
        end.log_prob = log_prob
        return self.update(state, end, accepted), accepted
