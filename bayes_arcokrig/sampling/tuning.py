"""What is frozen while draws are kept: one class for each way of moving."""

from abc import ABC, abstractmethod
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling import moves
from bayes_arcokrig.sampling.notes import Noting
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.target import LogDensity, Target

# Beside Hamiltonian steps, so many draws from q are made for each update, for the evidence alone.
_OFFERS = 4
# A surrogate misleads when under this share of its steps are accepted.
_MISLED = 0.15


@dataclass(frozen=True)
class Tuning(ABC):
    proposal: Proposal
    tau: float  # the evaluations that an effective draw is expected to take
    # In steps. Walkers start from the tuner's draws, so they are near their target.
    burn_in: int = field(default=2, kw_only=True)

    # Chains that fall short grow by this share. More would overshoot, and less judge too often.
    growth: ClassVar[float] = 0.4
    may_start_again: ClassVar[bool] = True  # if chains are slow, a new proposal could help
    walkers_are_independent: ClassVar[bool] = True  # no move of one looks at another

    @property
    def evaluations(self) -> int:
        """Of the target, by one walker in one step."""
        return 1

    def work(self, target: Target) -> float:
        """The cost of that."""
        return self.evaluations * target.cost

    @abstractmethod
    def prepare(
        self, target: Noting, rng: np.random.Generator, walkers: int, steps: int
    ) -> tuple[Any, Array]:
        """emcee's `moves` for so many steps, and the log weights of independent draws from q."""

    def weigh(self, walkers: State) -> State:
        flat = walkers.reshape(-1)
        log_weight = self._as_moves_see(flat) - self.proposal.log_density(flat.theta)
        return replace(flat, log_weight=log_weight).reshape(*walkers.shape)

    def misleads(self, acceptance: float) -> bool:
        return False

    def _as_moves_see(self, walkers: State) -> Array:
        return walkers.log_prob

    def _offers(self, target: LogDensity, rng: np.random.Generator, count: int) -> State:
        return moves.weighed(target, self.proposal, self.proposal.draw(rng, count))


@dataclass(frozen=True)
class Weighted(Tuning):
    """New draws from q."""

    repeats: int  # updates in one step

    @property
    def evaluations(self) -> int:
        return self.repeats

    def prepare(
        self, target: Noting, rng: np.random.Generator, walkers: int, steps: int
    ) -> tuple[Any, Array]:
        offers = self._offers(target, rng, steps * self.repeats * walkers)
        return moves.IndependenceMove(offers, rng, self.repeats), offers.log_weight


@dataclass(frozen=True)
class Delayed(Tuning):
    """Long excursions on a surrogate, whose ends the target judges."""

    repeats: int
    surrogate: LogDensity
    burn_in: int = field(default=1, kw_only=True)  # a step is all but a new draw

    growth = 0.15  # judging is free beside the evaluations

    def prepare(
        self, target: Noting, rng: np.random.Generator, walkers: int, steps: int
    ) -> tuple[Any, Array]:
        offers = self._offers(self.surrogate, rng, steps * self.repeats * walkers)
        fresh = moves.IndependenceMove(offers, rng, self.repeats)
        return moves.DelayedAcceptance(target, self.proposal, fresh), offers.log_weight

    def misleads(self, acceptance: float) -> bool:
        return acceptance < _MISLED

    def _as_moves_see(self, walkers: State) -> Array:
        return self.surrogate.log_prob(walkers.theta)


@dataclass(frozen=True)
class Hamiltonian(Tuning):
    leap: float

    may_start_again = False

    @classmethod
    def of(cls, proposal: Proposal, leap: float, paths_per_draw: float) -> "Hamiltonian":
        return cls(proposal, paths_per_draw * (moves.leaps(leap) + _OFFERS), leap)

    @property
    def evaluations(self) -> int:
        return moves.leaps(self.leap) + _OFFERS

    def work(self, target: Target) -> float:
        return moves.leaps(self.leap) * target.gradient_cost + _OFFERS * target.cost

    def prepare(
        self, target: Noting, rng: np.random.Generator, walkers: int, steps: int
    ) -> tuple[Any, Array]:
        offers = self._offers(target, rng, _OFFERS * steps * walkers)
        move = moves.HamiltonianMove(target.target, self.proposal, rng, self.leap)
        return move, offers.log_weight


@dataclass(frozen=True)
class Stock(Tuning):
    """The user's own emcee moves."""

    given: Any

    walkers_are_independent = False

    def prepare(
        self, target: Noting, rng: np.random.Generator, walkers: int, steps: int
    ) -> tuple[Any, Array]:
        # A move may keep a state, which the ensembles must not share.
        return deepcopy(self.given), self._offers(target, rng, steps * walkers).log_weight
