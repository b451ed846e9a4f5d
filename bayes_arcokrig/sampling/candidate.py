"""One candidate's way from the search for modes, through a pilot, to converged chains."""

import numpy as np

from bayes_arcokrig._spacing import evenly, midpoints
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.sampling.convergence import bulk_ess, tail_ess, walker_r_hat
from bayes_arcokrig.sampling.ensemble import Segment, Tuning, advance
from bayes_arcokrig.sampling.evidence import Evidence, bridge, effective_size, importance
from bayes_arcokrig.sampling.guess import Guess, search_job
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.pilot import Pilot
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
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread as evenly as any can

# How far above a Laplace approximation the log evidence may lie: so much, and more per parameter.
# A wider margin spends pilots on hopeless candidates, and a narrower one may drop a good one.
_LAPLACE_MARGIN, _LAPLACE_MARGIN_EACH = 3, 0.5
# The same for a pilot's estimate and for the final one, in their standard errors.
_PILOT_MARGIN, _BRIDGE_MARGIN = 6, 3

# A round of the pilot has so many points, and more per parameter. Larger rounds fit a better
# proposal each, but adapt less often for the same work.
_ROUND, _ROUND_EACH = 160, 40
# A pilot ends with an effective size of so many points for each parameter and two more. A harder
# target repays a better proposal, so each unit of its autocorrelation time, up to a limit, adds
# some.
_PILOT_SIZE, _PILOT_SIZE_PER_TAU, _PILOT_TAU_LIMIT = 10, 5, 8
# It ends in any case after so many rounds, and one more for every two parameters.
_MOST_ROUNDS = 4

