"""emcee ensembles, advanced by some steps. This is the job that an executor runs most."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass

import emcee
import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.moves import Move
from bayes_arcokrig.sampling.notes import Notes, NoteTaker
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import Target

_WORDS = 624  # in the state of emcee's generator


@dataclass(frozen=True)
class Segment:
    steps: State  # (walker, step), with the walkers of one chain after those of another
    moved: Mask  # whether the walker moved in that step
    diverged: Mask  # whether its Hamiltonian path diverged
    offers: Array  # the log weights of independent draws from q, (n,)
    notes: Notes

    @classmethod
    def concatenate(cls, parts: Sequence["Segment"], axis: int) -> "Segment":
        """Along the walkers (0) or the steps (1)."""
        return cls(
            State.concatenate([each.steps for each in parts], axis),
            np.concatenate([each.moved for each in parts], axis),
            np.concatenate([each.diverged for each in parts], axis),
            np.concatenate([each.offers for each in parts]),
            {key: note for each in parts for key, note in each.notes.items()},
        )


def advanced(
    target: Target, move: Move, walkers: State, steps: int, seed: np.random.SeedSequence
) -> Plan[Segment]:
    """Move the `walkers` (chain, walker). Those that never look at each other stay independent in
    one sampler, so chains with little work share one, and with it the overhead of its calls."""
    chains, count = walkers.shape
    work = chains * count * steps * move.work(target)
    shares = costs.job_count(work, chains) if move.walkers_are_independent else chains
    jobs = []
    for own, part in zip(seed.spawn(shares), np.array_split(range(chains), shares), strict=True):
        arguments = target, move, walkers[part].reshape(-1), steps, own
        call = len(part) * count * move.work(target)
        jobs.append(Job(advance, arguments, call * steps, call))
    return Segment.concatenate((yield jobs), axis=0)


def advance(
    target: Target, move: Move, walkers: State, steps: int, seed: np.random.SeedSequence
) -> Segment:
    density, move, [count] = NoteTaker(target), copy(move), walkers.shape
    offers = move.begin(density, walkers, steps, rng := np.random.default_rng(seed))
    # Given a backend that has a state, emcee does not read NumPy's global generator.
    backend = emcee.backends.Backend()
    backend.reset(count, target.dim)
    backend.random_state = "MT19937", rng.integers(2**32, size=_WORDS, dtype=np.uint32), _WORDS
    sampler = emcee.EnsembleSampler(
        count, target.dim, density.log_prob, moves=move.for_emcee(), vectorize=True, backend=backend
    )
    start = emcee.State(walkers.theta, log_prob=walkers.log_prob)
    path = State(np.empty((count, steps, target.dim)), np.empty((count, steps)))
    states = sampler.sample(start, iterations=steps, store=False, skip_initial_state_check=True)
    for step, state in enumerate(states):
        path.theta[:, step], path.log_prob[:, step] = state.coords, state.log_prob
    moved = np.diff(path.theta[..., 0], axis=1, prepend=walkers.theta[:, :1]) != 0
    diverged = np.transpose(move.diverged) if move.diverged else np.zeros_like(moved)
    return Segment(path, moved, diverged, offers, density.notes_at(path.reshape(-1).theta))
