"""The search for the scales of outputs and inputs, by fits at the modes."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_arcokrig.default import input_scales, output_scales
from bayes_arcokrig.default.crowds import subsample
from bayes_arcokrig.default.grouping import FEW_OUTPUTS, is_one_curve
from bayes_arcokrig.default.judge import ModelScores
from bayes_arcokrig.default.scoring import of_levels
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.groups import ScreenedLevel
from bayes_arcokrig.posterior.options import Options, resolve
from bayes_arcokrig.runs.form import ModelForm, leaves_logs_open, transforms_of
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.jobs import Plan

# For each group of outputs, its screened levels, lowest first.
Groups = dict[tuple[str, ...], list[ScreenedLevel]]
Screen = Callable[[Runs, ModelForm], Plan[Groups]]


def first_logs(runs: Runs, options: Options, form: ModelForm) -> ModelForm:
    """The form with the logarithms of inputs that the design alone suggests."""
    is_open = _logs_are_open(runs, options)
    return replace(form, logged=input_scales.spaced_by_logs(runs)) if is_open else form


def _logs_are_open(runs: Runs, options: Options) -> bool:
    """A prior of the user's is for ranges in the user's units."""
    levels = resolve(options, runs)
    return leaves_logs_open(options.log_inputs) and all(v.prior.is_normalised for v in levels)


def best_scales(
    runs: Runs, options: Options, first: ModelForm, screen: Screen
) -> Plan[tuple[ModelForm, Groups]]:
    """The form with the scales that the judge picks, and any groups that were screened in it."""
    levels = resolve(options, runs)
    # A fixed γ other than 1 is for outputs in the user's units.
    form, scales_are_open = first, all(level.gamma in (None, 0, 1) for level in levels)
    names = dict(zip(runs.outputs, transforms_of(runs, options.transform), strict=True))
    sets, together = _sets(runs, form)
    undecided = {y for y, name in names.items() if name == "auto" and scales_are_open}
    undecided -= runs.angles.keys()
    together = [tuple(y for y in each if y in undecided) for each in together]
    noisy = any(level.noisy for level in levels)
    offer = output_scales.on_offer(form.of_inputs(runs), first.scales, together, noisy)
    trials = _ScreeningCache(subsample(runs, form), screen)

    def with_best_scales(form: ModelForm) -> Plan[ModelForm]:
        plans = [
            output_scales.best_scales(
                runs, each, together, offer, partial(trials.scores, form, each), noisy
            )
            for each in sets
        ]
        for chosen in (yield plans):
            form = replace(form, scales={**form.scales, **chosen})
        return form

    def weigh(
        form: ModelForm, logged: tuple[int, ...]
    ) -> Plan[tuple[ModelScores, list[ScreenedLevel]]]:
        form = replace(form, logged=logged)
        scores = yield [trials.scores(form, each, {}) for each in sets]
        groups = list(trials.at_hand(form).values())[:FEW_OUTPUTS]
        return ModelScores(*np.hstack(scores)), [level for group in groups for level in group]

    form = yield from with_best_scales(form)
    if input_scales.over_decades(runs) and _logs_are_open(runs, options):
        logged = yield from input_scales.best_logs(runs, form.logged, partial(weigh, form))
        if logged != form.logged:
            form = yield from with_best_scales(replace(form, logged=logged, scales=first.scales))
    return form, trials.at_hand(form) if trials.runs is runs else {}


def _sets(runs: Runs, form: ModelForm) -> tuple[list[tuple[str, ...]], list[tuple[str, ...]]]:
    """The outputs that are screened at once, and those that get one kind of scale.

    A few are screened apart even if they are to share their ranges, which one on the wrong scale
    would spoil for the others.
    """
    if is_one_curve(runs):
        return [*runs.curve_and_landmarks], [*runs.curve_and_landmarks]
    each: list[tuple[str, ...]] = [(name,) for name in runs.outputs]
    groups = each if len(each) <= FEW_OUTPUTS else list(form.groups or [runs.outputs])
    return groups, groups if runs.is_curve else each


class _ScreeningCache:
    """Screens some runs in one form after another, and never twice in the same."""

    def __init__(self, runs: Runs, screen: Screen) -> None:
        self.runs, self._screen = runs, screen
        self._found: dict[tuple[tuple[str, ...], object], Groups] = {}

    def at_hand(self, form: ModelForm) -> Groups:
        return {
            group: levels
            for (outputs, key), groups in self._found.items()
            if key == _key(form, outputs)
            for group, levels in groups.items()
        }

    def scores(
        self, form: ModelForm, outputs: tuple[str, ...], scales: Mapping[str, Scale]
    ) -> Plan[ModelScores]:
        """The scores of some outputs, in a form with some `scales` changed."""
        form, runs = replace(form, scales={**form.scales, **scales}), self.runs
        if outputs != runs.outputs:
            runs = runs.only([*map(runs.outputs.index, outputs)])
        if (key := (outputs, _key(form, outputs))) not in self._found:
            try:
                self._found[key] = yield from self._screen(runs, form)
            except DataError:  # in that form the runs do not identify some term
                return ModelScores(
                    *np.outer([-np.inf, np.inf, np.inf, np.inf], np.ones(len(outputs)))
                )
        return ModelScores(*np.hstack([*map(of_levels, self._found[key].values())]))


def _key(form: ModelForm, outputs: tuple[str, ...]) -> object:
    return form.logged, tuple(form.scales[name] for name in outputs)
