"""emcee moves on a frozen proposal q. A walker's blob is its log weight, log π − log q."""

from numbers import Real
from typing import Any

import emcee
import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.errors import warn
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import LogDensity, Target

_PATH = 2.2  # a Hamiltonian path of so many sd takes a Gaussian's point to an independent one
_MOST_LEAPS = 24
# Each walker's leaps are shortened by a random factor, down to this, which lets it out of places
# where the usual ones fail.
_SHORTEST_LEAP = 0.5
# A path has diverged when its energy is off by so many nats, as in Stan.
_DIVERGED = 1000


def weighed(target: LogDensity, proposal: Proposal, theta: Array) -> State:
    # Straight to the target: emcee's wrapper loops over the walkers in Python.
    log_prob = target.log_prob(theta)
    return State(theta, log_prob, log_prob - proposal.log_density(theta))


class IndependenceMove(emcee.moves.Move):
    """`repeats` Metropolis–Hastings updates of every walker, as one step of the sampler.

    The `offers` are draws from q, and are accepted with probability min(1, w′/w). They do not
    depend on the walkers, so they are evaluated in one batch, and the evidence uses them again.
    """

    def __init__(self, offers: State, rng: np.random.Generator, repeats: int) -> None:
        self.rng, self._offers, self._repeats, self._used = rng, offers, repeats, 0

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        before = state.coords
        for slack in self.rng.standard_exponential((self._repeats, len(before))):
            offered = self._offers[self._used : self._used + len(before)]
            self._used += len(before)
            accepted = offered.log_weight + slack > state.blobs
            state.coords = np.where(accepted[:, None], offered.theta, state.coords)
            state.log_prob = np.where(accepted, offered.log_prob, state.log_prob)
            state.blobs = np.where(accepted, offered.log_weight, state.blobs)
        return state, (state.coords != before).any(axis=1)


class DelayedAcceptance(emcee.moves.Move):
    """Runs a move whose target is a cheap surrogate, and lets the true density judge where it ends.

    The walkers' log probabilities are the true ones, and their blobs are the surrogate's log w.
    """

    def __init__(self, target: LogDensity, proposal: Proposal, inner: IndependenceMove) -> None:
        self.target, self.proposal, self.inner = target, proposal, inner

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        imitated = state.blobs + self.proposal.log_density(state.coords)
        start = emcee.State(state.coords, log_prob=imitated, blobs=state.blobs)
        end, _ = self.inner.propose(model, start)
        log_prob = self.target.log_prob(end.coords)
        slack = self.inner.rng.standard_exponential(len(log_prob))
        accepted = log_prob - end.log_prob + slack > state.log_prob - imitated
        end.log_prob = log_prob
        return self.update(state, end, accepted), accepted


class HamiltonianMove(emcee.moves.Move):
    """Follows the gradient, on axes along which q is roughly a standard Gaussian. With many
    parameters no q is close enough to be drawn from, but this still takes long steps."""

    def __init__(
        self, target: Target, proposal: Proposal, rng: np.random.Generator, leap: float
    ) -> None:
        self.target, self.proposal, self.rng, self.leap = target, proposal, rng, leap
        self._factor, self._force = proposal.overall_factor, np.empty(0)
        self.diverged: list[Mask] = []  # for each step so far, which walkers' paths did

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        skewing, count = self.proposal.skewing, len(state.coords)
        if not self._force.size:  # after that, each walker's is that at the end of its last path
            self._force = self._at(state.coords)[1]
        (z, log_jacobian), force = skewing.forward(state.coords), self._force
        leap = self.leap * self.rng.uniform(_SHORTEST_LEAP, 1, (count, 1))
        momentum = self.rng.standard_normal(z.shape)
        before = state.log_prob - log_jacobian - np.vecdot(momentum, momentum) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(leaps(self.leap)):
                momentum = momentum + leap / 2 * force
                z = z + leap * momentum @ self._factor.T
                log_prob, force = self._at(theta := skewing.inverse(z))
                momentum = momentum + leap / 2 * force
            after = log_prob - skewing.forward(theta)[1] - np.vecdot(momentum, momentum) / 2
            accepted = after + self.rng.standard_exponential(count) > before
            blobs = log_prob - self.proposal.log_density(theta)
            self.diverged.append(~(after > before - _DIVERGED))
        self._force = np.where(accepted[:, None], force, self._force)
        end = emcee.State(theta, log_prob=log_prob, blobs=blobs)
        return self.update(state, end, accepted), accepted

    def _at(self, theta: Array) -> tuple[Array, Array]:
        log_prob, gradient = self.target.with_gradient(theta)
        return log_prob, self.proposal.skewing.carry(theta, gradient) @ self._factor


def leaps(leap: float) -> int:
    """How many of this length make a Hamiltonian path."""
    return min(int(np.ceil(_PATH / leap)), _MOST_LEAPS)


def checked_moves(moves: Any) -> Any:
    """The user's own, in a form that emcee takes."""
    if moves is None:
        return None
    given = list(moves) if isinstance(moves, list | tuple) else [moves]
    pairs = [each if isinstance(each, list | tuple) else (each, 1) for each in given]
    if not pairs or not all(
        len(pair) == 2
        and hasattr(pair[0], "propose")
        and not isinstance(pair[0], type)
        and isinstance(pair[1], Real)
        and 0 < float(pair[1]) < np.inf
        for pair in pairs
    ):
        raise ValueError(
            "moves must be a move such as emcee.moves.DEMove(), a list of them, or a list of "
            f"(move, weight) with positive weights, not {moves!r}."
        )
    if any(isinstance(move, emcee.moves.DESnookerMove) for move, _ in pairs):
        warn(
            "DESnookerMove of emcee 3.1 gives draws that spread too little, which no diagnostic "
            "can see. Use DEMove or StretchMove."
        )
    return tuple(map(tuple, pairs))


def spelled_out(moves: Any) -> str | None:
    """`checked_moves` as code, without the moves' own arguments."""
    if moves is None:
        return None
    names = [(type(move).__name__, weight) for move, weight in moves]
    calls = [f"({'emcee.moves.' * hasattr(emcee.moves, n)}{n}(), {weight})" for n, weight in names]
    return f"[{', '.join(calls)}]"
