"""Sampling one level: all its candidates, their weights, and the mixture of their draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.sampling.candidate import CandidateRun
from bayes_arcokrig.sampling.convergence import R_HAT_LIMIT, bulk_ess, tail_ess, walker_r_hat
from bayes_arcokrig.sampling.evidence import normalised
from bayes_arcokrig.sampling.guess import Guess, search_job, sharpened
from bayes_arcokrig.sampling.jobs import Plan, together
from bayes_arcokrig.sampling.notes import as_table
from bayes_arcokrig.sampling.target import Target

# Effort follows a generous view of each candidate's weight. Below the first figure it gets no
# pilot. Below the second it gets no chains: the few draws that it needs come from its pilot.
_NEGLIGIBLE, _LIGHT = 0.002, 0.03
# Four converged chains need about this effective size for R-hat to read below its limit.
_ESS_FOR_R_HAT = 750
# The tails' effective size falls short of the bulk's, so chains aim this far above the target.
_ESS_MARGIN = 1.6
# A candidate's chains have at least this share of the draws that the mixture takes from them.
_DISTINCT_DRAWS = 0.75
# When the mixture falls short, the candidates with this share of the best one's weight run on.
_MATTERS = 0.25
# The result has so many draws for each that `target_ess` asks for, and at least so many in all.
# Each chain has enough for its halves' R-hat, which needs more where chains are few.
_DRAWS_PER_ESS, _LEAST_DRAWS = 3, 2048
_SHORTEST_CHAIN, _FEW_CHAINS = 256, 4


@dataclass(frozen=True)
class Settings:
    chains: int = 4
    target_ess: float = 400
    max_evaluations: int = 400_000
    moves: Any = None  # emcee's, in place of the tuned ones

    def __post_init__(self) -> None:
        for name, least in [("chains", 2), ("target_ess", 1), ("max_evaluations", 1)]:
            value, whole = getattr(self, name), name != "target_ess"
            valid = isinstance(value, Real) and not isinstance(value, bool)
            if not valid or not least <= value < np.inf or (whole and value % 1):
                kind = "a whole number" if whole else "a number"
                raise ValueError(f"{name} must be {kind} of at least {least}, not {value!r}.")
            object.__setattr__(self, name, int(value) if whole else float(value))

    @property
    def draws(self) -> int:
        """The length of each chain of the result, the same at every level."""
        total = min(_DRAWS_PER_ESS * self.target_ess, self.max_evaluations / 2)
        shortest = 2 * _SHORTEST_CHAIN if self.chains < _FEW_CHAINS else _SHORTEST_CHAIN
        return max(shortest, int(np.ceil(max(_LEAST_DRAWS, total) / self.chains)))


@dataclass(frozen=True)
class Verdict:
    """What the sampler found, by candidate (C,) and for their mixture."""

    log_evidence: Array
    evidence_error: Array  # infinite where only a Laplace approximation was made
    evaluations: Index
    candidate_r_hat: Array  # NaN for a candidate that has no chains
    acceptance: Array  # and so is the share of steps in which a walker moved
    r_hat: float
    ess_bulk: float
    ess_tail: float
    converged: bool
    divergences: Index | None = None  # of each candidate's Hamiltonian paths, if they were counted

    @property
    def weights(self) -> Array:
        return normalised(self.log_evidence)

    @property
    def acceptances(self) -> Array | None:
        """With the level's mean for candidates that have no chains. None if it was not recorded."""
        if not (known := ~np.isnan(self.acceptance)).any():
            return None
        mean = np.average(self.acceptance[known], weights=self.weights[known] + 1e-300)
        return np.where(known, self.acceptance, mean)


@dataclass(frozen=True)
class Chains:
    """A level's draws. A candidate with fewer parameters than the widest is padded with zeros."""

    candidate: Index  # (chain, draw)
    theta: Array  # (chain, draw, dim)
    verdict: Verdict | None = None  # None for a single point that was not sampled
    time: Array | None = None  # how far through the sampling each draw was made, from 0 to 1
    notes: Array | None = None  # the target's, with NaN where there are none, (chain, draw, k)
    kept: Index | None = None  # of the `flat` draws, those that predictions use, if that is settled
    log_prob: Array | None = None  # (chain, draw)
    diverging: Mask | None = None  # (chain, draw)

    @property
    def flat(self) -> tuple[Index, Array]:
        """`candidate` and `theta`, with the chains end to end."""
        return self.candidate.ravel(), self.theta.reshape(self.candidate.size, -1)


