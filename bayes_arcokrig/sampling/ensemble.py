"""One emcee ensemble, advanced by some steps. This is the job that an executor runs most."""

from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import emcee
import numpy as np
from emcee.moves import Move

from bayes_arcokrig._types import Array, Mask
from bayes_arcokrig.sampling.moves import (
    CrankNicolsonMove,
    DelayedAcceptance,
    HamiltonianMove,
    IndependenceMove,
    leaps,
)
from bayes_arcokrig.sampling.notes import Notes, Noting
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.surrogate import Surrogate
from bayes_arcokrig.sampling.target import LogDensity, Target

# Beside Hamiltonian steps, so many draws from q are made for each update, for the evidence alone.
_OFFERS = 4


@dataclass(frozen=True)
class Tuning:
    """What is frozen while draws are kept."""

    proposal: Proposal
    tau: float  # the evaluations that an effective draw is expected to take
    repeats: int = 1  # updates in one step
    local_every: int = 0  # one step in this many is a Crank–Nicolson one; zero for none
    screen: LogDensity | None = None  # for delayed acceptance
    leap: float = 0.0  # if it is not zero, all steps are Hamiltonian, with leaps of this length
    given: Any = None  # the user's own emcee moves, in place of all that

    @property
    def has_surrogate(self) -> bool:
        return isinstance(self.screen, Surrogate)

    @property
    def evaluations(self) -> int:
        """Of the target, or of a screen that evaluates a likelihood, by one walker in one step."""
        if self.leap:
            return leaps(self.leap) + _OFFERS
        return 1 if self.has_surrogate else self.repeats

    def work(self, target: Target) -> float:
        """The microseconds of that."""
        if self.leap:
            return leaps(self.leap) * target.gradient_cost + _OFFERS * target.cost
        return target.cost * (1 if self.screen else self.repeats)

    def weigh(self, walkers: Array) -> Array:
        """Rows of θ and log π, (..., dim + 1), as rows of a `Segment`."""
        rows = walkers.reshape(-1, walkers.shape[-1])
        log_prob = self.screen.log_prob(rows[:, :-1]) if self.screen else rows[:, -1]
        log_weights = log_prob - self.proposal.log_density(rows[:, :-1])
        return np.concatenate([walkers, log_weights.reshape(*walkers.shape[:-1], 1)], axis=-1)


@dataclass(frozen=True)
class Segment:
    rows: Array  # θ, log π and log π − log q, (walker, step, dim + 2)
    offers: Array  # log π − log q of independent draws from q
    acceptance: float  # the share of steps in which a walker moved
    notes: Notes
    diverged: Mask  # the steps whose Hamiltonian path did, (walker, step)


def advance(
    target: Target, tuning: Tuning, walkers: Array, steps: int, seed: np.random.SeedSequence
) -> Segment:
    """Move `walkers`, given as rows like those of a segment."""
    rng, noting = np.random.default_rng(seed), Noting(target)
    fresh = IndependenceMove(tuning.screen or noting, tuning.proposal, rng, tuning.repeats)
    order: list[Move]
    if tuning.given is not None:
        sampler, offers, order = _stock_sampler(noting, tuning, len(walkers), seed), steps, []
    else:
        order = _in_order(noting, tuning, fresh, steps)
        sampler = _Sampler(len(walkers), target, order, seed)
        offers = _OFFERS * steps if tuning.leap else _count(fresh, order) * tuning.repeats
    stock = fresh.stock(offers * len(walkers))

    start = emcee.State(walkers[:, :-2], log_prob=walkers[:, -2], blobs=walkers[:, -1])
    states = sampler.sample(start, iterations=steps, store=False, skip_initial_state_check=True)
    rows = np.empty((len(walkers), steps, target.dim + 2))
    for k, state in enumerate(states):
        rows[:, k, :-2], rows[:, k, -2], rows[:, k, -1] = state.coords, state.log_prob, state.blobs
    moved = np.diff(rows[..., 0], axis=1, prepend=walkers[:, :1]) != 0
    notes = noting.of(rows[..., :-2].reshape(-1, target.dim))
    diverged = np.transpose(order[0].diverged) if tuning.leap else np.zeros_like(moved)
    return Segment(rows, stock[:, -1], float(moved.mean()), notes, diverged)


def _in_order(noting: Noting, tuning: Tuning, fresh: IndependenceMove, steps: int) -> list[Move]:
    """The tuned move of each step."""
    if tuning.leap:
        return [HamiltonianMove(noting.target, tuning.proposal, fresh.rng, tuning.leap)] * steps
    local = CrankNicolsonMove(fresh.target, tuning.proposal, fresh.rng, tuning.repeats)
    every = tuning.local_every
    order = [local if every and k % every == 1 else fresh for k in range(steps)]
    return [DelayedAcceptance(noting, move) if tuning.screen else move for move in order]


def _count(move: Move, order: list[Move]) -> int:
    return sum(getattr(each, "screened", each) is move for each in order)


def _stock_sampler(
    noting: Noting, tuning: Tuning, walkers: int, seed: np.random.SeedSequence
) -> emcee.EnsembleSampler:
    """emcee's own, with the user's moves."""

    def log_prob_and_weight(theta: Array) -> Array:
        log_prob = noting.log_prob(theta)
        return np.column_stack([log_prob, log_prob - tuning.proposal.log_density(theta)])

    # A move may keep a state, which the ensembles must not share.
    moves, dim = deepcopy(tuning.given), noting.target.dim
    backend = _seeded(walkers, dim, seed)
    return emcee.EnsembleSampler(
        walkers, dim, log_prob_and_weight, moves=moves, vectorize=True, backend=backend
    )


def _seeded(walkers: int, dim: int, seed: np.random.SeedSequence) -> emcee.backends.Backend:
    """Given a backend that has a state, emcee does not read NumPy's global generator."""
    backend = emcee.backends.Backend()
    backend.reset(walkers, dim)
    backend.random_state = np.random.MT19937(seed.spawn(1)[0]).state
    return backend


class _InOrder(Move):
    """Takes moves in a set order. emcee's own choice is random, so `stock` could not plan."""

    def __init__(self, order: list[Move]) -> None:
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
        order: list[Move],
        seed: np.random.SeedSequence,
    ) -> None:
        moves, backend = _InOrder(order), _seeded(walkers, target.dim, seed)
        super().__init__(
            walkers, target.dim, target.log_prob, moves=moves, vectorize=True, backend=backend
        )
