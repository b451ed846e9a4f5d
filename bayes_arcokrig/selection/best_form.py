"""The form that the runs favour: the scales of outputs and inputs, and any runs to set aside."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.options import LevelOptions, Options
from bayes_arcokrig.runs.form import Form, leaves_logs_open, transforms_of
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.scale import Scale
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.selection import input_scales, output_scales
from bayes_arcokrig.selection.crowds import with_crowds_tamed
from bayes_arcokrig.selection.marks import Marks
from bayes_arcokrig.selection.screening import Screened

_MANY_RUNS = 300  # a level with more is judged on some of them
_ENOUGH_RUNS = 200  # so many show its scales well enough
# Up to so many outputs are each judged at ranges of their own. At shared ones, an output that is on
# the wrong scale would spoil the ranges for the others.
_FEW_OUTPUTS = 8

Levels = dict[tuple[int, int], Screened]  # by group of outputs and level; those that have a model
Screen = Callable[[Runs, Form], Plan[Levels]]


def best_form(
    runs: Runs, options: Options, levels: Iterable[LevelOptions], named: Form, screen: Screen
) -> Plan[tuple[Form, Levels]]:
    """It differs from the `named` form where the options leave a choice. The levels come with it
    if they were screened on the way."""
    form, levels = named, list(levels)
    # A prior of the user's is for ranges in the user's units, and so is a fixed scale other than 1.
    logs_are_open = leaves_logs_open(options.log_inputs) and all(
        v.prior.is_normalised for v in levels
    )
    scales_are_open = all(level.gamma in (None, 0, 1) for level in levels)
    if logs_are_open:
        form = replace(form, logged=input_scales.spaced_by_logs(runs))
    form = with_crowds_tamed(runs, levels, form)

    names = transforms_of(runs, options.transform)
    undecided = [y for y, name in zip(runs.outputs, names, strict=True) if name == "auto"]
    noisy = any(level.noisy for level in levels)
    offer = output_scales.on_offer(runs, named.scales, undecided if scales_are_open else [], noisy)
    trials = _Trials(_fewer(runs, form), screen)
    form = yield from _with_best_scales(trials, form, offer)
    if logs_are_open and input_scales.over_decades(runs):
        logged = yield from input_scales.best_logs(runs, form.logged, partial(trials.weigh, form))
        if logged != form.logged:
            form = replace(form, logged=logged, scales=named.scales)
            form = yield from _with_best_scales(trials, form, offer)
    return form, trials.at_hand(form) if trials.runs is runs else {}


class _Trials:
    """Screens some runs in one form after another, and never twice in the same."""

    def __init__(self, runs: Runs, screen: Screen) -> None:
        self.runs, self._screen = runs, screen
        self._found: dict[object, Levels] = {}

    def at_hand(self, form: Form) -> Levels:
        return self._found.get(_key(form, self.runs.outputs), {})

    def marks(
        self, form: Form, outputs: tuple[str, ...], scales: Mapping[str, Scale]
    ) -> Plan[Marks]:
        """Of some outputs, in a form with some `scales` changed."""
        form, runs = replace(form, scales={**form.scales, **scales}), self.runs
        if outputs != runs.outputs:
            runs = runs.only([*map(runs.outputs.index, outputs)])
        if (key := _key(form, outputs)) not in self._found:
            try:
                self._found[key] = yield from self._screen(runs, form)
            except DataError:  # in that form the runs do not identify some term
                return Marks(*np.repeat([[-np.inf], [np.inf], [np.inf]], len(outputs), axis=1))
        groups: dict[int, list[Screened]] = {}
        for (g, _), level in self._found[key].items():
            groups.setdefault(g, []).append(level)
        own = np.split(np.array([form.scales[name] for name in outputs]), len(groups))
        found = [Marks.of(v, list(s)) for v, s in zip(groups.values(), own, strict=True)]
        return Marks(*np.hstack(found))

    def weigh(self, form: Form, logged: tuple[int, ...]) -> Plan[tuple[float, list[Screened]]]:
        form = replace(form, logged=logged)
        marks = yield from self.marks(form, self.runs.outputs, {})
        levels = [level for (g, _), level in self.at_hand(form).items() if g < _FEW_OUTPUTS]
        return float(marks.log_evidence.mean()), levels


def _key(form: Form, outputs: tuple[str, ...]) -> object:
    return form.logged, tuple((name, form.scales[name]) for name in outputs)


def _with_best_scales(trials: _Trials, form: Form, offer: output_scales.Offer) -> Plan[Form]:
    outputs = trials.runs.outputs
    sets = [outputs] if len(outputs) > _FEW_OUTPUTS else [(name,) for name in outputs]
    sets = [each for each in sets if any(own.keys() & set(each) for own in offer.values())]
    plans = [output_scales.best_scales(v, offer, partial(trials.marks, form, v)) for v in sets]
    for chosen in (yield plans):
        form = replace(form, scales={**form.scales, **chosen})
    return form


def _fewer(runs: Runs, form: Form) -> Runs:
    """The runs themselves if they are few. Otherwise some of them, with their partners."""
    kept = form.of_levels(runs)
    if all(len(level.x) <= _MANY_RUNS for level in kept.levels):
        return runs
    levels, above = [], kept.levels[-1].x[:0]
    for level in reversed(kept.levels):
        if len(level.x) > _MANY_RUNS:
            others = np.random.default_rng(0).permutation(len(level.x))[_ENOUGH_RUNS:]
            needed = np.r_[level.find(above, runs.inputs.active), level.rows_of(level.leading)]
            level = level.without(np.setdiff1d(others, needed))
        levels.append(replace(level, spare=None))
        above = level.x
    return replace(runs, levels=tuple(reversed(levels)))
