"""One candidate's way from the search for modes, through tuning, to converged chains."""

from functools import cached_property
from typing import Any

import numpy as np

from bayes_arcokrig._spacing import evenly, midpoints
from bayes_arcokrig._types import Array, Index, Mask
from bayes_arcokrig.sampling.convergence import bulk_ess, tail_ess, walker_r_hat
from bayes_arcokrig.sampling.ensemble import Segment, Tuning, advance
from bayes_arcokrig.sampling.evidence import Evidence
from bayes_arcokrig.sampling.guess import SEARCH_WORK, Guess, guess_above
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.notes import Notes
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.target import Target
from bayes_arcokrig.sampling.tuners import (
    TAU_PER_UPDATE,
    WALKERS,
    HamiltonianTuner,
    Tuner,
    hamiltonian_cost,
    tuner_for,
)

# Microseconds of work in one job, which is little enough for Ctrl-C.
_MOST_WORK = 3e6
# Steps that are discarded. Walkers start from the tuner's draws, so they are near their target. A
# step behind a surrogate is all but a new draw.
_BURN_IN, _BURN_IN_SURROGATE = 2, 1
# R-hat is judged on at most this many evenly spaced draws of each chain.
_JUDGED = 512
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread as evenly as any can

# How far above a Laplace approximation the log evidence may lie: so much, and more per parameter.
# A wider margin spends pilots on hopeless candidates, and a narrower one may drop a good one.
_LAPLACE_MARGIN, _LAPLACE_MARGIN_EACH = 3, 0.5
# The same for the final estimate, in its standard errors.
_BRIDGE_MARGIN = 3

# Chains that fall short grow by this share. More would overshoot, and less would judge too often.
# Behind a surrogate, judging is free beside the evaluations.
_GROWTH, _GROWTH_SURROGATE = 0.4, 0.15
# The autocorrelation time of slow chains is believed within these. Every other step is then local.
_LATER_TAU_LIMITS, _LOCAL_EVERY_LATER = (4, 60), 2
# Chains start again with a new proposal if their R-hat is above this when they have cost so many
# times their warm-up, or times the last figure. Sooner, they would have too little to teach it.
_SLOW_R_HAT, _PATIENCE, _LEAST_WARM_UP = 1.02, 3, 1200
# They do so too when the proposal misses a tail. Their effective size there is then under this
# share both of the draws that are judged and of the size that the tuning promised.
_THIN_TAIL = 0.2
# They start again at once behind a surrogate that has under this share of its steps accepted.
_MISLED = 0.15
# A draw that is so many nats above the mode shows that the search missed one. Chains start again
# there if its log evidence seems higher by the second figure, as that of a narrow spike does not.
_ABOVE_THE_MODE, _MORE_MASS = 5.0, 3.0
# The user's own moves are expected to take so many steps for an effective draw, and more for each
# parameter, and get so many times that to forget their start. There are at least so many walkers
# for each parameter.
_STOCK_TAU, _STOCK_TAU_EACH, _STOCK_BURN_IN, _STOCK_WALKERS_EACH = 6, 3, 3, 4
# They start this far from the tuner's draws, as a share of the way to a new draw.
_STOCK_NUDGE = 0.1


