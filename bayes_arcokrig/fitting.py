"""From runs and options to a fitted state: one route for every kind of fit."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_arcokrig._advice import either, option
from bayes_arcokrig.data import Level, Runs
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.levels import LevelModel, level_model, partners
from bayes_arcokrig.options import LevelOptions, Options, resolve
from bayes_arcokrig.points import (
    Pinned,
    given_point,
    given_row,
    mode_and_evidence,
    phi_rows,
    single_draw,
)
from bayes_arcokrig.posterior import Density
from bayes_arcokrig.predictive.emulator import Emulator, Stage
from bayes_arcokrig.priors import Improper, Objective
from bayes_arcokrig.sampling.jobs import Job, Plan, Progress, execute, together
from bayes_arcokrig.sampling.run import Chains, Settings, sample_level
from bayes_arcokrig.state import Method, State
from bayes_arcokrig.threads import one_thread

EFFORT = 8  # of the search in `optimize`, by default

# Gives the draws of one level's model, from the numbers of its group of outputs and of its level.
Solver = Callable[[LevelModel, int, int], Plan[Chains | None]]


@dataclass(frozen=True, eq=False)
class Group:
    """Outputs that share their ranges. A latent level has no model until those below are fitted."""

    runs: Runs
    models: tuple[LevelModel | None, ...]


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model that is ready to fit."""

    runs: Runs
    options: Options
    levels: tuple[LevelOptions, ...]
    groups: tuple[Group, ...]

    @classmethod
    def of(cls, runs: Runs, options: Options) -> "Problem":
        levels = resolve(options, runs)
        parts = [runs] if _shares_ranges(runs, options, levels) else None
        parts = parts or [runs.only([j]) for j in range(len(runs.outputs))]
        with one_thread():
            return cls(runs, options, levels, tuple(_group(part, levels) for part in parts))

    def sample(
        self,
        seed: int,
        settings: Settings,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> State:
        for level, options in zip(self.runs.levels, self.levels, strict=True):
            if isinstance(options.prior, Improper):
                raise ValueError(
                    f"{level.label}: the posterior under the {options.prior.name} prior is "
                    f"improper, so it cannot be sampled. Use {option('prior', 'jointly_robust')}, "
                    f"or {either('optimize()', option('method', 'optimize'))} for the plug-in "
                    "estimate."
                )

        def solve(model: LevelModel, group: int, t: int) -> Plan[Chains | None]:
            targets = [Density.of(model, candidate) for candidate in model.options.candidates]
            own_seed = np.random.SeedSequence(seed, spawn_key=(group, t))
            return sample_level(targets, settings, own_seed)

        return replace(self.solve(solve, "sample", seed, executor, progress), settings=settings)

    def optimize(self, seed: int, effort: int, executor: Executor | None = None) -> State:
        """The highest mode of each level. Among candidates, Laplace's evidence picks one."""

        def solve(model: LevelModel, group: int, t: int) -> Plan[Chains | None]:
            targets = [Density.of(model, candidate) for candidate in model.options.candidates]
            if isinstance(model.prior, Improper):
                # The plug-in estimate maximises the likelihood alone, with no Jacobian.
                targets = [replace(each, prior=Improper("inverse_range")) for each in targets]
            seeds = np.random.SeedSequence(seed, spawn_key=(group, t)).spawn(len(targets))
            jobs = zip(targets, seeds, strict=True)
            found = yield [
                Job(mode_and_evidence, (target, own, effort), target.cost) for target, own in jobs
            ]
            best = int(np.argmax([evidence for _, evidence in found]))
            return single_draw(best, found[best][0])

        return replace(self.solve(solve, "optimize", seed, executor), effort=int(effort))

    def condition(self, phi: Any) -> State:
        rows = phi_rows(phi, self.runs)

        def solve(model: LevelModel, group: int, t: int) -> Plan[Chains | None]:
            k, theta = given_point(model, rows[t])
            if model.latent:  # σ² and γ have no closed form here, so take their mode
                rest = Pinned(Density.of(model, model.options.candidates[k]), theta)
                [(extra, _)] = yield [
                    Job(mode_and_evidence, (rest, np.random.SeedSequence(0), 4), rest.cost)
                ]
                return None if extra is None else single_draw(k, np.r_[theta, extra])
            return single_draw(k, theta)

        return self.solve(solve, "condition", 0)

    def like(self, state: State, executor: Executor | None = None) -> State:
        """This problem, fitted in the way that `state` was."""
        if state.settings:
            return self.sample(state.seed, state.settings, executor)
        if state.effort:
            return self.optimize(state.seed, state.effort, executor)
        try:
            return self.condition([given_row(stage) for stage in state.emulators[0].stages])
        except DataError:
            raise
        except ValueError:
            raise DataError(
                "The ranges given to condition() no longer suit the runs: a new input varies, or "
                "a level has become noisy. Build a Cokriging of all the runs, and condition again."
            ) from None

    def restore(self, chains: Sequence[Sequence[Chains]], method: Method, seed: int) -> State:
        """The state that has these draws, by group and level."""

        def solve(model: LevelModel, group: int, t: int) -> Plan[Chains | None]:
            yield []
            return chains[group][t]

        return self.solve(solve, method, seed)

    def solve(
        self,
        solver: Solver,
        method: Method,
        seed: int,
        executor: Executor | None = None,
        progress: Progress | None = None,
    ) -> State:
        plans = [self._emulator(g, solver) for g in range(len(self.groups))]
        emulators = execute(together(plans), executor, progress)
        return State(self.runs, self.options, tuple(emulators), method, seed)

    def _emulator(self, g: int, solver: Solver) -> Plan[Emulator]:
        runs, models = self.groups[g].runs, self.groups[g].models
        ready = {t: solver(model, g, t) for t, model in enumerate(models) if model}
        solved = dict(zip(ready, (yield from together([*ready.values()])), strict=True))
        emulator = Emulator(runs, ())
        for t, (level, model) in enumerate(zip(runs.levels, models, strict=True)):
            if model is None:
                _check_variances([stage.model for stage in emulator.stages], level)
                mean, covariance = emulator.moments(level.x, noise=False)
                model = level_model(level, runs.inputs, self.levels[t], mean.T, covariance[0])
                solved[t] = yield from solver(model, g, t)
            if (chains := solved[t]) is None:
                raise DataError(
                    f"{level.label}: no ranges were found at which the posterior under the "
                    f"{model.prior.name} prior can be computed. Runs may lie too close together "
                    f"for this kernel. Use the default model, or {option('nugget', True)}."
                )
            emulator = Emulator(runs, (*emulator.stages, Stage(model, chains)))
        return emulator


def _shares_ranges(runs: Runs, options: Options, levels: tuple[LevelOptions, ...]) -> bool:
    wish = options.share_ranges
    if len(runs.outputs) == 1 or not wish:
        return False
    for t, (level, own) in enumerate(zip(runs.levels, levels, strict=True)):
        if isinstance(own.prior, Objective):
            obstacle = f"the {own.prior.name} prior is defined for one output"
        elif partners(runs, levels, t) is None:
            obstacle = "the level below is uncertain at its inputs (not nested, or noisy)"
        else:
            continue
        if isinstance(wish, str):
            return False
        raise ValueError(
            f"{level.label}: several outputs cannot share their ranges, because {obstacle}. "
            f"Use {option('share_ranges', False)}."
        )
    return True


def _group(runs: Runs, levels: tuple[LevelOptions, ...]) -> Group:
    models: list[LevelModel | None] = []
    for t, (level, options) in enumerate(zip(runs.levels, levels, strict=True)):
        if (w := partners(runs, levels, t)) is not None:
            models.append(level_model(level, runs.inputs, options, w))
            continue
        # Any w in general position shows, before the sampling, whether the bases can be fitted.
        level_model(level, runs.inputs, options, np.random.default_rng(0).random(level.y.shape))
        _check_variances([model for model in models if model], level)
        models.append(None)
    return Group(runs, tuple(models))


def _check_variances(below: Sequence[LevelModel], level: Level) -> None:
    for lower in below:
        if lower.dof <= 2 and not lower.exact:
            raise DataError(
                f"{lower.level.label} has too few runs for a finite variance, which level "
                f"{level.name!r} needs because it is not nested in the level below it, or that is "
                f"noisy. Add {3 - lower.dof:.0f} run(s) to level {lower.level.name!r}."
            )
