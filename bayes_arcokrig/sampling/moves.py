"""The tuned emcee moves. Each rests on a proposal q, and is frozen while draws are kept."""

from dataclasses import dataclass
from typing import Any, ClassVar

import emcee
import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask
from bayes_arcokrig.sampling.notes import NoteTaker
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import LogDensity, Target

WALKERS = 32  # of an ensemble
_TAU_PER_STEP = 3  # independence updates are repeated until a step has this autocorrelation time
_PATH_SD = 2.2  # a Hamiltonian path of this length takes a Gaussian's point to an independent one
_MAX_LEAPS = 24
_OFFERS_PER_PATH = 2  # draws from q that are made for the evidence alone
_DIVERGED_NATS = 1000  # of error in a path's energy, as in Stan


@dataclass
class Move(emcee.moves.Move):
    """A job takes a copy, and calls `begin` before emcee calls `propose`."""

    proposal: Proposal
    tau: float  # the steps that an effective draw is expected to take

    # Chains that fall short grow by this share. More would overshoot, and less judge too often.
    growth: ClassVar[float] = 0.4
    walkers_are_independent: ClassVar[bool] = True  # no walker's move looks at another walker

    @property
    def burn_in(self) -> int:
        """In steps. Walkers start from the tuner's draws, which are nearly the target's."""
        return 2

    @property
    def offers_per_step(self) -> int:
        """Independent draws from q, for each walker."""
        return 1

    @property
    def evaluations(self) -> int:
        """Of the target, by one walker in one step."""
        return self.offers_per_step

    def work(self, target: Target) -> float:
        """The cost of those evaluations."""
        return self.evaluations * target.cost

    def begin(
        self, target: NoteTaker, walkers: State, steps: int, rng: np.random.Generator
    ) -> Array:
        """Make the offers of all the steps in one batch. Return their log weights, log π − log q,
        from which the evidence is estimated."""
        self._target, self._rng = target, rng
        self.diverged: list[Mask] = []  # for each step, where a Hamiltonian path did
        theta = self.proposal.draw(rng, steps * self.offers_per_step * len(walkers.theta))
        self._offers = State(theta, self._sampled().log_prob(theta))
        self._offer_weights = self.proposal.log_weights(self._offers)
        return self._offer_weights

    def for_emcee(self) -> Any:
        return self

    def _sampled(self) -> LogDensity:
        """The density that judges the offers."""
        return self._target


@dataclass
class IndependenceMove(Move):
    """Metropolis–Hastings updates that accept an offer with probability min(1, w′/w)."""

    repeats: int  # updates in one step

    @classmethod
    def of(cls, proposal: Proposal, tau: float) -> "IndependenceMove":
        """For a proposal whose single updates have this autocorrelation time."""
        repeats = max(1, round(tau / _TAU_PER_STEP))
        return cls(proposal, tau / repeats, repeats)

    @property
    def offers_per_step(self) -> int:
        return self.repeats

    def begin(
        self, target: NoteTaker, walkers: State, steps: int, rng: np.random.Generator
    ) -> Array:
        self._weights, self._used = self.proposal.log_weights(walkers), 0
        return super().begin(target, walkers, steps, rng)

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        moved, offers, self._weights = self._updated()
        state.coords[moved], state.log_prob[moved] = offers.theta[moved], offers.log_prob[moved]
        return state, moved

    def _updated(self) -> tuple[Mask, State, Array]:
        """Which walkers accept any of a step's offers, the last that each accepts, and their log
        weights afterwards."""
        weights, last = self._weights, np.full(len(self._weights), -1)
        for slack in self._rng.standard_exponential((self.repeats, len(weights))):
            rows = self._used + np.arange(len(weights))
            self._used += len(weights)
            accepted = (offered := self._offer_weights[rows]) + slack > weights
            weights, last = np.where(accepted, offered, weights), np.where(accepted, rows, last)
        return last >= 0, self._offers[last], weights


