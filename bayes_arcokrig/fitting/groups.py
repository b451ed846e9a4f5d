"""Outputs that share their ranges, and the order in which their levels are fitted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.coupling import choice
from bayes_arcokrig.coupling.base import Observed
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.choices import Choices
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.posterior.options import LevelOptions, Options, resolve
from bayes_arcokrig.posterior.priors import ObjectivePrior
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import Form
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.transforms import on_scales
from bayes_arcokrig.sampling.jobs import Plan

Place = tuple[int, int]  # a group, and a level


@dataclass(frozen=True, eq=False)
class Group:
    runs: Runs  # on the model's scales
    options: tuple[LevelOptions, ...]
    models: tuple[LevelModel | None, ...]  # None for a level that must wait for the fit below it

    @classmethod
    def of(
        cls, runs: Runs, levels: Sequence[LevelOptions], couplings: Sequence[str | None]
    ) -> "Group":
        models: list[LevelModel | None] = []
        for t, (level, options) in enumerate(zip(runs.levels, levels, strict=True)):
            coupling = choice.before_fitting(runs, levels, t, couplings[t])
            if coupling is None or coupling.is_provisional:
                # Any w in general position shows, before the sampling, if the bases can be fitted.
                anything = Observed(level.x, np.random.default_rng(0).random(level.y.shape), True)
                level_model(level, runs.inputs, replace(options, solver_kind=EXACT), anything)
                _check_variances([model for model in models if model], level)
            models.append(level_model(level, runs.inputs, options, coupling) if coupling else None)
        return cls(runs, tuple(levels), tuple(models))

    def emulator(
        self, g: int, level: Callable[[LevelModel, Place], Plan[FittedLevel]]
    ) -> Plan[Emulator]:
        """Levels whose model is final are fitted together, and the others from the lowest up."""
        runs, emulator = self.runs, Emulator(self.runs, ())
        ready = {
            t: level(model, (g, t))
            for t, model in enumerate(self.models)
            if model and not model.coupling.is_provisional
        }
        levels = dict(zip(ready, (yield [*ready.values()]), strict=True))
        for t in range(len(self.models)):
            if t not in levels:
                _check_variances([each.model for each in emulator.levels], runs.levels[t])
                levels[t] = yield from level(self._model_above(emulator, t), (g, t))
            emulator = Emulator(runs, (*emulator.levels, replace(levels[t], lower=emulator)))
        return emulator

    def _model_above(self, below: Emulator, t: int) -> LevelModel:
        runs, options, model = self.runs, self.options[t], self.models[t]
        first = model.coupling if model else None
        correlated = options.solver_kind.takes_correlated_errors
        coupling = choice.after_fitting(runs, t, first, below, correlated=correlated)
        if model and coupling is first:
            return model
        return level_model(runs.levels[t], runs.inputs, options, coupling)


@one_thread()
def groups_of(
    runs: Runs,
    options: Options,
    levels: tuple[LevelOptions, ...],
    form: Form,
    choices: Choices | None = None,
    kinds: Mapping[int, SolverKind] | None = None,
) -> tuple[Group, ...]:
    """Those of the form, or one for each output if they cannot share. Any `choices`, or `kinds` of
    solver by level, are kept."""
    members, groups = form.groups_of(runs), []
    if not _shares_ranges(runs, options, levels):
        parts = [runs.only([j]) for j in range(len(runs.outputs))]
    else:
        parts = [runs] if len(members) == 1 else [runs.only(each) for each in members]
    if choices and len(choices.levels) != len(parts):
        raise DataError("These options group the outputs in another way than the saved fit did.")
    for g, part in enumerate(map(form.of_levels, parts)):
        own, couplings = list(resolve(options, part)), list[str | None]([None] * len(levels))
        for t, level in enumerate(own):
            solver_kind = (kinds or {}).get(t, level.solver_kind)
            if choices:
                chosen = choices.levels[g][t]
                solver_kind, couplings[t] = chosen.solver_kind, chosen.coupling
            own[t] = replace(level, solver_kind=solver_kind)
        groups.append(Group.of(on_scales(part, form.scales), own, couplings))
    return tuple(groups)


def _shares_ranges(runs: Runs, options: Options, levels: tuple[LevelOptions, ...]) -> bool:
    wish = options.share_ranges
    if len(runs.outputs) == 1 or not wish:
        return False
    for t, (level, own) in enumerate(zip(runs.levels, levels, strict=True)):
        if isinstance(own.prior, ObjectivePrior):
            obstacle = f"the {own.prior.name} prior is defined for one output"
        elif level.differs_by_output:
            obstacle = "each has failed runs or a stated noise of its own"
        elif not choice.can_serve_many_outputs(runs, levels, t):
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


def _check_variances(below: Sequence[LevelModel], level: Level) -> None:
    for lower in below:
        if lower.dof <= 2 and not lower.exact:
            raise DataError(
                f"{lower.level.label} has too few runs for a finite variance, which level "
                f"{level.name!r} needs because it is not nested in the level below it, or that is "
                f"noisy. Add {3 - lower.dof:.0f} run(s) to level {lower.level.name!r}."
            )
