"""Three ways from a first proposal to tuned moves, and to a first view of a candidate's evidence.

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
from bayes_arcokrig.sampling.mixture import effective_size
from bayes_arcokrig.sampling.moves import leaps
from bayes_arcokrig.sampling.notes import Notes, evaluate
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.surrogate import Surrogate
from bayes_arcokrig.sampling.target import Target
from bayes_arcokrig.sampling.tuning import Delayed, Hamiltonian, Tuning, Weighted

WALKERS = 32
# A step makes one update for each so many units of the autocorrelation time, so that draws differ.
TAU_PER_UPDATE = 3
_MANY_PARAMETERS = 26  # from so many on, a gradient pays

_PILOT_MARGIN = 6  # the log evidence may lie so many standard errors above a pilot's estimate
_EASY = 2.5  # up to this autocorrelation time, a short pilot is enough
# A round has so many points. Larger ones fit a better proposal each, but adapt less often.
_ROUND = 160
_ROUND_EACH = 40  # and so many more for each parameter
_PILOT_SIZE = 10  # a pilot ends with this effective size for each parameter and two more
_PILOT_SIZE_PER_TAU = 5  # a harder target repays a better proposal, so each unit of τ adds this
_PILOT_TAU_LIMIT = 8  # up to this τ
_MOST_ROUNDS = 4  # it ends in any case after so many, and one more for every two parameters
_FIRST_TAU_LIMIT = 12  # a pilot's τ is believed up to this

_FIRST_SHARE = 0.2  # a costly density's first round is this share, enough to see it has no weight
_LATER_SHARE = 0.5  # and its later ones this
_GOOD_ERROR = 0.2  # a surrogate is good enough with an error of so many nats
_ERROR_PER_THOUSAND = 0.25  # and so many more for each thousand evaluations that it has cost
_USELESS_ERROR = 1.1  # past this it would reject more than it saves
_REHEARSALS = 2  # proposals are refined on the surrogate in so many rounds
_PARAMETERS_PER_REHEARSAL = 5  # and one more for so many parameters
_REHEARSAL_SIZE = 3  # each so many times a usual one
_INFORMATIVE = 2  # gradients teach it too, if they give so many times the numbers for their cost
_SIZE_FOR_SLOPES = 1.5  # once the pilot has this effective size for each parameter
_SLOPES_WORK = 250  # it may spend the cost of so many evaluations on taking them in
_UPDATES_PER_TAU = 2  # of one step on the surrogate

_WARM_WALKERS = 8  # a round of the Hamiltonian warm-up moves so many walkers of each chain
_WARM_STEPS = 4  # by so many steps
_WARM_ROUNDS = 5
_FIRST_JUDGED = 2  # the evidence is first judged after so many
_WARM_MARGIN = 1.0  # its logarithm may be low by so much beside its standard errors
_FIRST_LEAP = 0.7  # in one dimension
_ACCEPTED = 0.8  # later leaps aim at this share of accepted paths
_PATHS_PER_DRAW = 2  # so many then give an effective draw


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
        self.margin = 0.0  # how far above its estimate the log evidence could plausibly be
        self.size = 0.0  # the effective size of its points
        self.evaluations, self.tuned = 0, False
        self.notes: Notes = {}

    @abstractmethod
    def step(self) -> Plan[None]: ...

    @abstractmethod
    def resample(self, count: int) -> State:
        """(chain, count). No two chains share a point."""

    @abstractmethod
    def tuning(self) -> Tuning: ...

    def bridge(self, offers: Array, draws: State, tuning: Tuning) -> Evidence:
        """The evidence, from the offers and the draws of some segments."""
        return bridge(offers, draws.log_weight)

    def _jobs(self, function: Callable[[Array], Any], points: Array, cost: float) -> list[Job]:
        """That share out some points, at each of which the function has this cost."""
        parts = np.array_split(points, costs.job_count(len(points) * cost, self.chains))
        return [Job(function, (x,), len(x) * cost, len(x) * cost) for x in parts]


def tuner_for(
    target: Target, proposal: Proposal, chains: int, seed: np.random.SeedSequence
) -> Tuner:
    kind: type[Tuner] = PilotTuner
    if target.dim >= _MANY_PARAMETERS and np.isfinite(target.gradient_cost):
        kind = HamiltonianTuner
    elif target.cost > costs.COSTLY:
        kind = SurrogateTuner
    return kind(target, proposal, chains, seed)


class PilotTuner(Tuner):
    """For independence moves."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.pilot = Pilot(self.target.dim)

    def step(self) -> Plan[None]:
        proposal = self.pilot.refit(self.rng) if self.pilot.proposals else self.proposal
        if (yield from self._round(proposal)):
            self.tuned = self._has_enough(1)

    def resample(self, count: int) -> State:
        return self.pilot.resample(self.chains, count, self.rng)

    def tuning(self) -> Tuning:
        proposal, tau = self.pilot.refit(self.rng), min(self.pilot.tau, _FIRST_TAU_LIMIT)
        return Weighted(proposal, tau, max(1, round(tau / TAU_PER_UPDATE)))

    def _round(self, proposal: Proposal, share: float = 1) -> Plan[bool]:
        """Add draws from a proposal to the pilot, if any of them has a finite density."""
        target = self.target
        points = proposal.draw(self.rng, round(share * _round_size(self.target)))
        found = yield self._jobs(partial(evaluate, target), points, target.cost)
        self.evaluations += len(points)
        if not np.isfinite(log_prob := np.concatenate([values for values, _ in found])).any():
            self.tuned = True  # it is finite only in a sliver, which no chain could explore
            return False
        for _, notes in found:
            self.notes |= notes
        self.pilot.add(proposal, points, log_prob)
        self.size = effective_size(self.pilot.log_weights)
        self.evidence = importance(self.pilot.log_weights)
        self.margin = _PILOT_MARGIN / np.sqrt(self.size)
        return True

    def _has_enough(self, share: float) -> bool:
        """With rounds that are this share of a usual one."""
        dim, tau, rounds = self.target.dim, self.pilot.tau, share * len(self.pilot.proposals)
        per_parameter = _PILOT_SIZE + _PILOT_SIZE_PER_TAU * min(tau, _PILOT_TAU_LIMIT)
        enough = rounds >= (3 if tau > _EASY else 2) and self.size > per_parameter * (dim + 2)
        return enough or rounds >= _MOST_ROUNDS + dim // 2


