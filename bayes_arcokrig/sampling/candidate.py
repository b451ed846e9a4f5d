"""One candidate's way from the search for modes, through tuning, to converged chains."""

from functools import partial
from typing import Any

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import GOLDEN, evenly, midpoints
from bayes_arcokrig.sampling.convergence import bulk_ess, tail_ess, walker_r_hat
from bayes_arcokrig.sampling.ensemble import Segment, advanced
from bayes_arcokrig.sampling.evidence import Evidence
from bayes_arcokrig.sampling.guess import Guess, climbing_job, guess_above
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.notes import Notes
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import Target
from bayes_arcokrig.sampling.tuners import (
    TAU_PER_UPDATE,
    WALKERS,
    HamiltonianTuner,
    Tuner,
    hamiltonian_cost,
    tuner_for,
)
from bayes_arcokrig.sampling.tuning import Stock, Tuning, Weighted

_JUDGED = 512  # R-hat is judged on at most so many evenly spaced draws of each chain
_FEWEST_STEPS = 2  # of a job, and of a burn-in that the budget cuts short

# The log evidence may lie so far above a Laplace approximation. A wider margin spends pilots on
# hopeless candidates, and a narrower one may drop a good one.
_LAPLACE_MARGIN = 3
_LAPLACE_MARGIN_EACH = 0.5  # and so much farther for each parameter
_BRIDGE_MARGIN = 3  # it may lie so many standard errors above the final estimate

# Chains are judged to be slow only when they have cost so many times their warm-up. Sooner, they
# would have too little to teach a new proposal.
_PATIENCE = 3
_LEAST_WARM_UP = 1200  # a warm-up counts as at least so many evaluations
_SLOW_R_HAT = 1.02  # above this they are slow
_THIN_TAIL = 0.2  # and so they are if their tails have under this share of the promised size
# Or if they have run so many times as long as planned. A walker that is stuck does that, and no
# further length would free it.
_OVERDUE = 5
_LATER_TAU_LIMITS = 4, 60  # their autocorrelation time is believed within these

_ABOVE_THE_MODE = 5.0  # a draw so many nats above the mode shows that the search missed one
_MORE_MASS = 3.0  # it must raise the log evidence so much, as a narrow spike does not

