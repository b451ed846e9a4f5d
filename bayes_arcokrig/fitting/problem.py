"""From runs and options to a fit: one route for every kind of fit."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_arcokrig._advice import either, option
from bayes_arcokrig._progress import Progress
from bayes_arcokrig._threads import one_thread
from bayes_arcokrig._types import Array
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.fitted import Fitted, Method, Place, Shape
from bayes_arcokrig.fitting.nearness import estimate_rates
from bayes_arcokrig.fitting.partner_runs import (
    fit_beats_partners,
    has_steady_partners,
    model_on_partners,
)
from bayes_arcokrig.fitting.single_draw import (
    Pinned,
    given_point,
    given_row,
    mode_and_evidence,
    phi_rows,
    single_draw,
)
from bayes_arcokrig.posterior.level_model import LevelModel, level_model, partners
from bayes_arcokrig.posterior.options import LevelOptions, Options, resolve
from bayes_arcokrig.posterior.priors import NAMED, Objective
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.stage import Stage
from bayes_arcokrig.runs.form import Form
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.transforms import on_scales
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import Job, Plan, execute, together
from bayes_arcokrig.sampling.moves import spelled_out
from bayes_arcokrig.sampling.run import Chains, Settings, sample_level
from bayes_arcokrig.selection.best_form import best_form
from bayes_arcokrig.selection.screening import Screened, screen, screen_noise

EFFORT = 8  # of the search in `optimize`, by default
_EFFORT_GIVEN_RANGES = 4  # few parameters are left then

# Gives one level's draws, from its model, any guesses about its candidates' modes, and the numbers
# of its group of outputs and of its level.
Fitter = Callable[[LevelModel, Sequence[Guess], int, int], Plan[Chains | None]]
# Gives what is at hand for the model of a level: draws, or another fit's stage if nothing about the
# level has changed. With None, it is fitted.
Reuse = Callable[[LevelModel, int], Stage | Chains | None]


@dataclass(frozen=True, eq=False)
class Group:
    """Outputs that share their ranges. A level with no partner runs has no model until those
    below it are fitted. One that builds on partners with a stated noise may get another then."""

    runs: Runs
    options: tuple[LevelOptions, ...]
    models: tuple[LevelModel | None, ...]
    rates: Mapping[int, Array | None]  # by level, where it is settled how that is solved


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model that is ready to fit."""

    runs: Runs  # in the user's units; those of the groups are on the model's scale
    options: Options
    levels: tuple[LevelOptions, ...]
    groups: tuple[Group, ...]
    form: Form
    shape: Shape | None  # where the runs are not to choose it

    @classmethod
    def of(
        cls,
        runs: Runs,
        options: Options,
        shape: Shape | None = None,
        form: Form | None = None,
        rates: Mapping[Place, Array | None] | None = None,
    ) -> "Problem":
        """`form` and `rates` settle those parts of a shape, and leave the rest open."""
        rates = shape.rates if shape else rates or {}
        runs = runs.with_lacking_inputs() if options.is_extended else runs
        form = shape.form if shape else form
        form = form or Form.named(runs, options.transform, options.limits, options.log_inputs)
        levels = resolve(options, runs := form.of_inputs(runs))
        parts = [runs]
        if not _shares_ranges(runs, options, levels):
            parts = [runs.only([j]) for j in range(len(runs.outputs))]
        groups = []
        for g, part in enumerate(parts):
            own_rates = {t: v for (k, t), v in rates.items() if k == g}
            on_partners = [
                t
                for t in range(1, len(levels))
                if ((g, t) in shape.on_partners if shape else has_steady_partners(part, t))
            ]
            with one_thread():
                groups.append(_group(part, options, form, own_rates, on_partners))
        return cls(runs, options, levels, tuple(groups), form, shape)

    def sample(
        self,
        seed: int,
        settings: Settings,
        executor: Executor | None = None,
        progress: Progress | None = None,
        reuse: Reuse | None = None,
    ) -> Fitted:
        for level, options in zip(self.runs.levels, self.levels, strict=True):
            if not options.prior.can_be_sampled:
                raise ValueError(
                    f"{level.label}: the posterior under the {options.prior.name} prior is "
                    f"improper, so it cannot be sampled. Use {option('prior', 'jointly_robust')}, "
                    f"or {either('optimize()', option('method', 'optimize'))} for the plug-in "
                    "estimate."
                )

        def draws(
            model: LevelModel, guesses: Sequence[Guess], group: int, t: int
        ) -> Plan[Chains | None]:
            targets = [model.density(k) for k in range(len(model.candidates))]
            own_seed = np.random.SeedSequence(seed, spawn_key=(group, t))
            return sample_level(targets, settings, own_seed, guesses)

        fitted = self._fit(draws, "sample", seed, executor, progress, reuse)
        return replace(fitted, settings=settings, moves=spelled_out(settings.moves))

    def optimize(
        self, seed: int, effort: int, executor: Executor | None = None, reuse: Reuse | None = None
    ) -> Fitted:
        """The highest mode of each level. Among candidates, Laplace's evidence picks one."""

        def draws(
            model: LevelModel, guesses: Sequence[Guess], group: int, t: int
        ) -> Plan[Chains | None]:
            plain = len(model.candidates) - len(model.extensions)
            targets = [model.density(k) for k in range(plain)]
            if not model.prior.can_be_sampled:
                # The plug-in estimate maximises the likelihood alone, with no Jacobian.
                targets = [each.under(NAMED["inverse_range"]) for each in targets]
            seeds = np.random.SeedSequence(seed, spawn_key=(group, t)).spawn(len(targets))
            jobs = zip(targets, seeds, strict=True)
            found = yield [
                Job(mode_and_evidence, (target, own, effort), target.cost, target.cost)
                for target, own in jobs
            ]
            found += [(guess.mode, guess.log_evidence) for guess in guesses[plain:]]
            best = int(np.argmax([evidence for _, evidence in found]))
            return single_draw(best, found[best][0])

        fitted = self._fit(draws, "optimize", seed, executor, reuse=reuse)
        return replace(fitted, effort=int(effort))

    def condition(self, phi: Any, reuse: Reuse | None = None) -> Fitted:
        rows = phi_rows(phi, self.runs)

        def draws(
            model: LevelModel, guesses: Sequence[Guess], group: int, t: int
        ) -> Plan[Chains | None]:
            k, given = given_point(model, rows[t])
            pinned, rest = Pinned(model.density(k), given), np.empty(0)
            if pinned.dim:  # what the ranges leave open is put at its mode
                search = (pinned, np.random.SeedSequence(0), _EFFORT_GIVEN_RANGES)
                [(rest, _)] = yield [Job(mode_and_evidence, search, pinned.cost)]
            return None if rest is None else single_draw(k, pinned.completed(rest[None])[0])

        return self._fit(draws, "condition", 0, reuse=reuse, screens=False)

    def like(
        self, fitted: Fitted, executor: Executor | None = None, reuse: Reuse | None = None
    ) -> Fitted:
        """This problem, fitted in the way that `fitted` was."""
        if fitted.settings:
            return self.sample(fitted.seed, fitted.settings, executor, reuse=reuse)
        if fitted.effort:
            return self.optimize(fitted.seed, fitted.effort, executor, reuse)
        try:
            return self.condition([given_row(stage) for stage in fitted.emulators[0].stages], reuse)
        except DataError:
            raise
        except ValueError:
            raise DataError(
                "The ranges given to condition() no longer suit the runs: a new input varies, or "
                "a level has become noisy. Build a Cokriging of all the runs, and condition again."
            ) from None

    def restore(self, chains: Sequence[Sequence[Chains]], method: Method, seed: int) -> Fitted:
        """The fit that has these draws, by group and level."""

        def draws(
            model: LevelModel, guesses: Sequence[Guess], group: int, t: int
        ) -> Plan[Chains | None]:
            yield []
            return chains[group][t]

        return self._fit(draws, method, seed, screens=False)

    def _fit(
        self,
        fitter: Fitter,
        method: Method,
        seed: int,
        executor: Executor | None = None,
        progress: Progress | None = None,
        reuse: Reuse | None = None,
        screens: bool = True,
    ) -> Fitted:
        judges_noise, screens = screens and not self.shape, screens and self.options.is_extended

        def plan() -> Plan[Fitted]:
            problem, screened = self, dict[Place, Screened]()
            if screens and self.shape is None:
                problem, screened = yield from self._in_the_best_form(seed)

            def stage(model: LevelModel, group: int, t: int) -> Plan[Stage]:
                allowance = self.shape.allowances.get((group, t)) if self.shape else None
                return replace((yield from with_draws(model, group, t)), given_allowance=allowance)

            def with_draws(model: LevelModel, group: int, t: int) -> Plan[Stage]:
                chosen = self.shape.extensions[group][t] if self.shape else None
                if self.shape and (group, t) in self.shape.believed:
                    model = model.believing()
                whole = model.extended(chosen) if chosen else model
                if reuse and (at_hand := reuse(whole, t)):
                    if isinstance(at_hand, Stage):
                        return Stage(whole, at_hand.settled, solved=at_hand.process)
                    return Stage(whole, at_hand)
                found = screened.get((group, t))
                if found is None or found.model.on_partners != model.on_partners:
                    found = Screened(whole, [])
                own_seed = _screening_seed(seed, group, t)
                if screens and not found.guesses:
                    found = yield from screen(model, own_seed, chosen)
                elif judges_noise and model.may_be_believed and not found.guesses:
                    found = yield from screen_noise(model, own_seed)
                return _stage(
                    found.model, (yield from fitter(found.model, found.guesses, group, t))
                )

            is_settled = self.shape is not None
            plans = [_emulator(each, g, stage, is_settled) for g, each in enumerate(problem.groups)]
            emulators = tuple((yield from together(plans)))
            return Fitted(problem.runs, self.options, emulators, problem.form, method, seed)

        # The user's own code was never promised to be safe in threads.
        threads = not any(options.has_own_code for options in self.levels)
        return execute(plan(), executor, progress, threads=threads)

    def _in_the_best_form(self, seed: int) -> Plan[tuple["Problem", dict[Place, Screened]]]:
        """This problem in the form that its runs favour, and any of its screened levels."""

        def screened(runs: Runs, form: Form) -> Plan[dict[Place, Screened]]:
            """A level with no partner runs has no model yet, and so has no say."""
            models = Problem.of(runs, self.options, form=form)._models
            plans = [screen(m, _screening_seed(seed, *place)) for place, m in models.items()]
            return dict(zip(models, (yield from together(plans)), strict=True))

        form, found = yield from best_form(
            self.runs, self.options, self.levels, self.form, screened
        )
        is_alike = form.logged == self.form.logged and not form.spare and not form.leading
        if is_alike and form.scales == self.form.scales:
            return self, found
        rates = {
            place: m.layout.rates for place, m in self._models.items() if m.layout and is_alike
        }
        return Problem.of(self.runs, self.options, form=form, rates=rates), found

    @property
    def _models(self) -> dict[Place, LevelModel]:
        by_group = enumerate(group.models for group in self.groups)
        return {(g, t): model for g, models in by_group for t, model in enumerate(models) if model}


