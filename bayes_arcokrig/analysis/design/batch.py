"""A greedy batch of runs, by gain per unit of cost."""

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.analysis.design.goals import Goal
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.design.shortlist import levels_run
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.runs.levels import Runs

# Inputs of one batch stay this share of an even design's spacing apart, while there is room.
_SPACING_SHARE = 0.25


def planned(
    runs: Runs,
    goal: Goal,
    risk: FailureRisk,
    box: Box,
    offered: Array,
    pending: tuple[Array, Index],
    n: int,
    costs: Array,
) -> tuple[Index, Index]:
    """Up to n of the `offered` inputs, and the level of each. Those `pending` come before them."""
    running, tops = pending
    x, busy = np.vstack([offered, running]), len(offered) + np.arange(len(running))
    done, unit = levels_run(runs, x), box.scaled(x)
    from_runs = KDTree(box.scaled(np.vstack([level.x for level in runs.levels]))).query(unit)[0]
    radius = _SPACING_SHARE * (len(runs.levels[0].x) + len(busy) + n) ** (-1 / len(box.free))
    goal.prepare(x)
    penalty = risk.penalty(x)

    def take(top: int, k: int) -> None:
        for t in np.flatnonzero(~done[: top + 1, k]):
            goal.plan(int(t), k)
        done[: top + 1, k] = True

    for top, k in zip(tops.tolist(), busy.tolist(), strict=True):
        take(top, k)
    done[:, busy] = True
    batch: dict[int, int] = {}
    available = min(n, int((~done).any(axis=0).sum()))
    while len(batch) < available:
        from_batch = KDTree(unit[[*busy, *batch]]).query(unit)[0]
        crowded = (from_batch > 0) & (from_batch < radius)
        allowed, new = ~done, ~np.isin(np.arange(len(x)), list(batch))
        if (allowed & new & ~crowded).any():
            allowed = allowed & ~crowded
        price = np.where(done, 1, (costs[:, None] * ~done).cumsum(axis=0))
        score = np.where(allowed, goal.log_gain(~done) - penalty - np.log(price), -np.inf)
        if score.max() == -np.inf:
            # The model expects nothing of any run, so put it to the test where runs are fewest.
            distance = np.minimum(from_runs, from_batch)
            merit = distance - penalty + np.arange(len(costs))[:, None]
            score = np.where(allowed & new, merit, -np.inf)
        top, k = map(int, np.unravel_index(score.argmax(), score.shape))
        take(top, k)
        batch[k] = top  # an input that is chosen again moves up a level within its row
    return np.array(list(batch), dtype=np.intp), np.array(list(batch.values()), dtype=np.intp)
