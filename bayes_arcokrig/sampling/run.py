"""Sampling one level: all its candidates, their weights, and the mixture of their draws."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.sampling.adjustment import adjustments
from bayes_arcokrig.sampling.candidate import CandidateRun
from bayes_arcokrig.sampling.convergence import (
    CHAIN_LENGTH,
    R_HAT_LIMIT,
    bulk_ess,
    tail_ess,
    walker_r_hat,
)
from bayes_arcokrig.sampling.guess import Guess, search_job, sharpened
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.notes import as_table
from bayes_arcokrig.sampling.target import Target

_LIGHT = 0.03  # a candidate whose weight is surely below this gets no further work
# Four converged chains need about this effective size for R-hat to read below its limit.
_ESS_FOR_R_HAT = 750
# The tails' effective size falls short of the bulk's, so chains aim this far above the target.
_ESS_MARGIN = 1.6
_DRAWS_PER_ESS = 3  # of the result, for each unit of `target_ess`
_MIN_CHAIN_LENGTH = 256  # which is enough for split R-hat
MOST_CHAINS = 64
FEWEST_DRAWS = 100  # independent ones that stand for a posterior; a pilot may have half as many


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
        if self.chains > MOST_CHAINS:
            raise ValueError(
                f"chains is {self.chains}, and the limit is {MOST_CHAINS}: each is an ensemble of "
                "its own, with its own draws. For more draws, raise target_ess."
            )

    @property
    def draws(self) -> int:
        """The length of each chain of the result, the same at every level."""
        total = min(_DRAWS_PER_ESS * self.target_ess, self.max_evaluations / 2)
        total = max(Settings.chains * CHAIN_LENGTH, total)
        return max(_MIN_CHAIN_LENGTH, int(np.ceil(total / self.chains)))


@dataclass(frozen=True)
class Verdict:
    """What the sampler found, by candidate (C,) and for their mixture."""

    log_evidence: Array
    evidence_error: Array  # infinite where only a Laplace approximation was made
    evaluations: Index
    candidate_r_hat: Array  # NaN for a candidate that has no chains
    acceptance: Array  # the share of steps in which a walker moved; NaN in the same places
    r_hat: float
    ess_bulk: float
    ess_tail: float
    converged: bool
    divergences: Index | None = None  # of each candidate's Hamiltonian paths, if they were counted

    @property
    def weights(self) -> Array:
        return softmax(self.log_evidence)

    @property
    def ess(self) -> float:
        """The smaller of the bulk's effective sample size and the tails'."""
        return min(self.ess_bulk, self.ess_tail)

    @property
    def acceptances(self) -> Array | None:
        """With the level's mean for candidates that have no chains. None if it was not recorded."""
        if not (known := ~np.isnan(self.acceptance)).any():
            return None
        mean = np.average(self.acceptance[known], weights=self.weights[known] + 1e-300)
        return np.where(known, self.acceptance, mean)


def not_converged(subject: str, verdicts: Collection[Verdict], settings: Settings) -> str:
    """The start of a warning, with the worst figures of some verdicts."""
    r_hat, ess = max(each.r_hat for each in verdicts), min(each.ess for each in verdicts)
    return (
        f"{subject} did not converge: R-hat is {r_hat:.3f} (limit {R_HAT_LIMIT}) and the effective "
        f"sample size is {ess:.0f} (target {settings.target_ess:g}). Its intervals may be wrong. "
    )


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
    settings: Settings | None,
    seed: np.random.SeedSequence,
    guesses: Sequence[Guess | None] = (),
) -> Plan[Chains | None]:
    """Sample some candidates and mix their draws. None if no point has a finite density.

    With no `settings`, a few draws come from the pilots alone, and have no verdict. They are None
    too if the pilots' weights stay uneven. Modes are searched for where there is no guess.
    """
    mixing, *seeds = seed.spawn(len(targets) + 1)
    known = {k: guess for k, guess in enumerate(guesses) if guess}
    if others := [k for k in range(len(targets)) if k not in known]:
        found = yield [search_job(targets[k], *seeds[k].spawn(1)) for k in others]
        found = yield from sharpened([targets[k] for k in others], found)
        known |= zip(others, found, strict=True)
    count, moves = (settings.chains, settings.moves) if settings else (1, None)
    adjusted = yield from adjustments(targets, [known[k] for k in range(len(targets))])
    runs = [
        CandidateRun(each, known[k], count, seeds[k], moves, adjusted[k])
        for k, each in enumerate(targets)
    ]
    yield [run.tune() for run in runs if run.awaits_evidence]

    rng = np.random.default_rng(mixing)
    while any(np.isfinite(run.log_evidence) for run in runs):
        weights = dict(zip(runs, softmax([run.log_evidence for run in runs]), strict=True))
        heavy = {run: w for run, w in weights.items() if w * np.exp(run.margin) > _LIGHT}
        untuned = [run for run in heavy if not run.tuned]
        if untuned := [run for run in untuned if settings or run.size <= FEWEST_DRAWS * heavy[run]]:
            yield [run.tune() for run in untuned]
            continue
        if not settings:
            return _from_pilots(weights, rng)
        budget = {run: settings.max_evaluations - run.evaluations for run in heavy}
        funded = [run for run in heavy if budget[run] > 0]
        short = [run for run in heavy if not run.length]
        short += [run for run in funded if run.r_hat > R_HAT_LIMIT]
        if not short:
            chains = _mix(runs, count, settings.draws, rng)
            verdict = _verdict(chains, runs, heavy, settings.target_ess)
            is_hopeless = any(run.r_hat > R_HAT_LIMIT for run in heavy)
            if verdict.converged or is_hopeless or max(heavy, key=heavy.__getitem__) not in funded:
                return replace(chains, verdict=verdict, notes=_notes(runs, chains))
            short = funded
        aim = _ESS_MARGIN * settings.target_ess
        yield [run.extend(max(_ESS_FOR_R_HAT, aim * heavy[run]), budget[run]) for run in short]
    return None


