"""From runs and options to a fit: one route for every kind of fit."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_arcokrig._support.advice import either, option
from bayes_arcokrig._support.progress import Progress
from bayes_arcokrig.default.best_form import Groups
from bayes_arcokrig.default.marks import Screened
from bayes_arcokrig.default.screening import after_sampling, is_better_alone, screen
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting import given_ranges
from bayes_arcokrig.fitting.choices import Choices, LevelChoices
from bayes_arcokrig.fitting.fitted import Fitted, Method
from bayes_arcokrig.fitting.form_search import FormSearch, screening_seed
from bayes_arcokrig.fitting.groups import Group, Place, groups_of
from bayes_arcokrig.fitting.single_draw import checked, mode_and_evidence, single_draw
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import LevelOptions, Options, resolve
from bayes_arcokrig.posterior.priors import NAMED
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import Form
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.guess import Guess, climbing_job
from bayes_arcokrig.sampling.jobs import Plan, execute
from bayes_arcokrig.sampling.moves import spelled_out
from bayes_arcokrig.sampling.run import Chains, Settings, sample_level

EFFORT = 8  # of the search in `optimize`, by default

Found = Plan[Chains | None]
# Gives one level's draws, from its model and any guesses about its candidates' modes.
Fitter = Callable[[LevelModel, Sequence[Guess], Place], Found]
# Gives what is at hand for the model of a level: draws, or another fit's level if nothing about the
# level has changed. With None, it is fitted.
Reuse = Callable[[LevelModel, Place], FittedLevel | Chains | None]


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked model that is ready to fit."""

    runs: Runs  # in the user's units; those of the groups are on the model's scale
    options: Options
    levels: tuple[LevelOptions, ...]
    groups: tuple[Group, ...]
    form: Form
    choices: Choices | None  # made earlier; with None, the runs make them

    @classmethod
    def of(
        cls, runs: Runs, options: Options, choices: Choices | None = None, form: Form | None = None
    ) -> "Problem":
        """`form` settles that part of the choices, and leaves the rest open. With either, the runs
        already say which inputs a level lacks: the choices count inputs among a level's own."""
        if options.is_extended and not (choices or form):
            runs = runs.with_lacking_inputs()
        form = choices.form if choices else form
        form = form or Form.named(runs, options.transform, options.limits, options.log_inputs)
        levels = resolve(options, runs := form.of_inputs(runs))
        groups = groups_of(runs, options, levels, form, choices)
        return cls(runs, options, levels, groups, form, choices)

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

        def draws(model: LevelModel, guesses: Sequence[Guess], place: Place) -> Found:
            targets = [model.density(k) for k in range(len(model.candidates))]
            own_seed = np.random.SeedSequence(seed, spawn_key=place)
            return sample_level(targets, settings, own_seed, guesses)

        fitted = self._fit(draws, "sample", seed, executor, progress, reuse)
        return replace(fitted, settings=settings, moves=spelled_out(settings.moves))

    def optimize(
        self, seed: int, effort: int, executor: Executor | None = None, reuse: Reuse | None = None
    ) -> Fitted:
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
            found = yield [climbing_job(mode_and_evidence, *each, effort) for each in jobs]
            found += [(guess.mode, guess.log_evidence) for guess in guesses[plain:]]
            best = int(np.argmax([evidence for _, evidence in found]))
            return single_draw(best, found[best][0])

        fitted = self._fit(draws, "optimize", seed, executor, reuse=reuse)
        return replace(fitted, effort=int(effort))

    def condition(self, phi: Any, reuse: Reuse | None = None) -> Fitted:
        rows = given_ranges.by_level(phi, self.runs)

        def draws(model: LevelModel, guesses: Sequence[Guess], place: Place) -> Found:
            return given_ranges.as_chains(model, rows[place[1]], max(map(len, rows)), place[1])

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
            return self.condition([*map(given_ranges.rows_of, fitted.emulators[0].levels)], reuse)
        except DataError:
            raise
        except ValueError:
            raise DataError(
                "The ranges given to condition() no longer suit the runs: a new input varies, or "
                "a level has become noisy. Build a Cokriging of all the runs, and condition again."
            ) from None

    def restore(self, chains: Reuse, method: Method, seed: int) -> Fitted:
        """The fit that has these draws at every level."""
        return self._fit(None, method, seed, reuse=chains, screens=False)

    def _fit(
        self,
        fitter: Fitter | None,
        method: Method,
        seed: int,
        executor: Executor | None = None,
        progress: Progress | None = None,
        reuse: Reuse | None = None,
        screens: bool = True,
    ) -> Fitted:
        extends, at_modes = screens and self.options.is_extended, dict[Place, Screened]()

        def level(model: LevelModel, place: Place) -> Plan[FittedLevel]:
            chosen = self.choices.levels[place[0]][place[1]] if self.choices else None
            allowance = chosen.allowance if chosen else None
            extensions = chosen.extensions if chosen else None
            model = model.believing() if chosen and chosen.believed else model
            whole = model.extended(extensions) if extensions else model
            if isinstance(at_hand := reuse(whole, place) if reuse else None, FittedLevel):
                return FittedLevel(whole, at_hand.settled, None, at_hand.mixture, allowance)
            if at_hand is None and fitter:
                found = yield from screened(model, whole, chosen, place)
                while True:
                    whole = found.model
                    at_hand = yield from fitter(whole, found.guesses, place)
                    if chosen or not (fewer := after_sampling(found, at_hand)):
                        break
                    found = fewer
            return FittedLevel(whole, checked(whole, at_hand), given_allowance=allowance)

        def screened(
            model: LevelModel, whole: LevelModel, chosen: LevelChoices | None, place: Place
        ) -> Plan[Screened]:
            if (found := at_modes.get(place)) and found.model.coupling.name == model.coupling.name:
                return found
            if not (extends or (screens and not chosen and model.may_be_believed)):
                return Screened(whole, [])
            own_seed = screening_seed(seed, place)
            found = yield from screen(model, own_seed, chosen.extensions if chosen else None)
            if extends and not chosen and is_better_alone(found, self.runs.levels[place[1] - 1]):
                found = yield from screen(model.standing_alone(), own_seed)
            return found

        def plan() -> Plan[Fitted]:
            problem = self
            if screens and self.choices is None:
                problem, found = yield from self._in_the_best_form(seed)
                for g, group in enumerate(problem.groups):
                    # A level that waits for the fit below was screened on a rougher one.
                    levels = enumerate(found.get(group.runs.outputs, ()))
                    at_modes.update(
                        {(g, t): own for t, own in levels if own.model.coupling.is_readable}
                    )
            plans = [each.emulator(g, level) for g, each in enumerate(problem.groups)]
            emulators = tuple((yield plans))
            form = replace(problem.form, groups=tuple(each.runs.outputs for each in emulators))
            return Fitted(problem.runs, self.options, emulators, form, method, seed)

        # The user's own code was never promised to be safe in threads.
        threads = not any(options.has_own_code for options in self.levels)
        return execute(plan(), executor, progress, threads=threads)

    def _in_the_best_form(self, seed: int) -> Plan[tuple["Problem", Groups]]:
        """This problem in the form that its runs favour, and any of its screened groups."""

        def groups_in(runs: Runs, form: Form) -> tuple[Group, ...]:
            return Problem.of(runs, self.options, form=form).groups

        search = FormSearch(self.runs, self.options, self.levels, groups_in, seed)
        form, found = yield from search.best(self.form, can_share=len(self.groups) == 1)
        is_alike = form.logged == self.form.logged and not form.spare and not form.leading
        if is_alike and len(form.groups) <= 1 and form.scales == self.form.scales:
            return self, found
        # Laying out blocks takes long, and need not be done again for other scales.
        models = enumerate(
            self.groups[0].models if is_alike and len(self.groups) == 1 >= len(form.groups) else ()
        )
        kinds = {t: model.solver_kind.for_other_runs() for t, model in models if model}
        runs = form.of_inputs(self.runs)
        levels = resolve(self.options, runs)
        groups = groups_of(runs, self.options, levels, form, kinds=kinds)
        return replace(self, runs=runs, levels=levels, groups=groups, form=form), found
