"""From runs and options to a fit: one route for every kind of fit."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig._support.progress import Progress
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting import given_ranges
from bayes_arcokrig.fitting.choices import Choices
from bayes_arcokrig.fitting.columns import columns_of, map_for
from bayes_arcokrig.fitting.fitted import FitState, Method
from bayes_arcokrig.fitting.groups import OutputGroup, Place, groups_of
from bayes_arcokrig.fitting.selector import Selector
from bayes_arcokrig.fitting.single_draw import at_likeliest, checked, highest_mode
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.posterior.priors import NAMED
from bayes_arcokrig.predictive.allowance import Allowance
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import AllowanceRule, FittedLevel
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.guess import Guess, climbing_job
from bayes_arcokrig.sampling.jobs import Plan, execute
from bayes_arcokrig.sampling.run import Chains, Settings, sample_level
from bayes_arcokrig.sampling.stock_moves import spelled_out

Found = Plan[Chains | None]
Fitter = Callable[[LevelModel, Sequence[Guess], Place], Found]
# Gives what is at hand for the model of a level: draws, or another fit's level if nothing about the
# level has changed. With None, it is fitted.
Reuse = Callable[[LevelModel, Place], FittedLevel | Chains | None]


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model that is ready to fit."""

    runs: Runs  # in the user's units; those of the groups are on the model's scale
    options: Options
    selector: Selector
    form: ModelForm
    groups: Sequence[OutputGroup]

    @classmethod
    def of_given(cls, runs: Runs, options: Options, selector: Selector) -> "Problem":
        """For the user's own runs, whose curve or field may be modelled by other columns."""
        runs = selector.unwrapped(runs, options)
        with one_thread():
            output_map = map_for(runs, selector.alignment(runs, options))
        return cls._of(columns_of(runs, output_map), options, selector, None)

    @classmethod
    def of(
        cls, runs: Runs, options: Options, selector: Selector, choices: Choices | None = None
    ) -> "Problem":
        """With `choices` from an earlier fit, the selector makes none of them again."""
        runs = (
            runs if choices or runs.origin or runs.landmarks else selector.unwrapped(runs, options)
        )
        return cls._of(runs, options, selector, choices)

    @classmethod
    def _of(
        cls, runs: Runs, options: Options, selector: Selector, choices: Choices | None
    ) -> "Problem":
        form = choices.form if choices else selector.first_form(runs, options)
        groups = groups_of(runs, options, form, choices)
        return cls(form.of_inputs(runs), options, selector, form, groups)

    def sample(
        self,
        seed: int,
        settings: Settings,
        executor: Executor | None = None,
        progress: Progress | None = None,
        reuse: Reuse | None = None,
    ) -> FitState:
        for level, options in zip(self.runs.levels, self.groups[0].options, strict=True):
            if not options.prior.can_be_sampled:
                raise ValueError(
                    f"{level.label}: the posterior under the {options.prior.name} prior is "
                    f"improper, so it cannot be sampled. Use {option('prior', 'jointly_robust')}, "
                    f"or {either('optimize()', option('method', 'optimize'))} for the plug-in "
                    "estimate."
                )

        def draws(model: LevelModel, guesses: Sequence[Guess], place: Place) -> Found:
            targets = [model.density(k) for k in range(len(model.candidates))]
            own_seed = np.random.SeedSequence(seed, spawn_key=place)
            return sample_level(targets, settings, own_seed, guesses)

        fitted = self._fit(draws, "sample", seed, executor, progress, reuse)
        return replace(fitted, settings=settings, moves=spelled_out(settings.moves))

    def optimize(
        self, seed: int, effort: int, executor: Executor | None = None, reuse: Reuse | None = None
    ) -> FitState:
        """The highest mode of each level. Among candidates, Laplace's evidence picks one."""

        def draws(model: LevelModel, guesses: Sequence[Guess], place: Place) -> Found:
            plain = len(model.candidates) - len(model.extensions)
            targets = [model.density(k) for k in range(plain)]
            if not model.prior.can_be_sampled:
                # The plug-in estimate maximises the likelihood alone, with no Jacobian.
                targets = [each.under(NAMED["inverse_range"]) for each in targets]
            # An output with ranges of its own has the starts that it would have alone.
            seeds = np.random.SeedSequence(seed, spawn_key=(0, place[1])).spawn(len(targets))
            jobs = zip(targets, seeds, strict=True)
            found = yield [climbing_job(highest_mode, *each, effort) for each in jobs]
            targets += map(model.density, range(plain, len(model.candidates)))
            return (yield from at_likeliest(targets, [*found, *guesses[plain:]]))

        fitted = self._fit(draws, "optimize", seed, executor, reuse=reuse)
        return replace(fitted, effort=int(effort))

    def condition(self, phi: Any, reuse: Reuse | None = None) -> FitState:
        rows = given_ranges.by_level(phi, self.runs)

        def draws(model: LevelModel, guesses: Sequence[Guess], place: Place) -> Found:
            return given_ranges.as_chains(model, rows[place[1]], max(map(len, rows)), place[1])

        fitted = replace(self, selector=Selector())._fit(draws, "condition", 0, reuse=reuse)
        return replace(fitted, selector=self.selector)

    def fit_as(
        self, fitted: FitState, executor: Executor | None = None, reuse: Reuse | None = None
    ) -> FitState:
        """This problem, fitted in the way that `fitted` was."""
        if fitted.settings:
            return self.sample(fitted.seed, fitted.settings, executor, reuse=reuse)
        if fitted.effort:
            return self.optimize(fitted.seed, fitted.effort, executor, reuse)
        try:
            return self.condition([*map(given_ranges.rows_of, fitted.emulators[0].levels)], reuse)
        except DataError:
            raise
        except ValueError:
            raise DataError(
                "The ranges given to condition() no longer suit the runs: a new input varies, or "
                "a level has become noisy. Build a Cokriging of all the runs, and condition again."
            ) from None

    def restore(self, chains: Reuse, method: Method, seed: int) -> FitState:
        """The fit that has these draws at every level."""
        return self._fit(None, method, seed, reuse=chains)

    def _fit(
        self,
        fitter: Fitter | None,
        method: Method,
        seed: int,
        executor: Executor | None = None,
        progress: Progress | None = None,
        reuse: Reuse | None = None,
    ) -> FitState:
        """Choose the form, and fit each level of each group. A `Plan` is a generator that yields
        jobs or other plans, and receives their results from `execute`."""

        def fit_level(
            group: OutputGroup, g: int, model: LevelModel, t: int, below: Emulator | None
        ) -> Plan[FittedLevel]:
            allowance: Allowance | AllowanceRule = self.selector.allowance
            if chosen := group.choices and group.choices[t]:
                model = model.with_nugget_as(chosen.nugget_role).extended(chosen.extensions)
                allowance = chosen.allowance or allowance
            if isinstance(found := reuse(model, (g, t)) if reuse else None, FittedLevel):
                return FittedLevel(model, found.chains_with_kept, None, found.mixture, allowance)
            if found is None and fitter:
                model, found = yield from self.selector.choose_and_sample(
                    group, t, model, below, lambda own, guesses: fitter(own, guesses, (g, t)), seed
                )
            return FittedLevel(model, checked(model, found), given_allowance=allowance)

        def plan() -> Plan[FitState]:
            selector, runs, form, groups = self.selector, self.runs, self.form, self.groups
            if not groups[0].choices:
                form, groups = yield from selector.best_form(runs, self.options, form, groups, seed)
            emulators = yield [
                group.emulator(
                    partial(fit_level, group, g),
                    selector.coupling,
                    in_turn=selector.reads_fit_below(group),
                )
                for g, group in enumerate(groups)
            ]
            form = replace(form, groups=tuple(each.runs.outputs for each in groups))
            runs = form.of_inputs(runs)
            return FitState(runs, self.options, selector, tuple(emulators), form, method, seed)

        # The user's own code was never promised to be safe in threads.
        threads = not any(options.has_own_code for options in self.groups[0].options)
        return execute(plan(), executor, progress, threads=threads)
