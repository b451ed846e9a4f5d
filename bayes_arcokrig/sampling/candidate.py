"""One candidate's way from the search for modes, through a pilot, to converged chains."""

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.sampling.convergence import bulk_ess, walker_r_hat
from bayes_arcokrig.sampling.ensemble import Stretch, Tuning, advance
from bayes_arcokrig.sampling.evidence import Evidence, bridge, effective_size, importance
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.pilot import Pilot, first_proposal
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.screen import Screen, fit_screen
from bayes_arcokrig.sampling.target import Target

# Microseconds of work in one job: enough to repay sending it, and little enough for Ctrl-C.
_LEAST_WORK, _MOST_WORK = 5e4, 3e6
_WALKERS = 32
# Steps that are discarded. Walkers start from the resampled pilot, so they are near their target.
_BURN_IN = 2
# R-hat is judged on at most this many evenly spaced draws of each chain.
_JUDGED = 512
# Up to this autocorrelation time, a short pilot and independence moves alone are enough.
_EASY = 2.5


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
        self._screen: Screen | None = None
        self._tuning: Tuning | None = None
        self._walkers: Array = np.empty(0)  # as the rows of a stretch, (chain, walker, dim + 2)
        self._stretches: list[list[Stretch]] = []  # by round and chain

    def search(self) -> Plan[None]:
        dim = self.target.dim
        work = 150 * dim * self.target.cost
        [(self._first, guess)] = yield [
            Job(first_proposal, (self.target, *self.seed.spawn(1)), work)
        ]
        self.evidence, self.margin = Evidence(guess, np.inf), 3 + dim / 2

    def tune(self) -> Plan[None]:
        """One more round of the pilot."""
        dim, pilot, density = self.target.dim, self.pilot, self._screen or self.target
        proposal = pilot.refit(self.rng) if pilot.proposals else self._first
        points = proposal.draw(self.rng, 160 + 40 * dim)
        work = len(points) * density.cost
        parts = np.array_split(points, int(np.clip(work / _LEAST_WORK, 1, self.chains)))
        values = yield [Job(density.log_prob, (part,), work / len(parts)) for part in parts]
        self.evaluations += len(points)
        if not np.isfinite(log_prob := np.concatenate(values)).any():
            # The density is finite only in a sliver, which no chain could explore.
            self.tuned = True
            self.evidence = self.evidence if pilot.proposals else Evidence(-np.inf, np.inf)
            return
        pilot.add(proposal, points, log_prob)
        if not self._screen and (base := self.target.stand_in()):
            self._screen = fit_screen(base, pilot.points, pilot.log_prob, pilot.log_mixture)
            # Later rounds may see only the screen, and walkers must know their true density.
            self._exact = pilot.resample(self.chains, _WALKERS, self.rng)

        size, rounds = effective_size(pilot.log_weights), len(pilot.proposals)
        self.evidence, self.margin = importance(pilot.log_weights), 6 / np.sqrt(size)
        # The harder the target, the more a better proposal repays.
        enough = rounds >= 2 + (pilot.tau > _EASY) and size > (10 + 5 * min(pilot.tau, 8)) * (
            dim + 2
        )
        self.tuned = enough or rounds >= 4 + dim // 2

    def extend(self, size: float, draws: float, budget: float) -> Plan[None]:
        """Start chains that should reach this effective size and number of draws, or lengthen
        the ones there are. Spend no more than about `budget` evaluations."""
        tuning = self._retuned() if self._tuning else self._first_tuning()
        self._tuning, per_step = tuning, self.chains * _WALKERS * tuning.repeats
        wanted = 0.4 * self.length / _WALKERS
        if not self.length:
            wanted = _BURN_IN + max(size * self._tau, draws * tuning.repeats) / per_step
        left = max(_BURN_IN + 2, int(np.ceil(min(wanted, budget / per_step))))
        step_work = _WALKERS * self.target.cost * (1 if tuning.screen else tuning.repeats)
        while left:
            steps = min(left, max(2, int(_MOST_WORK / step_work)))
            stretches = yield [
                Job(advance, (self.target, tuning, start, steps, seed), steps * step_work)
                for start, seed in zip(self._walkers, self.seed.spawn(self.chains), strict=True)
            ]
            self._stretches.append(stretches)
            self._walkers = np.array([stretch.rows[:, -1] for stretch in stretches])
            self.evaluations += steps * per_step
            left -= steps
        self._judge()

    @property
    def length(self) -> int:
        """Kept draws in each chain."""
        return self._rows.shape[1] if self._stretches else 0

    def draws(self, count: int) -> tuple[Array, Array]:
        """θ (chain, count, dim) and its time (chain, count): from the chains, or from the pilot if
        none were run. A pilot's draws have no order, so their times are evenly spread."""
        if self.length:
            return self._thinned(count)[..., :-2], self._times(count)
        times = np.tile((np.arange(count) + 0.5) / count, (self.chains, 1))
        return self.pilot.resample(self.chains, count, self.rng)[..., :-1], times

    def _judge(self) -> None:
        rows = np.concatenate(
            [[s.rows for s in stretches] for stretches in self._stretches], axis=2
        )
        # An ensemble is one chain, with its walkers end to end.
        self._rows = rows[:, :, _BURN_IN:].reshape(self.chains, -1, rows.shape[-1])
        judged = self._thinned(min(_JUDGED, self.length))
        self.r_hat = float(walker_r_hat(judged[..., :-1], self._times(judged.shape[1])).max())
        offers = np.concatenate([s.offers for stretches in self._stretches for s in stretches])
        self.evidence = bridge(offers, judged[..., -1])
        self.margin = 3 * self.evidence.error

    def _thinned(self, count: int) -> Array:
        return self._rows[:, self._picks(count)]

    def _times(self, count: int) -> Array:
        """How far through the kept steps each of the thinned draws was made, from 0 to 1."""
        steps = self.length // _WALKERS
        walker, step = np.divmod(self._picks(count), steps)
        return np.tile((step + (walker + 0.5) / _WALKERS) / steps, (self.chains, 1))

    def _picks(self, count: int) -> Index:
        return ((np.arange(count) + 0.5) * self.length / count).astype(int)

    def _first_tuning(self) -> Tuning:
        proposal, tau = self.pilot.refit(self.rng), min(self.pilot.tau, 12)
        if self._screen:
            repeats = round(2 * tau)
            return self._start(
                Tuning(proposal, repeats, 0, self._screen), self._exact, 1.5 * repeats
            )
        walkers = self.pilot.resample(self.chains, _WALKERS, self.rng)
        return self._start(
            Tuning(proposal, max(1, round(tau / 3)), 4 * (tau > _EASY)), walkers, tau
        )

    def _retuned(self) -> Tuning:
        """The same tuning, unless the chains mix slowly and have much to teach. Then the draws so
        far become warm-up for a new one, with more local moves and no screen."""
        assert self._tuning
        kept = self.evaluations - self._warm_up
        if kept < 3 * self._warm_up or self.r_hat < 1.02:
            return self._tuning
        draws = self._thinned(min(2 * _JUDGED, self.length))[..., :-2]
        sizes, points = bulk_ess(draws), draws.reshape(-1, self.target.dim)
        weights = np.full(len(points), 1 / len(points))
        proposal = Proposal.fit(points, weights, float(np.median(sizes)), self.rng)
        tau = float(np.clip(kept / sizes.min() / 2, 4, 60))
        return self._start(Tuning(proposal, round(tau / 3), 2), self._walkers[..., :-1], tau)

    def _start(self, tuning: Tuning, walkers: Array, tau: float) -> Tuning:
        """Begin new chains, for walkers given as rows of θ and log π. Each effective draw is
        expected to take `tau` evaluations."""
        rows = walkers.reshape(-1, walkers.shape[2])
        log_prob = tuning.screen.log_prob(rows[:, :-1]) if tuning.screen else rows[:, -1]
        log_weights = log_prob - tuning.proposal.log_density(rows[:, :-1])
        self._walkers = np.dstack([walkers, log_weights.reshape(self.chains, -1)])
        self._stretches, self._warm_up, self._tau = [], self.evaluations, tau
        return tuning