class CandidateRun:
    """The state of one candidate. Its plans run in order: `tune` until it is `tuned`, and `extend`
    as often as needed. `moves` are the user's, in place of the tuned ones."""

    def __init__(
        self,
        target: Target,
        guess: Guess,
        chains: int,
        seed: np.random.SeedSequence,
        moves: Any = None,
    ) -> None:
        self.target, self.chains, self.seed, self._moves = target, chains, seed, moves
        self.evidence = Evidence(guess.log_evidence, np.inf)
        # How far above its estimate the log evidence could plausibly be.
        self.margin = _LAPLACE_MARGIN + _LAPLACE_MARGIN_EACH * target.dim
        self.evaluations, self.r_hat, self._burn_in = 0, np.nan, _BURN_IN
        self.notes: Notes = {}
        self._first, self._mode = guess.proposal, guess.mode
        self._tuning: Tuning | None = None
        self._walkers: Array = np.empty(0)  # as the rows of a segment, (chain, walker, dim + 2)
        self._segments: list[list[Segment]] = []  # by round and chain

    @cached_property
    def tuner(self) -> Tuner:
        assert self._first is not None  # a candidate with no mode has no weight
        return tuner_for(self.target, self._first, self.chains, *self.seed.spawn(1))

    @property
    def tuned(self) -> bool:
        return bool(self.evaluations) and self.tuner.tuned

    @property
    def size(self) -> float:
        """How many independent draws its tuner's are worth."""
        return self.tuner.size if self.evaluations else 0.0

    @property
    def acceptance(self) -> float:
        shares = [[each.acceptance for each in segments] for segments in self._segments]
        steps = [segments[0].rows.shape[1] for segments in self._segments]
        return float(np.average(shares, 0, steps).mean()) if shares else np.nan

    def tune(self) -> Plan[None]:
        """One more round of the tuner."""
        tuner, before = self.tuner, self.tuner.evaluations
        yield from tuner.step()
        self.evaluations += tuner.evaluations - before
        self.evidence, self.margin = tuner.evidence or Evidence(-np.inf, np.inf), tuner.margin
        self.notes |= tuner.notes

    def extend(self, size: float, draws: float, budget: float) -> Plan[None]:
        """Start chains that should reach this effective size and number of draws, or lengthen
        the ones there are. Spend no more than about `budget` evaluations."""
        budget += self.evaluations
        if self._tuning is None:
            self._start_tuned()
        elif self._moves is None:
            if guess := (yield from self._missed_mode()):
                assert guess.proposal
                yield from self._retune(
                    tuner_for(self.target, guess.proposal, self.chains, *self.seed.spawn(1))
                )
            elif self._is_slow():
                yield from self._start_again()
        tuning = self._tuning
        assert tuning
        walkers, target = self._walkers.shape[1], self.target
        per_step = self.chains * walkers * tuning.evaluations
        wanted = (_GROWTH_SURROGATE if tuning.has_surrogate else _GROWTH) * self.length / walkers
        if not self.length:
            wanted = self._burn_in + max(size * tuning.tau, draws * tuning.evaluations) / per_step
        left = int(np.ceil(min(wanted, (budget - self.evaluations) / per_step)))
        if not self.length:
            self._burn_in = min(self._burn_in, max(left // 2, _BURN_IN))
        left, step_work = (
            max(left, 2 if self.length else self._burn_in + 2),
            walkers * tuning.work(target),
        )
        while left:
            steps = min(left, max(2, int(_MOST_WORK / step_work)))
            segments = yield [
                Job(advance, (target, tuning, start, steps, seed), steps * step_work, target.cost)
                for start, seed in zip(self._walkers, self.seed.spawn(self.chains), strict=True)
            ]
            self._segments.append(segments)
            self._walkers = np.array([segment.rows[:, -1] for segment in segments])
            self.evaluations += steps * per_step
            left -= steps
            for segment in segments:
                self.notes |= segment.notes
        self._judge()

    @property
    def length(self) -> int:
        """Kept draws in each chain."""
        return self._rows.shape[1] if self._segments else 0

    def draws(self, count: int) -> tuple[Array, Array]:
        """θ and log π (chain, count, dim + 1), and their times (chain, count): from the chains, or
        from the tuner if none were run. A tuner's have no order, so their times are even."""
        if self.length:
            return self._thinned(count)[..., :-1], self._times(count)
        times = np.tile(midpoints(count), (self.chains, 1))
        return self.tuner.resample(count), times

    @property
    def divergences(self) -> int:
        """Among all kept steps."""
        return int(self._diverged.sum()) if self.length else 0

    def diverging(self, count: int) -> Mask:
        """Whether each of those `draws` stands for a step that diverged. Thinning hides none."""
        flags = np.zeros((self.chains, count), dtype=bool)
        if self.length:
            chain, step = np.nonzero(self._diverged)
            flags[chain, step * count // self.length] = True
        return flags

    def _as_chains(self, field: str) -> Array:
        """The kept steps of the segments. An ensemble is one chain, with its walkers end to end."""
        rounds = [[getattr(each, field) for each in segments] for segments in self._segments]
        values = np.concatenate(rounds, axis=2)[:, :, self._burn_in :]
        return values.reshape(self.chains, -1, *values.shape[3:])

    def _judge(self) -> None:
        self._rows, self._diverged = self._as_chains("rows"), self._as_chains("diverged")
        judged = self._thinned(min(_JUDGED, self.length))
        self.r_hat = float(walker_r_hat(judged[..., :-1], self._times(judged.shape[1])).max())
        offers = np.concatenate([s.offers for segments in self._segments for s in segments])
        assert self._tuning
        self.evidence = self.tuner.bridge(offers, judged, self._tuning)
        self.margin = _BRIDGE_MARGIN * self.evidence.error

    def _thinned(self, count: int) -> Array:
        return self._rows[:, self._picks(count)]

    def _times(self, count: int) -> Array:
        """How far through the kept steps each of the thinned draws was made, from 0 to 1."""
        walkers = self._walkers.shape[1]
        steps = self.length // walkers
        walker, step = np.divmod(self._picks(count), steps)
        return np.tile((step + (walker + 0.5) / walkers) / steps, (self.chains, 1))

    def _picks(self, count: int) -> Index:
        """Evenly spaced along a chain, but with another offset in each walker. One offset for all
        could pick every walker at the same step."""
        offsets = evenly(count, self._walkers.shape[1]) * _GOLDEN % 1
        return ((np.arange(count) + offsets) * self.length / count).astype(np.intp)

    def _start_tuned(self) -> None:
        tuner, dim = self.tuner, self.target.dim
        tuning = tuner.tuning()
        if self._moves is None:
            self._start(
                tuning, tuner.walkers(), _BURN_IN_SURROGATE if tuning.has_surrogate else _BURN_IN
            )
            return
        # Stock moves never leave the span of their walkers, so no two may start at one point.
        count, tau = max(WALKERS, _STOCK_WALKERS_EACH * dim), _STOCK_TAU + _STOCK_TAU_EACH * dim
        rows = tuner.resample(count).reshape(-1, dim + 1)
        near = tuning.proposal.nudge(rows[:, :-1], np.full((len(rows), 1), _STOCK_NUDGE), tuner.rng)
        log_prob = self.target.log_prob(near)
        if (lost := ~np.isfinite(log_prob)).any():
            near[lost], log_prob[lost] = rows[lost, :-1], self.target.log_prob(rows[lost, :-1])
        walkers = np.column_stack([near, log_prob]).reshape(self.chains, count, -1)
        self._start(Tuning(tuning.proposal, tau, given=self._moves), walkers, _STOCK_BURN_IN * tau)

    def _missed_mode(self) -> Plan[Guess | None]:
        """One that some walker has come upon, and that outweighs all that was known."""
        target, rows = self.target, self._rows.reshape(-1, self.target.dim + 2)
        best = rows[rows[:, -2].argmax()]
        if self._mode is None or best[-2] < target.log_prob(self._mode[None])[0] + _ABOVE_THE_MODE:
            return None
        job = Job(guess_above, (target, best[:-2]), SEARCH_WORK * target.cost, target.cost)
        [guess] = yield [job]
        self._mode = guess.mode
        return guess if guess.log_evidence > self.evidence.log + _MORE_MASS else None

    def _retune(self, tuner: Tuner) -> Plan[None]:
        self.tuner = tuner
        while not self.tuned:
            yield from self.tune()
        self._start_tuned()

    def _is_slow(self) -> bool:
        """Whether the chains mix slowly, and have much to teach a new tuning."""
        assert self._tuning
        kept = self.evaluations - self._warm_up
        if self._tuning.has_surrogate and self.acceptance < _MISLED:
            return True
        if kept < _PATIENCE * max(self._warm_up, _LEAST_WARM_UP) or self._tuning.leap:
            return False
        judged = self._thinned(min(_JUDGED, self.length))[..., :-2]
        promised = min(kept / self._tuning.tau, judged[..., 0].size)
        return self.r_hat >= _SLOW_R_HAT or tail_ess(judged).min() <= _THIN_TAIL * promised

    def _start_again(self) -> Plan[None]:
        """The draws so far become warm-up, for Hamiltonian moves if those promise to be faster,
        and else for more local moves with no screen."""
        target, draws = self.target, self._thinned(min(2 * _JUDGED, self.length))[..., :-2]
        sizes, points = bulk_ess(draws), draws.reshape(-1, target.dim)
        weights = np.full(len(points), 1 / len(points))
        proposal = Proposal.fit(points, weights, float(np.median(sizes)), self.tuner.rng)
        tau = (self.evaluations - self._warm_up) / min(sizes.min(), tail_ess(draws).min()) / 2
        if tau * target.cost > hamiltonian_cost(target):
            tuner = HamiltonianTuner(target, proposal, self.chains, *self.seed.spawn(1))
            yield from self._retune(tuner)
            return
        tau = float(np.clip(tau, *_LATER_TAU_LIMITS))
        tuning = Tuning(proposal, tau, round(tau / TAU_PER_UPDATE), _LOCAL_EVERY_LATER)
        self._start(tuning, self._walkers[..., :-1], _BURN_IN)

    def _start(self, tuning: Tuning, walkers: Array, burn_in: int) -> None:
        """Begin new chains, for walkers given as rows of θ and log π."""
        self._tuning, self._walkers, self._burn_in = tuning, tuning.weigh(walkers), burn_in
        self._segments, self._warm_up = [], self.evaluations
