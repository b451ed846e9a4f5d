"""One candidate's way from the search for modes, through a pilot, to converged chains."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.convergence import bulk_ess, r_hat
from bayes_arcokrig.sampling.ensemble import Stretch, Tuning, advance
from bayes_arcokrig.sampling.evidence import (
    Evidence,
    bridge,
    effective_size,
    importance,
    normalised,
)
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.search import find_modes, laplace
from bayes_arcokrig.sampling.target import Target

# Microseconds of work in one job: enough to repay sending it, and little enough for Ctrl-C.
_LEAST_WORK, _MOST_WORK = 5e4, 3e6
# R-hat is judged on at most this many evenly spaced draws of each chain.
_JUDGED = 512
# Steps that are discarded. Walkers start from a resampled pilot, so they are near their target.
_BURN_IN = 2
_WALKERS = 32


def _search(target: Target, seed: np.random.SeedSequence) -> tuple[Proposal | None, float]:
    """Laplace approximations at the highest modes, and the log evidence that they suggest."""
    modes = find_modes(target, np.random.default_rng(seed))
    points, heights = modes.points[:4], modes.heights[:4]
    if not len(points):
        return None, -np.inf
    covariances = np.array([laplace(target, point) for point in points])
    masses = heights + np.linalg.slogdet(2 * np.pi * covariances)[1] / 2
    # Wider and more even than the approximation says, since it is only a first guess.
    proposal = Proposal.around(points, 1.5 * covariances, normalised(masses / 3))
    return proposal, float(masses.max())


class CandidateRun:
    """The state of one candidate. Its plans run in order: `search`, `tune` until it is `tuned`,
    and `extend` as often as needed."""

    def __init__(self, target: Target, chains: int, seed: np.random.SeedSequence) -> None:
        self.target, self.chains, self.seed = target, chains, seed
        self.rng = np.random.default_rng(seed.spawn(1)[0])
        self.evidence = Evidence(-np.inf, np.inf)
        self.margin = 0.0  # how far above its estimate the log evidence could plausibly be
        self.evaluations = 0
        self.pilot = Pilot(target.dim)
        self.tuned = False
        self.r_hat = np.nan
        self._tuning: Tuning | None = None
        self._walkers: Array = np.empty(0)  # as the rows of a stretch, (chain, walker, dim + 2)
        self._stretches: list[list[Stretch]] = []  # by round and chain

    def search(self) -> Plan[None]:
        dim = self.target.dim
        job = Job(_search, (self.target, *self.seed.spawn(1)), 150 * dim * self.target.cost)
        [(self._first, guess)] = yield [job]
        self.evidence, self.margin = Evidence(guess, np.inf), 3 + dim / 2

    def tune(self) -> Plan[None]:
        """One more round of the pilot."""
        dim, pilot = self.target.dim, self.pilot
        proposal = pilot.refit(self.rng) if pilot.proposals else self._first
        points = proposal.draw(self.rng, 160 + 40 * dim)
        work = len(points) * self.target.cost
        parts = np.array_split(points, int(np.clip(work / _LEAST_WORK, 1, 8)))
        values = yield [Job(self.target.log_prob, (part,), work / len(parts)) for part in parts]
        pilot.add(proposal, points, np.concatenate(values))
        self.evaluations += len(points)
        self.pilot_size = effective_size(pilot.log_weights)
        self.evidence, self.margin = importance(pilot.log_weights), 6 / np.sqrt(self.pilot_size)
        # The harder the target, the more a better proposal repays.
        enough = self.pilot_size > (10 + 5 * min(pilot.tau, 8)) * (dim + 2)
        self.tuned = enough or len(pilot.proposals) >= 4 + dim // 2

    def extend(self, size: float, draws: float, budget: float) -> Plan[None]:
        """Start chains that should reach this effective size and number of draws, or lengthen
        the ones there are. Spend no more than about `budget` evaluations."""
        if self._tuning is None:
            tau = min(self.pilot.tau, 12)
            self._restart(
                self.pilot.refit(self.rng),
                tau,
                4 if tau > 2.5 else 0,
                self.pilot.resample(self.chains, _WALKERS, self.rng),
            )
        else:
            self._retune_if_stuck()
        assert self._tuning
        walkers, repeats = self._walkers.shape[1], self._tuning.repeats
        per_step = self.chains * walkers * repeats
        if self._stretches:
            wanted = 0.4 * self.length / walkers
        else:
            wanted = _BURN_IN + max(size * self._tau / per_step, draws * repeats / per_step)
        left = max(_BURN_IN + 2, int(np.ceil(min(wanted, budget / per_step))))
        step_work = walkers * repeats * self.target.cost
        while left:
            steps = min(left, max(2, int(_MOST_WORK / step_work)))
            stretches = yield [
                Job(advance, (self.target, self._tuning, start, steps, seed), steps * step_work)
                for start, seed in zip(self._walkers, self.seed.spawn(self.chains), strict=True)
            ]
            self._stretches.append(stretches)
            self._walkers = np.array([stretch.rows[:, -1] for stretch in stretches])
            self.evaluations += steps * per_step
            left -= steps
        self._judge()

    def _judge(self) -> None:
        rows = np.concatenate(
            [[s.rows for s in stretches] for stretches in self._stretches], axis=2
        )
        # An ensemble is one chain, with its walkers end to end.
        self._rows = rows[:, :, _BURN_IN:].reshape(self.chains, -1, rows.shape[-1])
        judged = self._thinned(min(_JUDGED, self.length))
        self.r_hat = float(r_hat(judged[..., :-1]).max())
        offers = np.concatenate([s.offers for stretches in self._stretches for s in stretches])
        self.evidence = bridge(offers, judged[..., -1])
        self.margin = 3 * self.evidence.error

    @property
    def length(self) -> int:
        """Kept draws in each chain."""
        return self._rows.shape[1] if self._stretches else 0

    def draws(self, count: int) -> Array:
        """(chain, count, dim): from the chains, or from the pilot if none were run."""
        if self.length:
            return self._thinned(count)[..., :-2]
        return self.pilot.resample(self.chains, count, self.rng)[..., :-1]

    def _thinned(self, count: int) -> Array:
        return self._rows[:, ((np.arange(count) + 0.5) * self.length / count).astype(int)]

    def _restart(self, proposal: Proposal, tau: float, local_every: int, walkers: Array) -> None:
        """Freeze a new tuning, for walkers given as rows of θ and log π."""
        self._tuning, self._tau = Tuning(proposal, max(1, round(tau / 3)), local_every), tau
        log_q = proposal.log_density(walkers.reshape(-1, walkers.shape[2])[:, :-1])
        log_weights = walkers[..., -1] - log_q.reshape(self.chains, -1)
        self._walkers = np.dstack([walkers, log_weights])
        self._stretches, self._warm_up = [], self.evaluations

    def _retune_if_stuck(self) -> None:
        """Treat the draws so far as warm-up, if they mix slowly and have much to teach."""
        kept = self.evaluations - self._warm_up
        if kept < 3 * self._warm_up or self.r_hat < 1.02:
            return
        draws = self._thinned(min(2 * _JUDGED, self.length))[..., :-2]
        sizes = bulk_ess(draws)
        points = draws.reshape(-1, self.target.dim)
        weights = np.full(len(points), 1 / len(points))
        proposal = Proposal.fit(points, weights, float(np.median(sizes)), self.rng)
        tau = float(np.clip(kept / sizes.min() / 2, 4, 60))
        self._restart(proposal, tau, 2, self._walkers[..., :-1])