def _screening_seed(seed: int, group: int, t: int) -> np.random.SeedSequence:
    """Another stream than the sampler's."""
    return np.random.SeedSequence([seed, 1], spawn_key=(group, t))


def _emulator(
    group: Group,
    g: int,
    stage: Callable[[LevelModel, int, int], Plan[Stage]],
    is_settled: bool,
) -> Plan[Emulator]:
    """The levels whose model is final are fitted together, and the others from the lowest up."""
    runs = group.runs
    ready = {
        t: stage(model, g, t)
        for t, model in enumerate(group.models)
        if model and (is_settled or not model.on_partners)
    }
    stages = dict(zip(ready, (yield from together([*ready.values()])), strict=True))
    emulator = Emulator(runs, ())
    for t, model in enumerate(group.models):
        if t not in stages:
            _check_variances([each.model for each in emulator.stages], runs.levels[t])
            if model is None or fit_beats_partners(emulator):
                model = _model_on_fit(emulator, group, t)
            stages[t] = yield from stage(model, g, t)
        emulator = Emulator(runs, (*emulator.stages, replace(stages[t], lower=emulator)))
    return emulator


def _model_on_fit(lower: Emulator, group: Group, t: int) -> LevelModel:
    """Of a level that knows the one below only as `lower` predicts it."""
    level, options = group.runs.levels[t], group.options[t]
    if _is_in_blocks(options, group.rates, t):
        mean, [covariance] = lower.marginals(level.x)
    else:
        below = lower.moments(level.x, noise=False)
        mean, [covariance] = below.mean, below.covariance
    model = level_model(level, group.runs.inputs, options, mean.T, covariance)
    return _laid_out(model, group.rates, t)


