"""One emcee ensemble, advanced by some steps. This is the job that an executor runs most."""

from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.moves import CrankNicolsonMove, DelayedAcceptance, IndependenceMove
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.target import LogDensity, Target


@dataclass(frozen=True)
class Tuning:
    """What is frozen while draws are kept."""

    proposal: Proposal
    repeats: int  # updates in one step
    local_every: int  # one step in this many is a Crank–Nicolson one; zero for none
    screen: LogDensity | None = None  # for delayed acceptance


@dataclass(frozen=True)
class Segment:
    rows: Array  # θ, log π and log π − log q, (walker, step, dim + 2)
    offers: Array  # log π − log q of independent draws from q


def advance(
    target: Target, tuning: Tuning, walkers: Array, steps: int, seed: np.random.SeedSequence
) -> Segment:
    """Move `walkers`, given as rows like those of a segment."""
    rng = np.random.default_rng(seed)
    fresh = IndependenceMove(tuning.screen or target, tuning.proposal, rng, tuning.repeats)
    local = CrankNicolsonMove(tuning.screen or target, tuning.proposal, rng, tuning.repeats)
    every = tuning.local_every
    order: list[emcee.moves.Move] = [
        local if every and k % every == 1 else fresh for k in range(steps)
    ]
    stock = fresh.stock(order.count(fresh) * tuning.repeats * len(walkers))
    if tuning.screen:
        order = [DelayedAcceptance(target, move) for move in order]

    start = emcee.State(walkers[:, :-2], log_prob=walkers[:, -2], blobs=walkers[:, -1])
    sampler = _Sampler(len(walkers), target, order, seed)
    states = sampler.sample(start, iterations=steps, store=False, skip_initial_state_check=True)
    rows = np.empty((len(walkers), steps, target.dim + 2))
    for k, state in enumerate(states):
        rows[:, k, :-2], rows[:, k, -2], rows[:, k, -1] = state.coords, state.log_prob, state.blobs
    return Segment(rows, stock[:, -1])


class _InOrder(emcee.moves.Move):
    """Takes moves in a set order. emcee's own choice is random, so `stock` could not plan."""

    def __init__(self, order: list[emcee.moves.Move]) -> None:
        self._order = iter(order)

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Array]:
        return next(self._order).propose(model, state)


class _Sampler(emcee.EnsembleSampler):
    # The moves own their generator. emcee would copy its own at every step, for 60 µs.
    random_state = None

    def __init__(
        self,
        walkers: int,
        target: Target,
        order: list[emcee.moves.Move],
        seed: np.random.SeedSequence,
    ) -> None:
        # Given a backend that has a state, emcee does not read NumPy's global generator.
        backend = emcee.backends.Backend()
        backend.reset(walkers, target.dim)
        backend.random_state = ("MT19937", [*seed.generate_state(4).tolist()] * 156, 624)
        moves = _InOrder(order)
        super().__init__(
            walkers, target.dim, target.log_prob, moves=moves, vectorize=True, backend=backend
        )
