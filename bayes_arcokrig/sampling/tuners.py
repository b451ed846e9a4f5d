"""Three ways from a first proposal to tuned moves, and to a first view of a candidate's evidence.

A cheap density gets a pilot of importance sampling. A costly one gets a shorter pilot, and a
surrogate that is fitted to it. One with many parameters gets a Hamiltonian warm-up.
"""

from abc import ABC, abstractmethod

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.ensemble import Tuning, advance
from bayes_arcokrig.sampling.evidence import Evidence, bridge, effective_size, importance
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.moves import leaps
from bayes_arcokrig.sampling.notes import Notes, evaluate
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.screen import Screen, fit_screen
from bayes_arcokrig.sampling.surrogate import Surrogate
from bayes_arcokrig.sampling.target import Target

WALKERS = 32
# A step makes one update for each so many units of the autocorrelation time, so that draws differ.
TAU_PER_UPDATE = 3
# Microseconds of work in one job: enough to repay sending it.
_LEAST_WORK = 5e4
# Above so many microseconds an evaluation a surrogate pays, and from so many parameters on, a
# gradient does.
_COSTLY, _MANY_PARAMETERS = 1000, 26

# How far above a pilot's estimate the log evidence may lie, in its standard errors.
_PILOT_MARGIN = 6
# Up to this autocorrelation time, a short pilot and independence moves alone are enough.
_EASY = 2.5
# A round of the pilot has so many points, and more per parameter. Larger rounds fit a better
# proposal each, but adapt less often for the same work.
_ROUND, _ROUND_EACH = 160, 40
# A pilot ends with an effective size of so many points for each parameter and two more. A harder
# target repays a better proposal, so each unit of its autocorrelation time, up to a limit, adds
# some.
_PILOT_SIZE, _PILOT_SIZE_PER_TAU, _PILOT_TAU_LIMIT = 10, 5, 8
# It ends in any case after so many rounds, and one more for every two parameters.
_MOST_ROUNDS = 4
# A pilot's autocorrelation time is believed up to this.
_FIRST_TAU_LIMIT = 12
# One step in so many is a local one, on a hard target.
_LOCAL_EVERY = 4
# With a cheap screen, a step makes so many updates per unit of that time, and so many steps then
# give one effective draw.
_SCREENED_UPDATES, _SCREENED_STEPS_PER_DRAW = 2, 1.5

# A costly density's first round is this share of a usual one, which is enough to see that a
# candidate has no weight, and later rounds are the second.
_FIRST_SHARE, _LATER_SHARE = 0.2, 0.5
# A surrogate is good enough with an error of so many nats, and more for each thousand evaluations
# that it has cost. Past the last figure it would reject more than it saves.
_GOOD_ERROR, _ERROR_PER_THOUSAND, _USELESS_ERROR = 0.2, 0.25, 1.1
# Proposals are refined on the surrogate in so many rounds, each so many times a usual one.
_REHEARSALS, _REHEARSAL_SIZE = 2, 3

# A round of the warm-up moves so many walkers of each chain by so many steps. There are so many
# rounds, and the evidence is first judged after the last number of them.
_WARM_WALKERS, _WARM_STEPS, _WARM_ROUNDS, _FIRST_JUDGED = 8, 4, 5, 2
# The first leap is this long in one dimension. Later ones aim at this share of accepted paths, and
# so many paths then give an effective draw.
_FIRST_LEAP, _ACCEPTED, _PATHS_PER_DRAW = 0.7, 0.8, 2
# The warm-up's estimate of the log evidence may be low by so much beside its standard errors.
_WARM_MARGIN = 1.0


class Tuner(ABC):
    """Call `step` until it is `tuned`, or until the evidence shows that it need not be."""

    def __init__(
        self, target: Target, proposal: Proposal, chains: int, seed: np.random.SeedSequence
    ) -> None:
        self.target, self.proposal, self.chains, self.seed = target, proposal, chains, seed
        self.rng = np.random.default_rng(seed.spawn(1)[0])
        self.evidence: Evidence | None = None  # until it has seen a finite density
        self.margin = 0.0  # how far above its estimate the log evidence could plausibly be
        self.size = 0.0  # the effective size of its points
        self.evaluations, self.tuned = 0, False
        self.notes: Notes = {}

    @abstractmethod
    def step(self) -> Plan[None]: ...

    @abstractmethod
    def resample(self, count: int) -> Array:
        """Rows of θ and log π, (chain, count, dim + 1). No two chains share a point."""

    @abstractmethod
    def tuning(self) -> Tuning: ...

    def walkers(self) -> Array:
        return self.resample(WALKERS)

    def bridge(self, offers: Array, rows: Array, tuning: Tuning) -> Evidence:
        """The evidence, from the offers and the rows (chain, draw, dim + 2) of some segments."""
        return bridge(offers, rows[..., -1])


