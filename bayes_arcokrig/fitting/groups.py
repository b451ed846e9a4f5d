"""Outputs that share their ranges, and the order in which their levels are fitted."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.coupling import choice
from bayes_arcokrig.coupling.base import Observed
from bayes_arcokrig.coupling.dependence import CHAIN, Dependence
from bayes_arcokrig.coupling.informed import Informed
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.posterior.options import LevelOptions, Options, resolve
from bayes_arcokrig.posterior.priors import ObjectivePrior
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.transforms import on_scales
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import Plan

_FEWEST_ON_MEANS = 4  # a level with no more runs needs the whole prior from the level below
Place = tuple[int, int]  # a group, and a level
# Names the coupling of the next level above some fitted ones, where it has no exact partners.
CouplingRule = Callable[["OutputGroup", Emulator, Dependence], str]


@dataclass(frozen=True)
class ScreenedLevel:
    """A level whose candidates have been climbed to their modes."""

    model: LevelModel  # with the extensions that stay
    guesses: list[Guess]  # for each of its candidates


@dataclass(frozen=True, eq=False)
class OutputGroup:
    runs: Runs  # on the model's scales
    options: tuple[LevelOptions, ...]
    models: tuple[LevelModel | None, ...]  # None for a level that must wait for the fit below it
    couplings: Mapping[int, str]  # by level, any that were named
    choices: Sequence[LevelChoices] | None = None  # made earlier; with None, the runs make them
    screened: Sequence[ScreenedLevel] = ()  # by level, if the search for the form has done that

    def emulator(
        self,
        fit_level: Callable[[LevelModel, int, Emulator | None], Plan[FittedLevel]],
        coupling_of: CouplingRule,
        *,
        in_turn: bool = False,
    ) -> Plan[Emulator]:
        """Levels that have a model are fitted together, and the others from the lowest up, with the
        fit below at hand. With `in_turn`, all are."""
        runs, emulator = self.runs, Emulator(self.runs, ())
        ready = {t: fit_level(v, t, None) for t, v in enumerate(self.models) if v and not in_turn}
        levels = dict(zip(ready, (yield [*ready.values()]), strict=True))
        for t, model in enumerate(self.models):
            if t not in levels:
                dependence = self.choices[t].dependence if self.choices else CHAIN
                model = model or self.model_on(emulator, dependence, coupling_of)
                levels[t] = yield from fit_level(model, t, emulator)
            emulator = Emulator(runs, (*emulator.levels, replace(levels[t], lower=emulator)))
        return emulator

    def model_on(
        self, below: Emulator, dependence: Dependence, coupling_of: CouplingRule
    ) -> LevelModel:
        """The model of the next level above some fitted ones."""
        runs, t = self.runs, len(below.levels)
        level, options = runs.levels[t], self.options[t]
        name = self.couplings.get(t)
        if not (coupling := choice.on_partners(runs, self.options, name, dependence, below, t)):
            _check_variances([each.model for each in below.levels], level)
            name = name or coupling_of(self, below, dependence)
            correlated = options.solver_kind.takes_correlated_errors
            coupling = choice.on_fit(runs, name, dependence, below, t, correlated=correlated)
        return level_model(level, runs.inputs, options, coupling)


@one_thread()
def groups_of(
    runs: Runs,
    options: Options,
    form: ModelForm,
    choices: Choices | None = None,
    kinds: Mapping[int, SolverKind] | None = None,
) -> tuple[OutputGroup, ...]:
    """The form's groups of outputs, or one for each output if they cannot share their ranges. Any
    `choices`, or `kinds` of solver by level, are kept."""
    members, groups = form.groups_of(runs := form.of_inputs(runs)), []
    if not _shares_ranges(runs, options):
        parts = [runs.only([j]) for j in range(len(runs.outputs))]
    else:
        parts = [runs] if len(members) == 1 else [runs.only(each) for each in members]
    if choices and len(choices.levels) != len(parts):
        raise DataError("These options group the outputs in another way than the saved fit did.")
    for g, part in enumerate(map(form.of_levels, parts)):
        levels, chosen = list(resolve(options, part)), choices.levels[g] if choices else None
        for t, kind in (
            enumerate(v.solver_kind for v in chosen) if chosen else (kinds or {}).items()
        ):
            levels[t] = replace(levels[t], solver_kind=kind)
        scaled = on_scales(part, form.scales)
        names = dict(enumerate(v.coupling for v in chosen)) if chosen else form.couplings
        models = _models(scaled, levels, names, chosen)
        groups.append(OutputGroup(scaled, tuple(levels), models, names, chosen))
    return tuple(groups)


def _models(
    runs: Runs,
    levels: Sequence[LevelOptions],
    names: Mapping[int, str],
    chosen: Sequence[LevelChoices] | None,
) -> tuple[LevelModel | None, ...]:
    models: list[LevelModel | None] = []
    for t, (level, options) in enumerate(zip(runs.levels, levels, strict=True)):
        name, dependence = names.get(t), chosen[t].dependence if chosen else CHAIN
        coupling = choice.before_fitting(runs, levels, t, name, dependence)
        if coupling is None and dependence == CHAIN and name != Informed.name:
            # Any w in general position shows, before the sampling, if the bases can be fitted.
            anything = Observed(level.x, np.random.default_rng(0).random(level.y.shape), True)
            level_model(level, runs.inputs, replace(options, solver_kind=EXACT), anything)
            _check_variances([model for model in models if model], level)
        models.append(level_model(level, runs.inputs, options, coupling) if coupling else None)
    return tuple(models)


def _shares_ranges(runs: Runs, options: Options) -> bool:
    wish = options.share_ranges
    if len(runs.outputs) == 1:
        return False
    levels = resolve(options, runs)
    for t, (level, own) in enumerate(zip(runs.levels, levels, strict=True) if wish else ()):
        if isinstance(own.prior, ObjectivePrior):
            obstacle = f"the {own.prior.name} prior is defined for one output"
        elif level.differs_by_output:
            obstacle = "each has failed runs or a stated noise of its own"
        elif choice.before_fitting(runs, levels, t) is None and not (
            # The default model lets a curve rest on the predicted means below.
            runs.is_curve and own.is_extended and len(runs.levels[t].x) > _FEWEST_ON_MEANS
        ):
            obstacle = "the level below is uncertain at its inputs (not nested, or noisy)"
        else:
            continue
        if isinstance(wish, str):
            return False
        raise ValueError(
            f"{level.label}: several outputs cannot share their ranges, because {obstacle}. "
            f"Use {option('share_ranges', False)}."
        )
    return bool(wish)


def _check_variances(below: Sequence[LevelModel], level: Level) -> None:
    for lower in below:
        if lower.dof <= 2 and not lower.exact:
            raise DataError(
                f"{lower.level.label} has too few runs for a finite variance, which level "
                f"{level.name!r} needs because it is not nested in the level below it, or that is "
                f"noisy. Add {3 - lower.dof:.0f} run(s) to level {lower.level.name!r}."
            )
