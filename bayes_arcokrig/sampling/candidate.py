"""One candidate's way from a first guess, through tuning, to converged chains."""

from typing import Any

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import GOLDEN, evenly, midpoints
from bayes_arcokrig.sampling.adjustment import UNADJUSTED, Adjustment
from bayes_arcokrig.sampling.convergence import (
    CHAIN_LENGTH,
    R_HAT_LIMIT,
    bulk_ess,
    tail_ess,
    walker_r_hat,
)
from bayes_arcokrig.sampling.ensemble import Segment, advanced
from bayes_arcokrig.sampling.evidence import Evidence
from bayes_arcokrig.sampling.guess import Guess, climbing_job, guess_above
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.moves import WALKERS, IndependenceMove, Move
from bayes_arcokrig.sampling.notes import Notes
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.stock_moves import stock_start
from bayes_arcokrig.sampling.target import Target
from bayes_arcokrig.sampling.tuners import HamiltonianTuner, Tuner, suits_hamiltonian, tuner_for

# A log evidence may lie this many standard errors above its estimate. A wider margin spends
# pilots on hopeless candidates, and a narrower one may drop a good one.
_MARGIN_ERRORS = 6
_MISSED_NATS = 3  # by which a new mode must raise the log density, and then the log evidence
# Chains start again if they need this many times their planned length. A surrogate that misleads
# does that, and so does a walker that is stuck, which no further length would free.
_OVERDUE = 5
_GRADIENTS_PER_DRAW = 12  # what an effective draw costs by Hamiltonian moves, with their warm-up
_MAX_TAU = 60  # the autocorrelation time that is expected of the new chains