def tuner_for(
    target: Target, proposal: Proposal, chains: int, seed: np.random.SeedSequence
) -> Tuner:
    kind: type[Tuner] = PilotTuner
    if target.dim >= _MANY_PARAMETERS and np.isfinite(target.gradient_cost):
        kind = HamiltonianTuner
    elif target.cost > _COSTLY and target.stand_in() is None:
        kind = SurrogateTuner
    return kind(target, proposal, chains, seed)


class PilotTuner(Tuner):
    """For independence and Crank–Nicolson moves, behind a screen if the target has a stand-in."""

    def __init__(
        self, target: Target, proposal: Proposal, chains: int, seed: np.random.SeedSequence
    ) -> None:
        super().__init__(target, proposal, chains, seed)
        self.pilot = Pilot(target.dim)
        self._screen: Screen | None = None

    def step(self) -> Plan[None]:
        pilot = self.pilot
        if not (
            yield from self._round(pilot.refit(self.rng) if pilot.proposals else self.proposal)
        ):
            return
        if not self._screen and (base := self.target.stand_in()):
            self._screen = fit_screen(base, pilot.points, pilot.log_prob, pilot.log_mixture)
            # Later rounds may see only the screen, and walkers must know their true density.
            self._exact = self.resample(WALKERS)
        self.tuned = self._has_enough(1)

    def resample(self, count: int) -> Array:
        return self.pilot.resample(self.chains, count, self.rng)

    def walkers(self) -> Array:
        return self._exact if self._screen else self.resample(WALKERS)

    def tuning(self) -> Tuning:
        proposal, tau = self.pilot.refit(self.rng), min(self.pilot.tau, _FIRST_TAU_LIMIT)
        if self._screen:
            repeats = round(_SCREENED_UPDATES * tau)
            return Tuning(proposal, _SCREENED_STEPS_PER_DRAW * repeats, repeats, 0, self._screen)
        local_every = _LOCAL_EVERY if tau > _EASY else 0
        return Tuning(proposal, tau, max(1, round(tau / TAU_PER_UPDATE)), local_every)

    def _round(self, proposal: Proposal, share: float = 1) -> Plan[bool]:
        """Add draws from a proposal to the pilot, if any of them has a finite density."""
        density = self._screen or self.target
        points = proposal.draw(self.rng, round(share * _round_size(self.target)))
        work = len(points) * density.cost
        parts = np.array_split(points, int(np.clip(work / _LEAST_WORK, 1, self.chains)))
        found = yield [Job(evaluate, (density, x), work / len(parts), density.cost) for x in parts]
        self.evaluations += len(points)
        if not np.isfinite(log_prob := np.concatenate([values for values, _ in found])).any():
            self.tuned = (
                True  # the density is finite only in a sliver, which no chain could explore
            )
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
        if surrogate := Surrogate.fit(self.pilot, self.proposal):
            rehearsal = self._rehearsal(surrogate)
            # Mass that the density lacks lies away from the points, where no residual shows it.
            excess = importance(rehearsal.log_weights).log - surrogate.log_evidence
            error = float(np.hypot(surrogate.error, excess))
            if error < _USELESS_ERROR:
                self.proposal = rehearsal.refit(self.rng)
                repeats = round(_SCREENED_UPDATES * min(rehearsal.tau, _FIRST_TAU_LIMIT))
                self._behind = Tuning(self.proposal, 1 + 2 * error, repeats, 0, surrogate)
        tolerance = _GOOD_ERROR + _ERROR_PER_THOUSAND * self.evaluations / 1000
        self.tuned = self._has_enough(_LATER_SHARE) or error < min(tolerance, _USELESS_ERROR)

    def tuning(self) -> Tuning:
        return self._behind or super().tuning()

    def bridge(self, offers: Array, rows: Array, tuning: Tuning) -> Evidence:
        if not tuning.screen:
            return super().bridge(offers, rows, tuning)
        # The offers were weighed by the surrogate, but the pilot's were weighed truly.
        log_mixture = self.pilot.log_density(rows[..., :-2].reshape(-1, self.target.dim))
        return bridge(self.pilot.log_weights, rows[..., -2] - log_mixture.reshape(rows.shape[:2]))

    def _rehearsal(self, surrogate: Surrogate) -> Pilot:
        rehearsal, proposal = Pilot(self.target.dim), self.proposal
        for k in range(_REHEARSALS):
            proposal = rehearsal.refit(self.rng) if k else proposal
            points = proposal.draw(self.rng, _REHEARSAL_SIZE * _round_size(self.target))
            rehearsal.add(proposal, points, surrogate.log_prob_where_sure(points))
        return rehearsal