def _is_in_blocks(options: LevelOptions, rates: Mapping[int, Array | None], t: int) -> bool:
    return rates[t] is not None if t in rates else options.in_blocks


def _laid_out(model: LevelModel, rates: Mapping[int, Array | None], t: int) -> LevelModel:
    if not _is_in_blocks(model.options, rates, t):
        return model
    known = rates.get(t)
    if known is None or len(known) != model.design.inputs:
        known = estimate_rates(model)
    return model.in_blocks(known)


def _stage(model: LevelModel, chains: Chains | None) -> Stage:
    if chains is None:
        raise DataError(
            f"{model.level.label}: no ranges were found at which the posterior under the "
            f"{model.prior.name} prior can be computed. Runs may lie too close together "
            f"for this kernel. Use the default model, or {option('nugget', True)}."
        )
    return Stage(model, chains)


def _shares_ranges(runs: Runs, options: Options, levels: tuple[LevelOptions, ...]) -> bool:
    wish = options.share_ranges
    if len(runs.outputs) == 1 or not wish:
        return False
    for t, (level, own) in enumerate(zip(runs.levels, levels, strict=True)):
        if isinstance(own.prior, Objective):
            obstacle = f"the {own.prior.name} prior is defined for one output"
        elif level.differs_by_output:
            obstacle = "each has failed runs or a stated noise of its own"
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


