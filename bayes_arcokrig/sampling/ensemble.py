"""One emcee ensemble, advanced by some steps. This is the job that an executor runs most."""

from dataclasses import dataclass
from functools import partial

import emcee
import numpy as np

from bayes_arcokrig._types import Array, Mask
from bayes_arcokrig.sampling.jobs import Job
from bayes_arcokrig.sampling.moves import weighed
from bayes_arcokrig.sampling.notes import Notes, Noting
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import Target
from bayes_arcokrig.sampling.tuning import Tuning


@dataclass(frozen=True)
class Segment:
    steps: State  # (walker, step)
    offers: Array  # the log weights of independent draws from q
    acceptance: float  # the share of steps in which a walker moved
    notes: Notes
    diverged: Mask  # the steps whose Hamiltonian path did, (walker, step)


def jobs(
    target: Target, tuning: Tuning, walkers: State, steps: int, seed: np.random.SeedSequence
) -> list[Job]:
    """One for each chain of the `walkers` (chain, walker), which gives a `Segment`."""
    chains, count = walkers.shape
    work = count * steps * tuning.work(target)
    return [
        Job(advance, (target, tuning, walkers[k], steps, own), work, target.cost)
        for k, own in enumerate(seed.spawn(chains))
    ]


def advance(
    target: Target, tuning: Tuning, walkers: State, steps: int, seed: np.random.SeedSequence
) -> Segment:
    def log_prob_and_blob(theta: Array) -> Array:
        found = weighed(noting, tuning.proposal, theta)
        return np.column_stack([found.log_prob, found.log_weight])

    noting, [count] = Noting(target), walkers.shape
    moves, offers = tuning.prepare(noting, np.random.default_rng(seed), count, steps)
    # Given a backend that has a state, emcee does not read NumPy's global generator.
    backend = emcee.backends.Backend()
    backend.reset(count, target.dim)
    backend.random_state = np.random.MT19937(seed.spawn(1)[0]).state
    sampler = emcee.EnsembleSampler(
        count, target.dim, log_prob_and_blob, moves=moves, vectorize=True, backend=backend
    )
    start = emcee.State(walkers.theta, log_prob=walkers.log_prob, blobs=walkers.log_weight)
    states = sampler.sample(start, iterations=steps, store=False, skip_initial_state_check=True)
    by_step = [State(*map(np.copy, (each.coords, each.log_prob, each.blobs))) for each in states]
    path = State.combined(partial(np.stack, axis=1), by_step)
    moved = np.diff(path.theta[..., 0], axis=1, prepend=walkers.theta[:, :1]) != 0
    diverged = np.transpose(getattr(moves, "diverged", np.zeros_like(moved.T)))
    return Segment(path, offers, float(moved.mean()), noting.of(path.reshape(-1).theta), diverged)
