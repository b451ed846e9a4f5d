"""A greedy batch of runs, by gain per unit of cost."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.analysis.design.goals import Goal
from bayes_arcokrig.analysis.design.risk import FailureRisk
from bayes_arcokrig.analysis.design.shortlist import levels_run
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.levels import Runs

# Inputs of one batch stay this share of an even design's spacing apart, while there is room.
_SPACING_SHARE = 0.25


def planned(
    runs: Runs,
    goal: Goal,
    risk: FailureRisk,
    box: Box,
    offered: tuple[Array, Array],
    pending: tuple[Array, Mask],
    n: int,
    costs: Array,
    companions: Mask,
) -> tuple[Index, Mask]:
    """Up to n of the inputs that are `offered`, each with the design that it serves, and the levels
    to run at each, (T, n). Those `pending` come before them. A run of a level brings its
    `companions` along, (T, T)."""
    running, levels_running = pending
    x, designs = (np.vstack([each, running]) for each in offered)
    busy = len(offered[0]) + np.arange(len(running))
    done, unit = levels_run(runs, x), box.scaled(x)
    from_runs = KDTree(box.scaled(np.vstack([level.x for level in runs.levels]))).query(unit)[0]
    radius = _SPACING_SHARE * (len(runs.levels[0].x) + len(busy) + n) ** (-1 / len(box.free))
    goal.prepare(x, designs)
    penalty = risk.penalty(x)

    def take(levels: Mask, k: int) -> None:
        for t in np.flatnonzero(levels & ~done[:, k]):
            goal.plan(int(t), k)
        done[levels, k] = True

    for levels, k in zip(levels_running.T, busy.tolist(), strict=True):
        take(levels, k)
    done[:, busy] = True
    batch, before = list[int](), done.copy()
    available = min(n, int((~done).any(axis=0).sum()))
    while len(batch) < available:
        from_batch = KDTree(unit[[*busy, *batch]]).query(unit)[0]
        crowded = (from_batch > 0) & (from_batch < radius)
        allowed, new = ~done, ~np.isin(np.arange(len(x)), batch)
        if (allowed & new & ~crowded).any():
            allowed = allowed & ~crowded
        price = np.where(done, 1, costs @ (wanted := companions[..., None] & ~done))
        score = np.where(allowed, goal.log_gain(wanted) - penalty - np.log(price), -np.inf)
        if score.max() == -np.inf:
            # The model expects nothing of any run, so put it to the test where runs are fewest.
            distance = np.minimum(from_runs, from_batch)
            merit = distance - penalty + np.arange(len(costs))[:, None]
            score = np.where(allowed & new, merit, -np.inf)
        top, k = map(int, np.unravel_index(score.argmax(), score.shape))
        take(companions[top], k)
        if new[k]:  # an input that is chosen again gains levels within its row
            batch.append(k)
    return np.array(batch, dtype=np.intp), (done & ~before)[:, batch]


def companions_of(emulators: Sequence[Emulator], costs: Array) -> Mask:
    """The levels that are run with each one, itself among them, (T, T).

    A named model keeps its runs nested. Under the default, the top level takes those that it draws
    on, and any other takes only those of them that cost less than it does.
    """
    count = len(costs)
    if not emulators[0].top.model.options.is_extended:
        return np.tri(count, dtype=bool)
    found = np.eye(count, dtype=bool)
    for t, emulator in product(range(count), emulators):
        for s in emulator.levels[t].model.coupling.dependence.parents_of(t):
            found[t] |= found[s] & (t == count - 1 or costs[s] < costs[t])
    return found