def _group(
    given: Runs,
    model_options: Options,
    form: Form,
    rates: Mapping[int, Array | None],
    on_partners: Sequence[int],
) -> Group:
    given = form.of_levels(given)
    levels, runs = resolve(model_options, given), on_scales(given, form.scales)
    models: list[LevelModel | None] = []
    for t, (level, options) in enumerate(zip(runs.levels, levels, strict=True)):
        if (w := partners(runs, levels, t)) is not None:
            models.append(_laid_out(level_model(level, runs.inputs, options, w), rates, t))
            continue
        # Any w in general position shows, before the sampling, whether the bases can be fitted.
        level_model(level, runs.inputs, options, np.random.default_rng(0).random(level.y.shape))
        _check_variances([model for model in models if model], level)
        if options.is_extended and t in on_partners:
            models.append(_laid_out(model_on_partners(runs, t, options), rates, t))
        else:
            models.append(None)
    return Group(runs, levels, tuple(models), rates)


def _check_variances(below: Sequence[LevelModel], level: Level) -> None:
    for lower in below:
        if lower.dof <= 2 and not lower.exact:
            raise DataError(
                f"{lower.level.label} has too few runs for a finite variance, which level "
                f"{level.name!r} needs because it is not nested in the level below it, or that is "
                f"noisy. Add {3 - lower.dof:.0f} run(s) to level {lower.level.name!r}."
            )