_STOCK_TAU = 6  # the user's own moves are expected to take so many steps for an effective draw
_STOCK_TAU_EACH = 3  # and so many more for each parameter
_STOCK_WALKERS_EACH = 4  # they have at least so many walkers for each
_STOCK_NUDGE = 0.1  # which start this share of the way from the tuner's draws to new ones
_STOCK_BURN_IN = 3  # and get so many autocorrelation times to forget that start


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
        self.evaluations, self.r_hat = 0, np.nan
        self.notes: Notes = {}
        self._first, self._mode = guess.proposal, guess.mode
        self._tuning: Tuning | None = None
        self._walkers, self._burn_in = State.of(np.empty((0, 0)), np.empty(0)), 0
        self._segments: list[Segment] = []

    @cached_property
    def tuner(self) -> Tuner:
        assert self._first is not None  # a candidate with no mode has no weight
        return tuner_for(self.target, self._first, self.chains, *self.seed.spawn(1))

    @property
    def tuned(self) -> bool:
        return bool(self.evaluations) and self.tuner.tuned

    @property
    def awaits_evidence(self) -> bool:
        """Whether its guess had a proposal alone."""
        return self._first is not None and not self.evaluations and self.evidence.log == -np.inf

    @property
    def size(self) -> float:
        """How many independent draws its tuner's are worth."""
        return self.tuner.size if self.evaluations else 0.0

    @property
    def acceptance(self) -> float:
        moved = [each.moved for each in self._segments]
        return float(np.hstack(moved).mean()) if moved else np.nan

    def tune(self) -> Plan[None]:
        """One more round of the tuner."""
        tuner, before = self.tuner, self.tuner.evaluations
        yield from tuner.step()
        self.evaluations += tuner.evaluations - before
        self.evidence, self.margin = tuner.evidence, tuner.margin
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
                tuner = tuner_for(self.target, guess.proposal, self.chains, *self.seed.spawn(1))
                yield from self._retune(tuner)
            elif self._is_slow(size):
                yield from self._start_again()
        tuning = self._tuning
        assert tuning
        walkers, target = self._walkers.shape[1], self.target
        per_step = self.chains * walkers * tuning.evaluations
        wanted = tuning.growth * self.length / walkers
        if not self.length:
            wanted = self._burn_in + max(size * tuning.tau, draws * tuning.evaluations) / per_step
        left = int(np.ceil(min(wanted, (budget - self.evaluations) / per_step)))
        if not self.length:
            self._burn_in = min(self._burn_in, max(left // 2, _FEWEST_STEPS))
        left = max(left, _FEWEST_STEPS + (0 if self.length else self._burn_in))
        most = max(_FEWEST_STEPS, int(costs.MOST_JOB / (walkers * tuning.work(target))))
        while left:
            steps = min(left, most)
            segment = yield from advanced(target, tuning, self._walkers, steps, self.seed)
            self._segments.append(segment)
            self._walkers = segment.steps[:, -1].reshape(self.chains, walkers)
            self.evaluations += steps * per_step
            self.notes |= segment.notes
            left -= steps
        self._judge()

    @property
    def length(self) -> int:
        """Kept draws in each chain."""
        return self._kept.shape[1] if self._segments else 0

    def draws(self, count: int) -> tuple[State, Array]:
        """So many of each chain, and their times: from the chains, or from the tuner if none were
        run. A tuner's have no order, so their times are even."""
        if self.length:
            return self._thinned(count), self._times(count)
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

    def _judge(self) -> None:
        """An ensemble is one chain, with its walkers end to end."""
        segments, kept = self._segments, np.s_[:, self._burn_in :]
        steps = State.combined(partial(np.concatenate, axis=1), [each.steps for each in segments])
        self._kept = steps[kept].reshape(self.chains, -1)
        diverged = np.hstack([each.diverged for each in segments])
        self._diverged = diverged[kept].reshape(self.chains, -1)
        judged = self._thinned(min(_JUDGED, self.length))
        values = np.dstack([judged.theta, judged.log_prob])
        self.r_hat = float(walker_r_hat(values, self._times(judged.shape[1])).max())
        offers = np.concatenate([each.offers for each in segments])
        assert self._tuning
        self.evidence = self.tuner.bridge(offers, judged, self._tuning)
        self.margin = _BRIDGE_MARGIN * self.evidence.error

    def _thinned(self, count: int) -> State:
        return self._kept[:, self._picks(count)]

    def _times(self, count: int) -> Array:
        """How far through the kept steps each of the thinned draws was made, from 0 to 1."""
        walkers = self._walkers.shape[1]
        steps = self.length // walkers
        walker, step = np.divmod(self._picks(count), steps)
        return np.tile((step + (walker + 0.5) / walkers) / steps, (self.chains, 1))

    def _picks(self, count: int) -> Index:
        """Evenly spaced along a chain, but with another offset in each walker. One offset for all
        could pick every walker at the same step."""
        offsets = evenly(count, self._walkers.shape[1]) * GOLDEN % 1
        return ((np.arange(count) + offsets) * self.length / count).astype(np.intp)

    def _start_tuned(self) -> None:
        tuner, dim = self.tuner, self.target.dim
        tuning = tuner.tuning()
        if self._moves is None:
            self._start(tuning, tuner.resample(WALKERS))
            return
        # Stock moves never leave the span of their walkers, so no two may start at one point.
        count, tau = max(WALKERS, _STOCK_WALKERS_EACH * dim), _STOCK_TAU + _STOCK_TAU_EACH * dim
        drawn = tuner.resample(count).reshape(-1).theta
        near = drawn + _STOCK_NUDGE * (tuning.proposal.draw(tuner.rng, len(drawn)) - drawn)
        log_prob = self.target.log_prob(near)
        if (lost := ~np.isfinite(log_prob)).any():
            near[lost], log_prob[lost] = drawn[lost], self.target.log_prob(drawn[lost])
        walkers = State.of(near, log_prob).reshape(self.chains, count)
        self._start(Stock(tuning.proposal, tau, self._moves, burn_in=_STOCK_BURN_IN * tau), walkers)

    def _missed_mode(self) -> Plan[Guess | None]:
        """One that some walker has come upon, and that outweighs all that was known."""
        target, draws = self.target, self._kept.reshape(-1)
        best = draws[draws.log_prob.argmax()]
        known = np.inf if self._mode is None else target.log_prob(self._mode[None])
        if best.log_prob < known + _ABOVE_THE_MODE:
            return None
        [guess] = yield [climbing_job(guess_above, target, best.theta)]
        self._mode = guess.mode
        return guess if guess.log_evidence > self.evidence.log + _MORE_MASS else None

    def _retune(self, tuner: Tuner) -> Plan[None]:
        self.tuner = tuner
        while not self.tuned:
            yield from self.tune()
        self._start_tuned()

    def _is_slow(self, size: float) -> bool:
        """Whether the chains mix slowly, and have much to teach a new tuning."""
        assert self._tuning
        kept = self.evaluations - self._warm_up
        if self._tuning.misleads(self.acceptance):
            return True
        is_early = kept < _PATIENCE * max(self._warm_up, _LEAST_WARM_UP)
        if is_early or not self._tuning.may_start_again:
            return False
        if kept > _OVERDUE * size * self._tuning.tau:
            return True
        judged = self._thinned(min(_JUDGED, self.length)).theta
        promised = min(kept / self._tuning.tau, judged[..., 0].size)
        return self.r_hat >= _SLOW_R_HAT or tail_ess(judged).min() <= _THIN_TAIL * promised

    def _start_again(self) -> Plan[None]:
        """The draws so far become warm-up, for Hamiltonian moves if those promise to be faster,
        and else for a better proposal with no surrogate."""
        target, draws = self.target, self._thinned(min(2 * _JUDGED, self.length)).theta
        sizes, points = bulk_ess(draws), draws.reshape(-1, target.dim)
        proposal = Proposal.of_draws(points, float(np.median(sizes)), self.tuner.rng)
        tau = (self.evaluations - self._warm_up) / min(sizes.min(), tail_ess(draws).min()) / 2
        if tau * target.cost > hamiltonian_cost(target):
            tuner = HamiltonianTuner(target, proposal, self.chains, *self.seed.spawn(1))
            yield from self._retune(tuner)
            return
        tau = float(np.clip(tau, *_LATER_TAU_LIMITS))
        tuning = Weighted(proposal, tau, round(tau / TAU_PER_UPDATE))
        self._start(tuning, self._walkers)

    def _start(self, tuning: Tuning, walkers: State) -> None:
        """Begin new chains, from walkers (chain, walker)."""
        self._tuning, self._burn_in = tuning, tuning.burn_in
        self._walkers = tuning.weigh(walkers)
        self._segments, self._warm_up = [], self.evaluations
