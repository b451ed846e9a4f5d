"""Three ways from a first proposal to tuned moves, and to a first estimate of the evidence.

A cheap density gets a pilot of importance sampling. A costly one gets a shorter pilot, and a
surrogate that is fitted to it. One with many parameters gets a Hamiltonian warm-up.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_arcokrig._support import costs
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.ensemble import advanced
from bayes_arcokrig.sampling.evidence import Evidence, bridge, importance
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.moves import (
    WALKERS,
    DelayedAcceptance,
    HamiltonianMove,
    IndependenceMove,
    Move,
)
from bayes_arcokrig.sampling.notes import Notes, evaluate
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.surrogate import Surrogate
from bayes_arcokrig.sampling.target import Target

_MANY_PARAMETERS = 26  # from here on, Hamiltonian moves are the faster

_FIRST_SHARE = 0.2  # of a round, which is enough to see that a costly density has no weight
# A surrogate's error slows the chains. Each nat of it is worth this many evaluations in the pilot.
_EVALUATIONS_PER_NAT = 2000
_USELESS_ERROR_NATS = 1.1  # past this a surrogate would reject more than it saves
_SLOPES_EVALUATIONS = 250  # the cost that it may spend on taking in gradients

_WARM_STEPS = 4  # in each round of the Hamiltonian warm-up
_WARM_ROUNDS = 3  # after the first, which is burn-in
_ACCEPTANCE = 0.8  # of Hamiltonian paths, at which the leap aims


@dataclass(eq=False)
class Tuner(ABC):
    """Call `step` until it is `tuned`, or until the evidence shows that it need not be."""

    target: Target
    proposal: Proposal
    chains: int
    seed: np.random.SeedSequence

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed.spawn(1)[0])
        self.evidence = Evidence(-np.inf, np.inf)  # until it has seen a finite density
        self.size = 0.0  # the effective size of its points
        self.evaluations, self.tuned = 0, False
        self.notes: Notes = {}

    @abstractmethod
    def step(self) -> Plan[None]: ...

    @abstractmethod
    def resample(self, count: int) -> State:
        """Approximate draws, (chain, count). No two chains share a point."""

    @abstractmethod
    def move(self) -> Move: ...

    def bridge(self, offers: Array, draws: State, move: Move) -> Evidence:
        """The evidence, from the log weights of a move's offers and from its draws."""
        return bridge(offers, move.proposal.log_weights(draws))

    def _jobs(self, function: Callable[[Array], Any], points: Array, cost: float) -> list[Job]:
        """Jobs that share out some points, at each of which the function has this cost."""
        self.evaluations += len(points)
        parts = np.array_split(points, costs.job_count(len(points) * cost, self.chains))
        return [Job(function, (x,), len(x) * cost, len(x) * cost) for x in parts]

    def _draws(self, count: int) -> Plan[State | None]:
        """Evaluated draws from the proposal. If none has a finite density the tuning ends, since
        no chain could explore so thin a sliver."""
        points = self.proposal.draw(self.rng, count)
        found = yield self._jobs(partial(evaluate, self.target), points, self.target.cost)
        for _, notes in found:
            self.notes |= notes
        log_prob = np.concatenate([values for values, _ in found])
        self.tuned = not np.isfinite(log_prob).any()
        return None if self.tuned else State(points, log_prob)


def suits_hamiltonian(target: Target, *, as_last_resort: bool = False) -> bool:
    """Where independence moves have stuck, half as many parameters are enough."""
    fewest = _MANY_PARAMETERS / (2 if as_last_resort else 1)
    return target.dim >= fewest and bool(np.isfinite(target.gradient_cost))


def tuner_for(
    target: Target, proposal: Proposal, chains: int, seed: np.random.SeedSequence
) -> Tuner:
    kind: type[Tuner] = PilotTuner
    if suits_hamiltonian(target):
        kind = HamiltonianTuner
    elif target.cost > costs.COSTLY_US:
        kind = SurrogateTuner
    return kind(target, proposal, chains, seed)


