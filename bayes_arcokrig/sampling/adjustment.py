"""Moving approximate densities to the modes of the exact ones.

An approximate likelihood has about the right shape in the wrong place, and ranks candidates only
roughly. A few exact steps from its mode mend both, where sampling would take thousands.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.sampling.guess import Guess, climbing_job, likeliest
from bayes_arcokrig.sampling.jobs import Job, Plan
from bayes_arcokrig.sampling.optimiser import NEGLIGIBLE_NATS
from bayes_arcokrig.sampling.search import ascend
from bayes_arcokrig.sampling.target import Target

_TOLERANCE_NATS = 1.0  # a draw lies half a nat below the mode for each parameter
_OUT_OF_REACH_NATS = 6.0  # below the best log evidence
_SHARPENING = 1.5  # the exact density's curvature, over that of its approximation


@dataclass(frozen=True)
class Adjustment:
    """What turns a target's draws and log densities into those that stand for the exact one's."""

    shift: Array | float = 0.0  # of θ
    lift: float = 0.0  # of the log density, and so of the log evidence


UNADJUSTED = Adjustment()


def adjustments(targets: Sequence[Target], guesses: Sequence[Guess]) -> Plan[list[Adjustment]]:
    """One for each target. Lifts are relative to that of the likeliest, and a target that could
    not overtake it is left as it is."""
    first, mode = likeliest(guesses)
    if mode is None or not targets[first].exact():
        return [UNADJUSTED] * len(targets)

    def job(k: int, hints: Mapping[str, float], floor: float) -> Job:
        return climbing_job(_adjustment, targets[k], guesses[k], hints, floor)

    [leader] = yield [job(first, {}, -np.inf)]
    leader = leader or UNADJUSTED
    hints = dict(zip(targets[first].names, leader.shift + np.zeros_like(mode), strict=True))
    floor = guesses[first].log_evidence + leader.lift - _OUT_OF_REACH_NATS
    # A smoother kernel gains more from the exact likelihood: up to half as much again.
    most = leader.lift + abs(leader.lift) / 2 + NEGLIGIBLE_NATS
    rivals = [k for k, v in enumerate(guesses) if k != first and v.log_evidence + most > floor]
    found = dict(zip(rivals, (yield [job(k, hints, floor) for k in rivals]), strict=True))
    result = [UNADJUSTED] * len(targets)
    for k, own in {first: leader, **found}.items():
        if own:
            result[k] = replace(own, lift=own.lift - leader.lift)
    return result


def _adjustment(
    target: Target, guess: Guess, hints: Mapping[str, float], floor: float
) -> Adjustment | None:
    """The climb starts from the `hints`, which are shifts by name. It is given up once its log
    evidence has no hope of reaching the `floor`. None if the exact density fails at the start."""
    exact, mode, covariance = target.exact(), guess.mode, guess.covariance
    if exact is None or mode is None or covariance is None:
        return None
    [height] = target.log_prob(mode[None])
    start = mode + [hints.get(name, 0.0) for name in target.names]
    limits = {"tolerance": _TOLERANCE_NATS, "floor": floor + height - guess.log_evidence}
    end = ascend(exact, start[None], covariance[None] / _SHARPENING, **limits)
    if not np.isfinite(lift := float(end.heights[0] - height)):
        return None
    return Adjustment(end.points[0] - mode, lift)