class CandidateRun:
    """The state of one candidate. Its plans run in order: `tune` until it is `tuned`, and `extend`
    as often as needed. `moves` are the user's, in place of the tuned ones."""

    _move: Move  # of the present chains
    _walkers: State  # where those have got to, (chain, walker)

    def __init__(
        self,
        target: Target,
        guess: Guess,
        chains: int,
        seed: np.random.SeedSequence,
        moves: Any = None,
        adjustment: Adjustment = UNADJUSTED,
    ) -> None:
        self.target, self.chains, self.seed, self._stock = target, chains, seed, moves
        self.evidence, self._guess = Evidence(guess.log_evidence, np.inf), guess
        self.evaluations, self.r_hat, self.adjustment = 0, np.nan, adjustment
        self.notes: Notes = {}
        self._run: Segment | None = None  # of the present chains, with their burn-in

    @cached_property
    def tuner(self) -> Tuner:
        proposal = self._guess.first_proposal()  # a candidate with no mode has no weight
        return tuner_for(self.target, proposal, self.chains, *self.seed.spawn(1))

    @property
    def tuned(self) -> bool:
        return bool(self.evaluations) and self.tuner.tuned

    @property
    def awaits_evidence(self) -> bool:
        """Whether its guess had a proposal alone."""
        return bool(self._guess.proposal) and not self.evaluations and self.evidence.log == -np.inf

    @property
    def log_evidence(self) -> float:
        return self.evidence.log + self.adjustment.lift

    @property
    def margin(self) -> float:
        """How far above its estimate the log evidence could plausibly be. Laplace's approximation
        counts as having a standard error of one nat, and a bias of half a nat per parameter."""
        if np.isinf(self.evidence.error):
            return _MARGIN_ERRORS + self.target.dim / 2
        return _MARGIN_ERRORS * self.evidence.error

    @property
    def size(self) -> float:
        """The effective size of its tuner's draws."""
        return self.tuner.size if self.evaluations else 0.0

    @property
    def length(self) -> int:
        """Kept draws in each chain."""
        return self._kept.shape[1] if self._run else 0

    @property
    def acceptance(self) -> float:
        return float(self._run.moved.mean()) if self._run else np.nan

    @property
    def divergences(self) -> int:
        """Among all kept steps."""
        return int(self._diverged.sum()) if self._run else 0

    def tune(self) -> Plan[None]:
        """One more round of the tuner."""
        tuner, before = self.tuner, self.tuner.evaluations
        yield from tuner.step()
        self.evaluations += tuner.evaluations - before
        self.evidence = tuner.evidence
        self.notes |= tuner.notes

    def extend(self, size: float, budget: float) -> Plan[None]:
        """Start chains that should reach this effective size, or lengthen the ones there are.
        Spend no more than about `budget` evaluations."""
        budget += self.evaluations
        if not self._run:
            self._start_tuned()
        elif self._stock is None:
            if (yield from self._finds_missed_mode()):
                del self.tuner
                yield from self._retune()
            elif self._should_start_again(size, budget):
                yield from self._start_again()
        move, (chains, walkers) = self._move, self._walkers.shape
        per_step = chains * walkers * move.evaluations
        affordable = (budget - self.evaluations) / per_step
        if self._run:
            left = max(2, int(np.ceil(min(move.growth * self.length / walkers, affordable))))
        else:
            wanted = move.burn_in + size * move.tau / (chains * walkers)
            left = int(np.ceil(min(wanted, affordable)))
            # Split R-hat needs two kept steps, however small the budget.
            self._burn_in = min(move.burn_in, max(left // 2, 2))
            left = max(left, self._burn_in + 2)
        most = int(np.ceil(costs.MAX_JOB_US / (walkers * move.work(self.target))))
        parts = [self._run] if self._run else []
        for steps in np.diff([*range(0, left, most), left]).tolist():
            parts.append((yield from advanced(self.target, move, self._walkers, steps, self.seed)))
            self._walkers = parts[-1].steps[:, -1].reshape(chains, walkers)
        self.evaluations += left * per_step
        self._judge(Segment.concatenate(parts, axis=1))

    def draws(self, count: int) -> tuple[State, Array, Mask]:
        """Evenly spaced draws (chain, count); how far through the sampling each was made, from 0
        to 1; and whether it stands for a step that diverged, so that thinning hides none.

        With no chains they come from the tuner. Its draws have no order, so their times are even.
        """
        diverging = np.zeros((self.chains, count), dtype=bool)
        if not self._run:
            times = np.tile(midpoints(count), (self.chains, 1))
            return self.tuner.resample(count), times, diverging
        chain, place = np.nonzero(self._diverged)
        diverging[chain, place * count // self.length] = True
        picks, walkers = self._picks(count), self._walkers.shape[1]
        walker, step = np.divmod(picks, self.length // walkers)
        times = (step * walkers + walker + 0.5) / self.length
        return self._kept[:, picks], np.tile(times, (self.chains, 1)), diverging

    def _picks(self, count: int) -> Index:
        """Evenly spaced along a chain, but with another offset in each walker. One offset for all
        could pick every walker at the same step."""
        offsets = evenly(count, self._walkers.shape[1]) * GOLDEN % 1
        return ((np.arange(count) + offsets) * self.length / count).astype(np.intp)

    def _judge(self, run: Segment) -> None:
        """An ensemble is one chain, with its walkers end to end."""
        self._run, kept = run, np.s_[:, self._burn_in :]
        self._kept = run.steps[kept].reshape(self.chains, -1)
        self._diverged = run.diverged[kept].reshape(self.chains, -1)
        self.notes |= run.notes
        judged, times, _ = self.draws(min(CHAIN_LENGTH, self.length))
        self.r_hat = float(walker_r_hat(np.dstack([judged.theta, judged.log_prob]), times).max())
        self.evidence = self.tuner.bridge(run.offers, judged, self._move)

    def _start(self, move: Move, walkers: State) -> None:
        self._move, self._walkers, self._run = move, walkers, None

    def _start_tuned(self) -> None:
        if self._stock is None:
            self._start(self.tuner.move(), self.tuner.resample(WALKERS))
        else:
            self._start(*stock_start(self.tuner, self._stock))

    def _retune(self) -> Plan[None]:
        while not self.tuned:
            yield from self.tune()
        self._start_tuned()

    def _finds_missed_mode(self) -> Plan[bool]:
        """Whether a walker has come upon a mode that outweighs all that was known, as a narrow
        spike does not. The guess is then at that mode."""
        draws, mode = self._kept.reshape(-1), self._guess.mode
        best = draws[draws.log_prob.argmax()]
        if mode is None or best.log_prob < self.target.log_prob(mode[None]) + _MISSED_NATS:
            return False
        [self._guess] = yield [climbing_job(guess_above, self.target, best.theta)]
        return self._guess.log_evidence > self.evidence.log + _MISSED_NATS

    def _should_start_again(self, size: float, budget: float) -> bool:
        """Whether the chains need far more than their planned length, and new ones could be longer.
        R-hat's excess over 1 falls as the inverse of the length, and the tail ESS grows with it."""
        move, kept = self._move, self.chains * self.length
        tail_size = tail_ess(self.draws(min(CHAIN_LENGTH, self.length))[0].theta).min()
        needed = kept * max(1, (self.r_hat - 1) / (R_HAT_LIMIT - 1), size / tail_size)
        is_overdue = isinstance(move, IndependenceMove) and needed > _OVERDUE * size * move.tau
        if suits_hamiltonian(self.target, as_last_resort=True):
            work = _GRADIENTS_PER_DRAW * size * self.target.gradient_cost
            is_overdue &= needed * move.work(self.target) > work
        return is_overdue and budget - self.evaluations > kept * move.evaluations

    def _start_again(self) -> Plan[None]:
        """The draws so far become warm-up, for new moves on a proposal fitted to them."""
        draws = self.draws(min(2 * CHAIN_LENGTH, self.length))[0].theta
        sizes, points = bulk_ess(draws), draws.reshape(-1, self.target.dim)
        proposal = Proposal.of_draws(points, float(np.median(sizes)), self.tuner.rng)
        if suits_hamiltonian(self.target, as_last_resort=True):
            self.tuner = HamiltonianTuner(self.target, proposal, self.chains, *self.seed.spawn(1))
            yield from self._retune()
            return
        # The new proposal is expected to halve the autocorrelation time.
        updates = self.chains * self.length * self._move.evaluations
        tau = updates / min(sizes.min(), tail_ess(draws).min()) / 2
        self._start(IndependenceMove.of(proposal, min(tau, _MAX_TAU)), self._walkers)