def sample_level(
    targets: Sequence[Target],
    settings: Settings,
    seed: np.random.SeedSequence,
    guesses: Sequence[Guess] = (),
) -> Plan[Chains | None]:
    """Sample some candidates and mix their draws. None if no point has a finite density."""
    mixing, *seeds = seed.spawn(len(targets) + 1)
    if not guesses:
        jobs = [
            search_job(target, *own.spawn(1)) for target, own in zip(targets, seeds, strict=True)
        ]
        guesses = yield from sharpened(targets, (yield jobs))
    runs = [
        CandidateRun(target, guess, settings.chains, own, settings.moves)
        for target, guess, own in zip(targets, guesses, seeds, strict=True)
    ]

    def extend(run: CandidateRun, weight: float) -> Plan[None]:
        size = max(_ESS_FOR_R_HAT, _ESS_MARGIN * settings.target_ess * weight)
        draws = _DISTINCT_DRAWS * weight * settings.draws * settings.chains
        return run.extend(size, draws, settings.max_evaluations - run.evaluations)

    while any(np.isfinite(run.evidence.log) for run in runs):
        weights = normalised(np.array([run.evidence.log for run in runs]))
        generous = {run: w * np.exp(run.margin) for run, w in zip(runs, weights, strict=True)}
        rough = [
            run
            for run in runs
            if not run.tuned and generous[run] > (_LIGHT if run.size else _NEGLIGIBLE)
        ]
        if rough:
            yield from together([run.tune() for run in rough])
            continue
        heavy = {run: w for run, w in zip(runs, weights, strict=True) if generous[run] > _LIGHT}
        funded = {run: w for run, w in heavy.items() if run.evaluations < settings.max_evaluations}
        short = [run for run in heavy if not run.length]
        short += [run for run in funded if run.r_hat > R_HAT_LIMIT]
        if not short:
            chains = _mix(runs, heavy, settings, np.random.default_rng(mixing))
            short = [run for run, w in funded.items() if w > _MATTERS * weights.max()]
            hopeless = any(run.r_hat > R_HAT_LIMIT for run in heavy)
            if not short or hopeless or (chains.verdict and chains.verdict.converged):
                return chains
        yield from together([extend(run, heavy[run]) for run in short])
    return None


def _mix(
    runs: list[CandidateRun],
    heavy: dict[CandidateRun, float],
    settings: Settings,
    rng: np.random.Generator,
) -> Chains:
    """Each chain takes from each candidate's chain of the same number, in order and by weight."""
    weights = normalised(np.array([run.evidence.log for run in runs]))
    weights *= [run.size > 0 for run in runs]
    count = settings.draws
    offsets = (rng.permutation(settings.chains) + rng.random()) / settings.chains
    slots = (np.arange(count) + offsets[:, None]) / count
    labels = rng.permuted(np.cumsum(weights / weights.sum())[:-1].searchsorted(slots), axis=1)
    theta = np.zeros((*labels.shape, max(run.target.dim for run in runs)))
    time, log_prob = np.empty((2, *labels.shape))
    diverging = np.zeros(labels.shape, dtype=bool)
    for k in np.unique(labels):
        here = labels == k
        draws, times = runs[k].draws(here.sum(axis=1).max())
        flags = runs[k].diverging(times.shape[1])
        for chain, row in enumerate(here):
            theta[chain, row, : runs[k].target.dim] = draws[chain, : row.sum(), :-1]
            log_prob[chain, row] = draws[chain, : row.sum(), -1]
            time[chain, row] = times[chain, : row.sum()]
            diverging[chain, row] = flags[chain, : row.sum()]

    judged = _by_name([run.target.names for run in runs], labels, theta)
    r_hats = np.array([run.r_hat if run in heavy else np.nan for run in runs])
    worst = max(np.nanmax(r_hats), walker_r_hat(judged, time).max())
    bulk, tail = bulk_ess(judged).min(), tail_ess(judged).min()
    verdict = Verdict(
        log_evidence=np.array([run.evidence.log for run in runs]),
        evidence_error=np.array([run.evidence.error for run in runs]),
        evaluations=np.array([run.evaluations for run in runs]),
        candidate_r_hat=r_hats,
        acceptance=np.array([run.acceptance if run in heavy else np.nan for run in runs]),
        r_hat=float(worst),
        ess_bulk=float(bulk),
        ess_tail=float(tail),
        converged=bool(worst <= R_HAT_LIMIT and min(bulk, tail) >= settings.target_ess),
        divergences=np.array([run.divergences for run in runs]),
    )
    notes = _notes(runs, labels, theta)
    return Chains(labels, theta, verdict, time, notes, log_prob=log_prob, diverging=diverging)


def _notes(runs: list[CandidateRun], labels: Index, theta: Array) -> Array | None:
    notes = None
    for k, run in enumerate(runs):
        if (here := labels == k).any():
            own = as_table(run.notes, theta[here, : run.target.dim])
            if own is not None:
                notes = np.full((*labels.shape, own.shape[1]), np.nan) if notes is None else notes
                notes[here] = own
    return notes


def _by_name(names: Sequence[Sequence[str]], labels: Index, theta: Array) -> Array:
    """A column for each parameter of any draw. Draws that lack it rank below all that have it,
    as a nugget of zero does."""
    columns: dict[str, Array] = {}
    absent = theta.min() - 1
    for k in np.unique(labels):
        here = labels == k
        for j, name in enumerate(names[k]):
            columns.setdefault(name, np.full(labels.shape, absent))[here] = theta[here, j]
    return np.dstack(list(columns.values()))