def _round_size(target: Target) -> int:
    return _ROUND + _ROUND_EACH * target.dim


class SurrogateTuner(PilotTuner):
    """For delayed acceptance behind a `Surrogate`. If none is good enough, it is a pilot."""

    _behind: Tuning | None = None  # the moves behind the latest surrogate, if that is of use

    def step(self) -> Plan[None]:
        if not self.pilot.proposals:
            yield from self._round(self.proposal, _FIRST_SHARE)
            return
        if not (yield from self._round(self.proposal, _LATER_SHARE)):
            return
        self.proposal, self._behind, error = self.pilot.refit(self.rng), None, np.inf
        tolerance = _GOOD_ERROR + _ERROR_PER_THOUSAND * self.evaluations / 1000
        if surrogate := Surrogate.fit(self.pilot, self.proposal):
            if surrogate.error > tolerance and self._is_ready_for_slopes:
                # Further values would add little to these.
                surrogate, tolerance = (yield from self._with_slopes(surrogate)), np.inf
            rehearsal = self._rehearsal(surrogate)
            # Mass that the density lacks lies away from the points, where no residual shows it.
            excess = importance(rehearsal.log_weights).log - surrogate.log_evidence
            error = float(np.hypot(surrogate.error, excess))
            if error < _USELESS_ERROR:
                self.proposal = rehearsal.refit(self.rng)
                # The pilot's proposal has peaks at its own points, which would hold the walkers
                # that start there, since this one could never make up for them.
                surrogate = replace(surrogate, envelope=self.proposal)
                repeats = round(_UPDATES_PER_TAU * min(rehearsal.tau, _FIRST_TAU_LIMIT))
                self._behind = Delayed(self.proposal, 1 + 2 * error, repeats, surrogate)
        self.tuned = self._has_enough(_LATER_SHARE) or error < min(tolerance, _USELESS_ERROR)

    def tuning(self) -> Tuning:
        return self._behind or super().tuning()

    def bridge(self, offers: Array, draws: State, tuning: Tuning) -> Evidence:
        if tuning is not self._behind:
            return super().bridge(offers, draws, tuning)
        # The offers were weighed by the surrogate, but the pilot's were weighed truly.
        log_mixture = self.pilot.log_density(draws.reshape(-1).theta).reshape(draws.shape)
        return bridge(self.pilot.log_weights, draws.log_prob - log_mixture)

    @property
    def _is_ready_for_slopes(self) -> bool:
        dim, cost = self.target.dim, self.target.cost
        is_informative = dim * cost > _INFORMATIVE * self.target.gradient_cost
        return is_informative and self.size > _SIZE_FOR_SLOPES * dim

    def _with_slopes(self, surrogate: Surrogate) -> Plan[Surrogate]:
        """They are taken at every other one of its best points."""
        target = self.target
        count = costs.most_slopes(_SLOPES_WORK * target.cost) // target.dim
        rows = 2 * np.arange(min(count, len(surrogate.theta) // 3))
        found = yield self._jobs(target.with_gradient, surrogate.theta[rows], target.gradient_cost)
        self.evaluations += len(rows)
        return surrogate.with_slopes(rows, np.concatenate([slopes for _, slopes in found]))

    def _rehearsal(self, surrogate: Surrogate) -> Pilot:
        rehearsal, proposal = Pilot(self.target.dim), self.proposal
        for k in range(_REHEARSALS + self.target.dim // _PARAMETERS_PER_REHEARSAL):
            proposal = rehearsal.refit(self.rng) if k else proposal
            points = proposal.draw(self.rng, _REHEARSAL_SIZE * _round_size(self.target))
            rehearsal.add(proposal, points, surrogate.log_prob_where_sure(points))
        return rehearsal


class HamiltonianTuner(Tuner):
    """Short Hamiltonian chains, after each round of which the axes and the leap are set anew."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._leap = _FIRST_LEAP / self.target.dim**0.25
        self._rounds: list[State] = []  # (chain, walker, step)

    def step(self) -> Plan[None]:
        if not self._rounds and not (yield from self._start()):
            return
        evidence = yield from self._round()
        while len(self._rounds) < _FIRST_JUDGED:
            evidence = yield from self._round()
        self.evidence, self.margin = evidence, _WARM_MARGIN + 3 * evidence.error
        self.tuned = len(self._rounds) >= _WARM_ROUNDS

    def resample(self, count: int) -> State:
        kept = self._kept()
        picks = self.rng.permutation(max(count, kept.shape[1]))[:count] % kept.shape[1]
        return kept[:, picks]

    def tuning(self) -> Tuning:
        return Hamiltonian.of(self.proposal, self._leap, _PATHS_PER_DRAW)

    def _start(self) -> Plan[bool]:
        """Walkers start from the better half of some draws from the proposal."""
        count = self.chains * _WARM_WALKERS
        points = self.proposal.draw(self.rng, 2 * count)
        log_prob = np.concatenate(
            (yield self._jobs(self.target.log_prob, points, self.target.cost))
        )
        self.evaluations += len(points)
        best = np.argsort(-log_prob, kind="stable")[: min(count, np.isfinite(log_prob).sum())]
        if not len(best):
            self.tuned = True
            return False
        starts = State.of(points, log_prob)[self.rng.permutation(np.resize(best, count))]
        self._walkers = starts.reshape(self.chains, _WARM_WALKERS)
        return True

    def _round(self) -> Plan[Evidence]:
        target, tuning = self.target, self.tuning()
        walkers = tuning.weigh(self._walkers)
        segment = yield from advanced(target, tuning, walkers, _WARM_STEPS, self.seed)
        self._rounds.append(steps := segment.steps.reshape(*walkers.shape, _WARM_STEPS))
        self.evaluations += steps.log_prob.size * tuning.evaluations
        self._walkers = steps[:, :, -1]
        # The share that is refused grows about as the square of the leap.
        refused = 1 - segment.moved.mean()
        self._leap *= float(np.clip(np.sqrt((1 - _ACCEPTED) / max(refused, 0.01)), 0.4, 1.5))
        points = self._kept().reshape(-1).theta
        self.size = len(points) / _PATHS_PER_DRAW
        self.proposal = Proposal.of_draws(points, self.size, self.rng)
        return bridge(segment.offers, steps.log_weight.reshape(self.chains, -1))

    def _kept(self) -> State:
        """Each chain's draws, but for the first round's once there are others."""
        rounds = self._rounds[1:] or self._rounds
        return State.combined(partial(np.concatenate, axis=2), rounds).reshape(self.chains, -1)


def hamiltonian_cost(target: Target) -> float:
    """Of an effective draw by Hamiltonian moves."""
    return _PATHS_PER_DRAW * leaps(_FIRST_LEAP / target.dim**0.25) * target.gradient_cost