class HamiltonianTuner(Tuner):
    """Short Hamiltonian chains, after each round of which the axes and the leap are set anew."""

    def __init__(
        self, target: Target, proposal: Proposal, chains: int, seed: np.random.SeedSequence
    ) -> None:
        super().__init__(target, proposal, chains, seed)
        self._leap = _FIRST_LEAP / target.dim**0.25
        self._rounds: list[Array] = []  # rows of θ and log π, (chain, walker, step, dim + 1)

    def step(self) -> Plan[None]:
        if not self._rounds and not (yield from self._start()):
            return
        while True:
            evidence = yield from self._round()
            if len(self._rounds) >= _FIRST_JUDGED:
                break
        self.evidence, self.margin = evidence, _WARM_MARGIN + 3 * evidence.error
        self.tuned = len(self._rounds) >= _WARM_ROUNDS

    def resample(self, count: int) -> Array:
        kept = self._kept()
        picks = self.rng.permutation(max(count, kept.shape[1]))[:count] % kept.shape[1]
        return kept[:, picks]

    def tuning(self) -> Tuning:
        tuning = Tuning(self.proposal, 0, leap=self._leap)
        return Tuning(self.proposal, _PATHS_PER_DRAW * tuning.evaluations, leap=self._leap)

    def _start(self) -> Plan[bool]:
        """Walkers start from the better half of some draws from the proposal."""
        count = self.chains * _WARM_WALKERS
        points = self.proposal.draw(self.rng, 2 * count)
        job = Job(self.target.log_prob, (points,), len(points) * self.target.cost, self.target.cost)
        [log_prob] = yield [job]
        self.evaluations += len(points)
        best = np.argsort(-log_prob, kind="stable")[: min(count, np.isfinite(log_prob).sum())]
        if not len(best):
            self.tuned = True
            return False
        rows = np.column_stack([points, log_prob])[self.rng.permutation(np.resize(best, count))]
        self._walkers = rows.reshape(self.chains, _WARM_WALKERS, -1)
        return True

    def _round(self) -> Plan[Evidence]:
        target, tuning = self.target, self.tuning()
        work = _WARM_WALKERS * _WARM_STEPS * tuning.work(target)
        segments = yield [
            Job(
                advance, (target, tuning, tuning.weigh(start), _WARM_STEPS, seed), work, target.cost
            )
            for start, seed in zip(self._walkers, self.seed.spawn(self.chains), strict=True)
        ]
        rows = np.array([segment.rows for segment in segments])
        self.evaluations += rows[..., 0].size * tuning.evaluations
        self._rounds.append(rows[..., :-1])
        self._walkers = rows[:, :, -1, :-1]
        # The share that is refused grows about as the square of the leap.
        refused = 1 - np.mean([segment.acceptance for segment in segments])
        self._leap *= float(np.clip(np.sqrt((1 - _ACCEPTED) / max(refused, 0.01)), 0.4, 1.5))
        points = self._kept()[..., :-1].reshape(-1, target.dim)
        self.size = len(points) / _PATHS_PER_DRAW
        self.proposal = Proposal.fit(
            points, np.full(len(points), 1 / len(points)), self.size, self.rng
        )
        offers = np.concatenate([segment.offers for segment in segments])
        return bridge(offers, rows[..., -1].reshape(self.chains, -1))

    def _kept(self) -> Array:
        """Each chain's rows, but for the first round's once there are others."""
        rows = np.concatenate(self._rounds[1:] or self._rounds, axis=2)
        return rows.reshape(self.chains, -1, rows.shape[-1])


def hamiltonian_cost(target: Target) -> float:
    """Roughly the microseconds of an effective draw by Hamiltonian moves."""
    return _PATHS_PER_DRAW * leaps(_FIRST_LEAP / target.dim**0.25) * target.gradient_cost