def _from_pilots(weights: dict[CandidateRun, float], rng: np.random.Generator) -> Chains | None:
    """One chain of resampled draws, unless their effective size is too small."""
    missing = sum(w for run, w in weights.items() if not run.size)
    inverse_size = sum(w**2 / run.size for run, w in weights.items() if run.size)
    if missing > _LIGHT or inverse_size > 2 / FEWEST_DRAWS:
        return None
    return _mix(list(weights), 1, CHAIN_LENGTH, rng)


def _mix(runs: list[CandidateRun], chains: int, count: int, rng: np.random.Generator) -> Chains:
    """Each chain takes from each candidate's chain of the same number, in order and by weight."""
    weights = softmax(np.array([run.log_evidence for run in runs]))
    weights *= [run.size > 0 for run in runs]
    offsets = (rng.permutation(chains) + rng.random()) / chains
    slots = (np.arange(count) + offsets[:, None]) / count
    labels = rng.permuted(np.cumsum(weights / weights.sum())[:-1].searchsorted(slots), axis=1)
    theta = np.zeros((*labels.shape, max(run.target.dim for run in runs)))
    time, log_prob = np.empty((2, *labels.shape))
    diverging = np.zeros(labels.shape, dtype=bool)
    for k in np.unique(labels):
        here = labels == k
        draws, times, flags = runs[k].draws(here.sum(axis=1).max())
        shift, lift = runs[k].adjustment.shift, runs[k].adjustment.lift
        for chain, row in enumerate(here):
            theta[chain, row, : runs[k].target.dim] = draws.theta[chain, : row.sum()] + shift
            log_prob[chain, row] = draws.log_prob[chain, : row.sum()] + lift
            time[chain, row] = times[chain, : row.sum()]
            diverging[chain, row] = flags[chain, : row.sum()]
    return Chains(labels, theta, time=time, log_prob=log_prob, diverging=diverging)


def _verdict(
    chains: Chains, runs: list[CandidateRun], heavy: Collection[CandidateRun], target_ess: float
) -> Verdict:
    assert chains.time is not None
    judged = _by_name([run.target.names for run in runs], chains.candidate, chains.theta)
    r_hats = np.array([run.r_hat if run in heavy else np.nan for run in runs])
    worst = max(np.nanmax(r_hats), walker_r_hat(judged, chains.time).max())
    bulk, tail = bulk_ess(judged).min(), tail_ess(judged).min()
    return Verdict(
        log_evidence=np.array([run.log_evidence for run in runs]),
        evidence_error=np.array([run.evidence.error for run in runs]),
        evaluations=np.array([run.evaluations for run in runs]),
        candidate_r_hat=r_hats,
        acceptance=np.array([run.acceptance if run in heavy else np.nan for run in runs]),
        r_hat=float(worst),
        ess_bulk=float(bulk),
        ess_tail=float(tail),
        converged=bool(worst <= R_HAT_LIMIT and min(bulk, tail) >= target_ess),
        divergences=np.array([run.divergences for run in runs]),
    )


def _notes(runs: list[CandidateRun], chains: Chains) -> Array | None:
    notes, labels, theta = None, chains.candidate, chains.theta
    for k, run in enumerate(runs):
        if (here := labels == k).any() and not np.any(run.adjustment.shift):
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
