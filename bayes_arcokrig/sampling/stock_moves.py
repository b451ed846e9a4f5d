"""emcee's own moves, which a user may give in place of the tuned ones."""

from copy import deepcopy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import emcee
import numpy as np

from bayes_arcokrig.errors import warn
from bayes_arcokrig.sampling.moves import WALKERS, Move
from bayes_arcokrig.sampling.state import State
from bayes_arcokrig.sampling.tuners import Tuner

_TAU_PER_PARAMETER = 3  # their expected autocorrelation time, in steps
_BURN_IN_TAUS = 3
_JITTER = 0.1  # walkers start this share of the way from the tuner's draws to new ones


@dataclass
class StockMoves(Move):
    given: Any  # as `checked_moves` returns them

    walkers_are_independent = False

    @property
    def burn_in(self) -> int:
        return round(_BURN_IN_TAUS * self.tau)

    def for_emcee(self) -> Any:
        return deepcopy(self.given)  # a move may keep a state, which the ensembles must not share


def stock_start(tuner: Tuner, given: Any) -> tuple[StockMoves, State]:
    """The moves, and their first walkers (chain, walker).

    Such moves never leave the span of their walkers. So each half of an ensemble has twice as many
    as there are parameters, and no two start at one point.
    """
    target, proposal = tuner.target, tuner.move().proposal
    drawn = tuner.resample(max(WALKERS, 2 * 2 * target.dim)).reshape(-1)
    theta = drawn.theta + _JITTER * (proposal.draw(tuner.rng, len(drawn.theta)) - drawn.theta)
    lost = ~np.isfinite(log_prob := target.log_prob(theta))
    theta[lost], log_prob[lost] = drawn.theta[lost], drawn.log_prob[lost]
    moves = StockMoves(proposal, _TAU_PER_PARAMETER * (target.dim + 2), given)
    return moves, State(theta, log_prob).reshape(tuner.chains, -1)


def checked_moves(moves: Any) -> Any:
    """The user's own, in a form that emcee takes."""
    if moves is None:
        return None
    given = list(moves) if isinstance(moves, list | tuple) else [moves]
    pairs = [each if isinstance(each, list | tuple) else (each, 1) for each in given]
    if not pairs or not all(
        len(pair) == 2
        and hasattr(pair[0], "propose")
        and not isinstance(pair[0], type)
        and isinstance(pair[1], Real)
        and 0 < float(pair[1]) < np.inf
        for pair in pairs
    ):
        raise ValueError(
            "moves must be a move such as emcee.moves.DEMove(), a list of them, or a list of "
            f"(move, weight) with positive weights, not {moves!r}."
        )
    if any(isinstance(move, emcee.moves.DESnookerMove) for move, _ in pairs):
        warn(
            "DESnookerMove of emcee 3.1 gives draws that spread too little, which no diagnostic "
            "can see. Use DEMove or StretchMove."
        )
    return tuple(map(tuple, pairs))


def spelled_out(moves: Any) -> str | None:
    """`checked_moves` as code, without the moves' own arguments."""
    if moves is None:
        return None
    names = [(type(move).__name__, weight) for move, weight in moves]
    calls = [f"({'emcee.moves.' * hasattr(emcee.moves, n)}{n}(), {weight})" for n, weight in names]
    return f"[{', '.join(calls)}]"
