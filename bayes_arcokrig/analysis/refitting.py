"""An emulator without some of its runs, rebuilt level by level from the full one's draws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_arcokrig._types import Index
from bayes_arcokrig.analysis.importance import PARETO_LIMIT, Pool
from bayes_arcokrig.data import Level
from bayes_arcokrig.fitting import Problem, Solver
from bayes_arcokrig.levels import LevelModel
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.run import Chains
from bayes_arcokrig.state import State


@dataclass(frozen=True, eq=False)
class _Shortcut(Problem):
    """A problem that solves only the levels for which `reuse` has no draws."""

    reuse: Callable[[LevelModel, int], Chains | None]

    def solve(self, solver: Solver, *args: Any, **kwargs: Any) -> State:
        def solve(model: LevelModel, group: int, t: int) -> Plan[Chains | None]:
            return self.reuse(model, t) or (yield from solver(model, group, t))

        return super().solve(solve, *args, **kwargs)


def without(
    state: State, pools: Sequence[Pool], rows: Sequence[Index], refit: bool
) -> tuple[State, float]:
    """A state of one emulator without the given rows of each level, and its highest Pareto k.

    Levels are reweighted by the ratio of their posteriors. One is fitted again when its
    parameters no longer mean the same, or when its k is too high and `refit` is set.
    """
    [emulator], ks = state.emulators, [0.0]

    def reuse(model: LevelModel, t: int) -> Chains | None:
        pool, chains = pools[t], emulator.stages[t].chains
        if _parameters(model) != _parameters(pool.model):
            return None
        if not any(map(len, rows[: t + 1] if model.latent else [rows[t]])):
            return chains
        if state.method != "sample":  # the ranges stay, but not a latent level's σ² and γ
            return None if model.latent else chains
        moved, k = _reweighted(pool, model)
        if moved is None or (refit and k > PARETO_LIMIT):
            return None
        ks.append(k)
        return moved

    runs = replace(state.runs, levels=tuple(map(_level_without, state.runs.levels, rows)))
    return _Shortcut(**vars(Problem.of(runs, state.options)), reuse=reuse).like(state), max(ks)


def _level_without(level: Level, rows: Index) -> Level:
    kept = np.delete(np.arange(len(level.x)), rows)
    given = np.isin(level.rows, kept)
    return replace(
        level,
        x=level.x[kept],
        y=level.y[kept],
        given_x=level.given_x[given],
        given_y=level.given_y[given],
        rows=kept.searchsorted(level.rows[given]),
    )


def _parameters(model: LevelModel) -> tuple[list[int], int]:
    return model.geometry.columns.tolist(), model.latent.dim if model.latent else 0


def _reweighted(pool: Pool, model: LevelModel) -> tuple[Chains | None, float]:
    theta, d = pool.theta.copy(), len(model.geometry.columns)
    if model.latent:  # θ holds log σ² relative to y's variance, which has changed
        column = d + np.array([each.nugget for each in model.options.candidates])[pool.candidate]
        theta[np.arange(len(theta)), column] += np.log(_variance(pool.model) / _variance(model))
    log_weights = pool.evaluate(model, theta) - pool.log_density
    if not np.isfinite(log_weights.max()):
        return None, np.inf
    probed = pool.probes[0].evaluate(model, pool.probes[0].theta) if pool.probes else None
    picks, k = pool.resample(log_weights, theta[:, :d].sum(axis=1), probed)
    return Chains(pool.candidate[None, picks], theta[None, picks]), k


def _variance(model: LevelModel) -> float:
    assert model.latent
    return model.latent.variance * model.regression.spread[0] ** 2