# Chains that fall short grow by this share. More would overshoot, and less would judge too often.
_GROWTH = 0.4
# A pilot's autocorrelation time is believed up to this, and that of slow chains within these.
_FIRST_TAU_LIMIT, _LATER_TAU_LIMITS = 12, (4, 60)
# A step makes one update for each so many units of that time, so that kept draws differ.
_TAU_PER_UPDATE = 3
# One step in so many is a local one: at first on a hard target, and after slow chains.
_LOCAL_EVERY, _LOCAL_EVERY_LATER = 4, 2
# With a cheap screen, a step makes so many updates per unit of that time, and so many steps then
# give one effective draw.
_SCREENED_UPDATES, _SCREENED_STEPS_PER_DRAW = 2, 1.5
# Chains start again with a new proposal if their R-hat is above this when they have cost so many
# times their warm-up. Sooner, they would have too little to teach it.
_SLOW_R_HAT, _PATIENCE = 1.02, 3
# They do so too when the proposal misses a tail. Their effective size there is then under this
# share both of the draws that are judged and of the size that the tuning promised.
_THIN_TAIL = 0.2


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
        self._walkers: Array = np.empty(0)  # as the rows of a segment, (chain, walker, dim + 2)
        self._segments: list[list[Segment]] = []  # by round and chain

    def search(self, guess: Guess | None = None) -> Plan[None]:
        """Find the modes, unless a `guess` has them already."""
        if guess is None:
            [guess] = yield [search_job(self.target, *self.seed.spawn(1))]
        self._first, self.evidence = guess.proposal, Evidence(guess.log_evidence, np.inf)
        self.margin = _LAPLACE_MARGIN + _LAPLACE_MARGIN_EACH * self.target.dim

    def tune(self) -> Plan[None]:
        """One more round of the pilot."""
        dim, pilot, density = self.target.dim, self.pilot, self._screen or self.target
        proposal = pilot.refit(self.rng) if pilot.proposals else self._first
        assert proposal is not None  # a candidate with no mode has no weight
        points = proposal.draw(self.rng, _ROUND + _ROUND_EACH * dim)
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
        self.evidence, self.margin = importance(pilot.log_weights), _PILOT_MARGIN / np.sqrt(size)
        least_rounds = 3 if pilot.tau > _EASY else 2
        per_parameter = _PILOT_SIZE + _PILOT_SIZE_PER_TAU * min(pilot.tau, _PILOT_TAU_LIMIT)
        enough = rounds >= least_rounds and size > per_parameter * (dim + 2)
        self.tuned = enough or rounds >= _MOST_ROUNDS + dim // 2

    def extend(self, size: float, draws: float, budget: float) -> Plan[None]:
        """Start chains that should reach this effective size and number of draws, or lengthen
        the ones there are. Spend no more than about `budget` evaluations."""
        tuning = self._retuned() if self._tuning else self._first_tuning()
        self._tuning, per_step = tuning, self.chains * _WALKERS * tuning.repeats
        wanted = _GROWTH * self.length / _WALKERS
        if not self.length:
            wanted = _BURN_IN + max(size * self._tau, draws * tuning.repeats) / per_step
        left = max(_BURN_IN + 2, int(np.ceil(min(wanted, budget / per_step))))
        step_work = _WALKERS * self.target.cost * (1 if tuning.screen else tuning.repeats)
        while left:
            steps = min(left, max(2, int(_MOST_WORK / step_work)))
            segments = yield [
                Job(advance, (self.target, tuning, start, steps, seed), steps * step_work)
                for start, seed in zip(self._walkers, self.seed.spawn(self.chains), strict=True)
            ]
            self._segments.append(segments)
            self._walkers = np.array([segment.rows[:, -1] for segment in segments])
            self.evaluations += steps * per_step
            left -= steps
        self._judge()

    @property
    def length(self) -> int:
        """Kept draws in each chain."""
        return self._rows.shape[1] if self._segments else 0

    def draws(self, count: int) -> tuple[Array, Array]:
        """θ (chain, count, dim) and its time (chain, count): from the chains, or from the pilot if
        none were run. A pilot's draws have no order, so their times are evenly spread."""
        if self.length:
            return self._thinned(count)[..., :-2], self._times(count)
        times = np.tile(midpoints(count), (self.chains, 1))
        return self.pilot.resample(self.chains, count, self.rng)[..., :-1], times

    def _judge(self) -> None:
        rows = np.concatenate([[s.rows for s in segments] for segments in self._segments], axis=2)
        # An ensemble is one chain, with its walkers end to end.
        self._rows = rows[:, :, _BURN_IN:].reshape(self.chains, -1, rows.shape[-1])
        judged = self._thinned(min(_JUDGED, self.length))
        self.r_hat = float(walker_r_hat(judged[..., :-1], self._times(judged.shape[1])).max())
        offers = np.concatenate([s.offers for segments in self._segments for s in segments])
        self.evidence = bridge(offers, judged[..., -1])
        self.margin = _BRIDGE_MARGIN * self.evidence.error

    def _thinned(self, count: int) -> Array:
        return self._rows[:, self._picks(count)]

    def _times(self, count: int) -> Array:
        """How far through the kept steps each of the thinned draws was made, from 0 to 1."""
        steps = self.length // _WALKERS
        walker, step = np.divmod(self._picks(count), steps)
        return np.tile((step + (walker + 0.5) / _WALKERS) / steps, (self.chains, 1))

    def _picks(self, count: int) -> Index:
        """Evenly spaced along a chain, but with another offset in each walker. One offset for all
        could pick every walker at the same step."""
        offsets = evenly(count, _WALKERS) * _GOLDEN % 1
        return ((np.arange(count) + offsets) * self.length / count).astype(np.intp)

    def _first_tuning(self) -> Tuning:
        proposal, tau = self.pilot.refit(self.rng), min(self.pilot.tau, _FIRST_TAU_LIMIT)
        if self._screen:
            repeats = round(_SCREENED_UPDATES * tau)
            tuning = Tuning(proposal, repeats, 0, self._screen)
            return self._start(tuning, self._exact, _SCREENED_STEPS_PER_DRAW * repeats)
        walkers = self.pilot.resample(self.chains, _WALKERS, self.rng)
        local_every = _LOCAL_EVERY if tau > _EASY else 0
        tuning = Tuning(proposal, max(1, round(tau / _TAU_PER_UPDATE)), local_every)
        return self._start(tuning, walkers, tau)

    def _retuned(self) -> Tuning:
        """The same tuning, unless the chains mix slowly and have much to teach. Then the draws so
        far become warm-up for a new one, with more local moves and no screen."""
        assert self._tuning
        kept = self.evaluations - self._warm_up
        if kept < _PATIENCE * self._warm_up:
            return self._tuning
        judged = self._thinned(min(_JUDGED, self.length))[..., :-2]
        promised = min(kept / self._tau, judged[..., 0].size)
        if self.r_hat < _SLOW_R_HAT and tail_ess(judged).min() > _THIN_TAIL * promised:
            return self._tuning
        draws = self._thinned(min(2 * _JUDGED, self.length))[..., :-2]
        sizes, points = bulk_ess(draws), draws.reshape(-1, self.target.dim)
        weights = np.full(len(points), 1 / len(points))
        proposal = Proposal.fit(points, weights, float(np.median(sizes)), self.rng)
        tau = float(np.clip(kept / sizes.min() / 2, *_LATER_TAU_LIMITS))
        tuning = Tuning(proposal, round(tau / _TAU_PER_UPDATE), _LOCAL_EVERY_LATER)
        return self._start(tuning, self._walkers[..., :-1], tau)

    def _start(self, tuning: Tuning, walkers: Array, tau: float) -> Tuning:
        """Begin new chains, for walkers given as rows of θ and log π. Each effective draw is
        expected to take `tau` evaluations."""
        rows = walkers.reshape(-1, walkers.shape[2])
        log_prob = tuning.screen.log_prob(rows[:, :-1]) if tuning.screen else rows[:, -1]
        log_weights = log_prob - tuning.proposal.log_density(rows[:, :-1])
        self._walkers = np.dstack([walkers, log_weights.reshape(self.chains, -1)])
        self._segments, self._warm_up, self._tau = [], self.evaluations, tau
        return tuning