class PilotTuner(Tuner):
    """For independence moves."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.pilot = Pilot(self.target.dim)

    def step(self) -> Plan[None]:
        if self.size:
            self.proposal = self.pilot.refit(self.rng)
        yield from self._round(self.pilot.round_size)

    def resample(self, count: int) -> State:
        return self.pilot.resample(self.chains, count, self.rng)

    def move(self) -> Move:
        return IndependenceMove.of(self.pilot.refit(self.rng), self.pilot.tau)

    def _round(self, count: int) -> Plan[None]:
        if draws := (yield from self._draws(count)):
            self.pilot.add(self.proposal, draws)
            self.size, self.tuned = self.pilot.size, self.pilot.is_finished
            self.evidence = importance(self.pilot.log_weights)


class SurrogateTuner(PilotTuner):
    """For delayed acceptance behind a `Surrogate`. If none is good enough, it is a plain pilot."""

    _delayed: Move | None = None  # behind the latest surrogate, if that is of use

    def step(self) -> Plan[None]:
        if not self.size:
            yield from self._round(round(_FIRST_SHARE * self.pilot.round_size))
            return
        yield from self._round(self.pilot.round_size // 2)
        self.proposal, self._delayed = self.pilot.refit(self.rng), None
        if not (surrogate := Surrogate.fit(self.pilot, self.proposal)):
            return
        tolerance = self.evaluations / _EVALUATIONS_PER_NAT
        if surrogate.error > tolerance and self._is_ready_for_slopes:
            # Further values would add little to these.
            surrogate, tolerance = (yield from self._with_slopes(surrogate)), np.inf
        rehearsal = self._rehearsal(surrogate)
        # Mass that the density lacks lies away from the points, where no residual shows it.
        excess = importance(rehearsal.log_weights).log - surrogate.log_evidence
        if (error := float(np.hypot(surrogate.error, excess))) < _USELESS_ERROR_NATS:
            self.proposal = rehearsal.refit(self.rng)
            # The pilot's proposal has peaks at its own points, which would hold the walkers that
            # start there.
            surrogate = replace(surrogate, envelope=self.proposal)
            # Two autocorrelation times of updates give a new draw of the surrogate.
            repeats = round(2 * rehearsal.tau)
            self._delayed = DelayedAcceptance(self.proposal, 1 + 2 * error, repeats, surrogate)
            self.tuned |= error < tolerance

    def move(self) -> Move:
        return self._delayed or super().move()

    def bridge(self, offers: Array, draws: State, move: Move) -> Evidence:
        if move is not self._delayed:
            return super().bridge(offers, draws, move)
        # The offers were weighed by the surrogate, but the pilot's were weighed truly.
        log_mixture = self.pilot.log_density(draws.reshape(-1).theta).reshape(draws.shape)
        return bridge(self.pilot.log_weights, draws.log_prob - log_mixture)

    @property
    def _is_ready_for_slopes(self) -> bool:
        """Whether a gradient costs less than the values that would tell as much, and the pilot
        spans the posterior."""
        target = self.target
        return target.gradient_cost < target.dim * target.cost / 2 and self.size > target.dim

    def _with_slopes(self, surrogate: Surrogate) -> Plan[Surrogate]:
        """Gradients are taken at every other one of its best points."""
        target = self.target
        count = costs.most_slopes(_SLOPES_EVALUATIONS * target.cost) // target.dim
        rows = 2 * np.arange(min(count, len(surrogate.theta) // 3))
        found = yield self._jobs(target.with_gradient, surrogate.theta[rows], target.gradient_cost)
        return surrogate.with_slopes(rows, np.concatenate([slopes for _, slopes in found]))

    def _rehearsal(self, surrogate: Surrogate) -> Pilot:
        """A whole pilot on the surrogate, which refines the proposal at no cost in evaluations."""
        rehearsal = Pilot(self.target.dim)
        while not rehearsal.is_finished:
            proposal = rehearsal.refit(self.rng) if rehearsal.size else self.proposal
            points = proposal.draw(self.rng, rehearsal.round_size)
            rehearsal.add(proposal, State(points, surrogate.log_prob_where_sure(points)))
        return rehearsal


class HamiltonianTuner(Tuner):
    """Short Hamiltonian chains, after each round of which the axes and the leap are set anew."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._leap = self.target.dim**-0.25  # the optimal scaling for a Gaussian
        self._rounds: list[State] = []  # (chain, walker, step)
        self._gradients: list[Array] = []  # at those

    def step(self) -> Plan[None]:
        if not self._rounds:
            count = self.chains * WALKERS // _WARM_STEPS
            if not (draws := (yield from self._draws(2 * count))):
                return
            # Walkers start from the better half of the draws.
            finite = np.isfinite(draws.log_prob).sum()
            best = np.resize(np.argsort(-draws.log_prob, kind="stable")[:finite], count)
            self._walkers = draws[self.rng.permutation(best)].reshape(self.chains, -1)
            yield from self._round()
            self._rounds, self._gradients = [], []
        yield from self._round()
        self.tuned = len(self._rounds) >= _WARM_ROUNDS

    def resample(self, count: int) -> State:
        kept = self._kept()
        return kept[:, self.rng.permutation(max(count, kept.shape[1]))[:count] % kept.shape[1]]

    def move(self) -> Move:
        return HamiltonianMove(self.proposal, 2, self._leap)

    def _round(self) -> Plan[None]:
        move = self.move()
        segment = yield from advanced(self.target, move, self._walkers, _WARM_STEPS, self.seed)
        self._rounds.append(steps := segment.steps.reshape(*self._walkers.shape, _WARM_STEPS))
        self.evaluations += steps.log_prob.size * move.evaluations
        self._walkers = steps[:, :, -1]
        self.evidence = self.bridge(segment.offers, steps.reshape(self.chains, -1), move)
        # The share that is rejected grows about as the square of the leap. Later rounds change it
        # less, so that the noise in their shares averages out.
        excess = max(1 - segment.moved.mean(), 0.01) / (1 - _ACCEPTANCE)
        self._leap *= float(np.clip(excess ** (-0.5 / max(len(self._rounds) - 1, 1)), 0.4, 1.5))
        target, latest = self.target, steps.reshape(-1).theta
        found = yield self._jobs(target.with_gradient, latest, target.gradient_cost)
        self._gradients += [gradients for _, gradients in found]
        points = State.concatenate(self._rounds).reshape(-1).theta
        self.size = len(points) / move.tau
        gradients, narrow = np.concatenate(self._gradients), np.full(target.dim, target.narrow)
        self.proposal = Proposal.of_gradients(points, gradients, narrow)

    def _kept(self) -> State:
        return State.concatenate(self._rounds, axis=2).reshape(self.chains, -1)