@dataclass
class DelayedAcceptance(IndependenceMove):
    """Many independence updates on a cheap surrogate, whose end the target accepts or rejects."""

    surrogate: LogDensity

    growth = 0.15  # judging the chains costs nothing beside their evaluations

    @property
    def burn_in(self) -> int:
        return 1  # a step is all but a new draw

    @property
    def evaluations(self) -> int:
        return 1

    def begin(
        self, target: NoteTaker, walkers: State, steps: int, rng: np.random.Generator
    ) -> Array:
        imitated = State(walkers.theta, self.surrogate.log_prob(walkers.theta))
        self._errors = walkers.log_prob - imitated.log_prob
        return super().begin(target, imitated, steps, rng)

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        moved, offers, weights = self._updated()
        log_prob = np.full(len(moved), -np.inf)
        log_prob[moved] = self._target.log_prob(offers.theta[moved]) if moved.any() else []
        errors = log_prob - offers.log_prob
        moved = errors + self._rng.standard_exponential(len(moved)) > self._errors
        state.coords[moved], state.log_prob[moved] = offers.theta[moved], log_prob[moved]
        self._weights[moved], self._errors[moved] = weights[moved], errors[moved]
        return state, moved

    def _sampled(self) -> LogDensity:
        return self.surrogate


@dataclass
class HamiltonianMove(Move):
    """Leapfrog paths, on axes along which q is roughly a standard Gaussian. With many parameters no
    q is close enough to be drawn from, but these still take long steps."""

    leap: float  # the longest step of the integrator

    growth = 0.25  # judging the chains costs little beside their gradients

    @property
    def burn_in(self) -> int:
        return 1  # the walkers come from Hamiltonian chains

    @property
    def leaps(self) -> int:
        return int(np.clip(round(_PATH_SD / self.leap), 2, _MAX_LEAPS))

    @property
    def offers_per_step(self) -> int:
        return _OFFERS_PER_PATH

    @property
    def evaluations(self) -> int:
        return self.leaps + self.offers_per_step

    def work(self, target: Target) -> float:
        return self.leaps * target.gradient_cost + self.offers_per_step * target.cost

    def begin(
        self, target: NoteTaker, walkers: State, steps: int, rng: np.random.Generator
    ) -> Array:
        offers = super().begin(target, walkers, steps, rng)
        self._force = self._with_force(walkers.theta)[1]
        return offers

    def propose(self, model: Any, state: emcee.State) -> tuple[emcee.State, Mask]:
        skewing, count, rng = self.proposal.skewing, len(state.coords), self._rng
        (z, log_jacobian), force = skewing.forward(state.coords), self._force
        # Leaps that are randomly shorter let a walker out of places where the usual ones fail.
        leap = rng.uniform(self.leap / 2, self.leap, (count, 1))
        momentum = rng.standard_normal(z.shape)
        before = state.log_prob - log_jacobian - np.vecdot(momentum, momentum) / 2
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(self.leaps):
                momentum = momentum + leap / 2 * force
                z = z + leap * momentum @ self.proposal.overall_factor.T
                log_prob, force = self._with_force(theta := skewing.inverse(z))
                momentum = momentum + leap / 2 * force
            after = log_prob - skewing.forward(theta)[1] - np.vecdot(momentum, momentum) / 2
            moved = after + rng.standard_exponential(count) > before
            self.diverged.append(~(after > before - _DIVERGED_NATS))
        state.coords[moved], state.log_prob[moved] = theta[moved], log_prob[moved]
        self._force[moved] = force[moved]
        return state, moved

    def _with_force(self, theta: Array) -> tuple[Array, Array]:
        """The log density, and its gradient on the move's own axes."""
        log_prob, gradient = self._target.target.with_gradient(theta)
        in_z = self.proposal.skewing.gradient_in_z(theta, gradient)
        return log_prob, in_z @ self.proposal.overall_factor
