"""emcee ensembles, advanced by some steps. This is the job that an executor runs most."""

from dataclasses import dataclass
from functools import partial

import emcee
import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.moves import weighed
from bayes_arcokrig.sampling.notes import Notes, Noting
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import Target
from bayes_arcokrig.sampling.tuning import Tuning


@dataclass(frozen=True)
class Segment:
    steps: State  # (walker, step), with the walkers of one chain after those of another
    offers: Array  # the log weights of independent draws from q
    moved: Mask  # the steps in which a walker did
    diverged: Mask  # and those whose Hamiltonian path did
    notes: Notes


def advanced(
    target: Target, tuning: Tuning, walkers: State, steps: int, seed: np.random.SeedSequence
) -> Plan[Segment]:
    """Of the `walkers` (chain, walker). Those that never look at each other stay independent in
    one sampler, so chains with little work share one, and with it the cost of its calls."""
    chains, count = walkers.shape
    work = chains * count * steps * tuning.work(target)
    shares = costs.job_count(work, chains) if tuning.walkers_are_independent else chains
    jobs = []
    for own, part in zip(seed.spawn(shares), np.array_split(range(chains), shares), strict=True):
        arguments = target, tuning, walkers[part].reshape(-1), steps, own
        call = len(part) * count * tuning.work(target)
        jobs.append(Job(advance, arguments, call * steps, call))
    found: list[Segment] = yield jobs
    return Segment(
        State.combined(np.concatenate, [each.steps for each in found]),
        np.concatenate([each.offers for each in found]),
        np.concatenate([each.moved for each in found]),
        np.concatenate([each.diverged for each in found]),
        {key: note for each in found for key, note in each.notes.items()},
    )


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
    return Segment(path, offers, moved, diverged, noting.of(path.reshape(-1).theta))
