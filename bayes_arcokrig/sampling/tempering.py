"""Sequential Monte Carlo, from draws of one density to draws of another.

It finds modes and ridges that are far too narrow for a climb from a few starts, and their masses.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.evidence import effective_size
from bayes_arcokrig.sampling.proposal import Proposal

LogDensity = Callable[[Array], Array]

_KEPT = 0.4  # each stage goes as far as leaves this share of the points effective
_HALVINGS = 12  # of the interval in which that step's logarithm is sought
_SHORTEST = 1e-16  # step
_MOST_STAGES = 200
_MOVED = 0.6  # moves go on until this share of the points has made one
_MOST_MOVES = 8
_ACCEPTED = 0.35  # their length aims at this share


@dataclass(frozen=True)
class Particles:
    points: Array
    log_evidence: float  # over that of the first density


def tempered(
    points: Array, first: LogDensity, last: LogDensity, rng: np.random.Generator
) -> Particles:
    """`points` are draws of the first density. The way leads through first^(1 − t) · last^t."""
    count, t, log_evidence, length = len(points), 0.0, 0.0, 1.0
    base, gap = _ends(points, first, last)
    for stage in range(_MOST_STAGES):
        if t >= 1:
            break
        step = 1 - t if stage == _MOST_STAGES - 1 else _step(gap, 1 - t)
        t, weights = 1.0 if step == 1 - t else t + step, softmax(step * gap)
        log_evidence += logsumexp(step * gap) - np.log(count)
        proposal = Proposal.fit(points, weights, effective_size(step * gap), rng)
        rows = weights.cumsum()[:-1].searchsorted((np.arange(count) + rng.random()) / count)
        points, base, gap = points[rows], base[rows], gap[rows]
        moved, log_q = np.zeros(count, dtype=bool), proposal.log_density(points)
        for _ in range(_MOST_MOVES):
            offered = proposal.nudge(points, np.full((count, 1), length), rng)
            new_q, (new_base, new_gap) = proposal.log_density(offered), _ends(offered, first, last)
            gain = new_base + t * new_gap - new_q - (base + t * gap - log_q)
            taken = gain + rng.standard_exponential(count) > 0
            for old, new in [(points, offered), (base, new_base), (gap, new_gap), (log_q, new_q)]:
                old[taken] = new[taken]
            length = min(length * np.exp(2 * (taken.mean() - _ACCEPTED)), 1)
            if (moved := moved | taken).mean() >= _MOVED:
                break
    return Particles(points, float(log_evidence))


def _ends(points: Array, first: LogDensity, last: LogDensity) -> tuple[Array, Array]:
    """The first log density, and by how much the last exceeds it."""
    base = first(points)
    return base, last(points) - np.where(np.isfinite(base), base, np.inf)


def _step(gap: Array, most: float) -> float:
    wanted, low, high = _KEPT * np.isfinite(gap).sum(), _SHORTEST, most
    if effective_size(most * gap) >= wanted:
        return most
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if effective_size(middle * gap) >= wanted else (low, middle)
    return low
