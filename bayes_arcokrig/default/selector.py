"""The default model's answers to all that the options leave open, and the order of its rules."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_arcokrig.coupling.base import Uncoupled
from bayes_arcokrig.coupling.dependence import CHAIN, Dependence
from bayes_arcokrig.coupling.emulated import Predicted
from bayes_arcokrig.coupling.noisy import NoisyPartners
from bayes_arcokrig.default import crowds, grouping, parents, screening, stated_noise, structure
from bayes_arcokrig.default.alignment import aligned_at_features
from bayes_arcokrig.default.allowance_sizes import sized
from bayes_arcokrig.default.angles import with_angles
from bayes_arcokrig.default.few_runs import with_prior_if_few
from bayes_arcokrig.default.input_scales import lacking_inputs
from bayes_arcokrig.default.scale_search import Groups, best_scales, first_logs
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.groups import OutputGroup, ScreenedLevel, groups_of
from bayes_arcokrig.fitting.selector import LevelSampler, Selector
from bayes_arcokrig.fitting.single_draw import checked, single_draw
from bayes_arcokrig.posterior.level_model import LevelModel, level_model
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE, Allowance
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.output_map import Alignment
from bayes_arcokrig.sampling.guess import likeliest
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.run import Chains

_NEGLIGIBLE = 1e-3  # the largest sd of an error from below, over that of what a level adds


class DefaultSelector(Selector):
    """A named model has only two "auto" options for it to settle: which outputs share their
    ranges, and whether a nugget is noise beyond that stated."""

    def unwrapped(self, runs: Runs, options: Options) -> Runs:
        return runs if runs.angles else with_angles(runs, options)

    def alignment(self, runs: Runs, options: Options) -> Alignment | None:
        return aligned_at_features(runs, options) or super().alignment(runs, options)

    def first_form(self, runs: Runs, options: Options) -> ModelForm:
        form = super().first_form(runs, options)
        if not options.is_extended:
            return form
        return with_prior_if_few(runs, options, replace(form, lacks=lacking_inputs(runs)))

    def best_form(
        self,
        runs: Runs,
        options: Options,
        form: ModelForm,
        groups: Sequence[OutputGroup],
        seed: int,
    ) -> Plan[tuple[ModelForm, Sequence[OutputGroup]]]:
        first, screened = form, Groups()
        if options.is_extended:
            form = crowds.with_crowds_thinned(runs, options, first_logs(runs, options, form))
        if len(groups) == 1 and options.share_ranges == "auto":
            form = replace(form, groups=(yield from grouping.output_groups(runs, options, form)))
        if options.is_extended:
            screen = partial(self._screened_groups, options, seed)
            form, screened = yield from best_scales(runs, options, form, screen)
        has_same_runs = form.logged == first.logged and not (form.spare or form.leading)
        if not has_same_runs or len(form.groups) > 1:
            groups = groups_of(runs, options, form)
        elif form.scales != first.scales:
            # Laying out blocks takes long, and need not be done again for other scales.
            models = enumerate(groups[0].models if len(groups) == 1 else ())
            kinds = {t: model.solver_kind.for_other_runs() for t, model in models if model}
            groups = groups_of(runs, options, form, kinds=kinds)
        return form, [replace(v, screened=screened.get(v.runs.outputs, ())) for v in groups]

    def coupling(self, group: OutputGroup, below: Emulator, dependence: Dependence) -> str:
        runs, t = group.runs, len(below.levels)
        if group.options[t].is_extended:
            if dependence == CHAIN and stated_noise.partners_suffice(runs, t, below):
                return NoisyPartners.name
            # Outputs that share their ranges must share the runs' matrix too.
            if len(runs.outputs) > 1 or _errors_are_negligible(runs.levels[t], below, dependence):
                return Predicted.name
        return super().coupling(group, below, dependence)

    def reads_fit_below(self, group: OutputGroup) -> bool:
        return group.options[-1].is_extended and not group.choices

    def choose_and_sample(
        self,
        group: OutputGroup,
        t: int,
        model: LevelModel,
        below: Emulator | None,
        draw: LevelSampler,
        seed: int,
    ) -> Plan[tuple[LevelModel, Chains | None]]:
        is_extended = model.options.is_extended
        if group.choices and is_extended:
            found = yield from screening.rescreen(model, _seed(seed, t))
        elif not group.choices and (is_extended or model.nugget_role_is_open):
            found = yield from _screened_level(group, t, model, seed)
            if is_extended and below and t:
                found = yield from self._on_best_parents(group, found, below, seed)
            if structure.needs_exact_density(found.model):
                exact = found.model.extended(()).solved_exactly()
                found = yield from screening.screen(exact, _seed(seed, t))
        else:
            return (yield from super().choose_and_sample(group, t, model, below, draw, seed))
        while True:
            chains = yield from draw(found.model, found.guesses)
            if group.choices or not (fewer := screening.after_sampling(found, chains)):
                return found.model, chains
            found = fewer

    def allowance(self, level: FittedLevel) -> Allowance:
        return sized(level) if level.model.options.is_extended else NO_ALLOWANCE

    def _on_best_parents(
        self, group: OutputGroup, chain: ScreenedLevel, below: Emulator, seed: int
    ) -> Plan[ScreenedLevel]:
        plans = []
        for dependence in parents.proposals(chain, below):
            with suppress(DataError):  # as when a parent has too few runs for a variance
                model = group.model_on(below, dependence, self.coupling)
                plans.append(screening.screen(model, _seed(seed, len(below.levels))))
        return parents.best([chain, *(yield plans)], below) if plans else chain

    def _screened_groups(
        self, options: Options, seed: int, runs: Runs, form: ModelForm
    ) -> Plan[Groups]:
        groups = groups_of(runs, options, form)
        found = yield [self._at_modes(each, seed) for each in groups]
        return {each.runs.outputs: own for each, own in zip(groups, found, strict=True)}

    def _at_modes(self, group: OutputGroup, seed: int) -> Plan[list[ScreenedLevel]]:
        """A group's screened levels. One that waits for the fit below builds on its mode."""
        found: dict[int, ScreenedLevel] = {}

        def at_mode(model: LevelModel, t: int, _: Emulator | None) -> Plan[FittedLevel]:
            own = found[t] = yield from screening.screen(model, _seed(seed, t))
            return FittedLevel(own.model, checked(own.model, single_draw(*likeliest(own.guesses))))

        yield from group.emulator(at_mode, self.coupling)
        return [found[t] for t in range(len(found))]


def _errors_are_negligible(level: Level, below: Emulator, dependence: Dependence) -> bool:
    """Whether those of the fit below, at a level's runs, are slight beside what the level adds."""
    [mean], [variance] = below.for_level_above(level.x, dependence, smooth=False)
    basis, y = np.column_stack([np.ones(len(mean)), mean - mean.mean()]), level.y[:, 0]
    coefficients = np.linalg.lstsq(basis, y)[0]
    largest = abs(coefficients[1]) * np.sqrt(variance.max())
    return bool(largest < _NEGLIGIBLE * np.std(y - basis @ coefficients))


def _screened_level(
    group: OutputGroup, t: int, model: LevelModel, seed: int
) -> Plan[ScreenedLevel]:
    # A level that builds on the fit below was screened on a rougher one, and so is screened again.
    if group.screened and not len(model.coupling.correlated_at):
        earlier = group.screened[t]
        if np.array_equal(earlier.model.coupling.values, model.coupling.values):
            return earlier
    found = yield from screening.screen(model, _seed(seed, t))
    if model.options.is_extended and screening.is_better_alone(found, group.runs.levels[t - 1]):
        alone = level_model(model.level, model.inputs, model.options, Uncoupled.of(model.level))
        return (yield from screening.screen(alone, _seed(seed, t)))
    return found


def _seed(seed: int, t: int) -> np.random.SeedSequence:
    """Another stream than the sampler's. An output is screened as it would be alone."""
    return np.random.SeedSequence([seed, 1], spawn_key=(0, t))
