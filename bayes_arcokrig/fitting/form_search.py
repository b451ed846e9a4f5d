"""The search for a problem's form, by fits at the modes: its groups of outputs, then its scales."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig.default.best_form import Groups, best_form, fewer, first_form
from bayes_arcokrig.default.grouping import FEW_OUTPUTS, grouped, is_one_curve
from bayes_arcokrig.default.marks import Screened
from bayes_arcokrig.default.screening import screen
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.groups import Group, Place
from bayes_arcokrig.fitting.single_draw import checked, single_draw
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import LevelOptions, Options
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import Form
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.sampling.guess import likeliest
from bayes_arcokrig.sampling.jobs import Plan


@dataclass(frozen=True)
class FormSearch:
    runs: Runs
    options: Options
    levels: Sequence[LevelOptions]
    groups_in: Callable[[Runs, Form], Sequence[Group]]  # the models of some runs in a form
    seed: int

    def best(self, named: Form, *, can_share: bool) -> Plan[tuple[Form, Groups]]:
        """It differs from the `named` form where the options leave a choice. Groups that were
        screened in that form on the way come with it."""
        form = first_form(self.runs, self.options, self.levels, named)
        if can_share and self.options.share_ranges == "auto" and not is_one_curve(self.runs):
            form = replace(form, groups=(yield from self._groups(form)))
        if not self.options.is_extended:
            return form, {}
        return (yield from best_form(self.runs, self.options, self.levels, form, self._screened))

    def _groups(self, form: Form) -> Plan[tuple[tuple[str, ...], ...]]:
        outputs = self.runs.outputs
        if len(outputs) <= FEW_OUTPUTS:
            return tuple((name,) for name in outputs)
        try:
            [group] = self.groups_in(fewer(self.runs, form), form)
        except DataError:  # the fewer runs do not identify some term
            return (outputs,)
        members = yield from grouped([model for model in group.models if model])
        return tuple(tuple(outputs[j] for j in each) for each in members)

    def _screened(self, runs: Runs, form: Form) -> Plan[Groups]:
        groups = self.groups_in(runs, form)
        found = yield [self._at_modes(each) for each in groups]
        return {each.runs.outputs: own for each, own in zip(groups, found, strict=True)}

    def _at_modes(self, group: Group) -> Plan[list[Screened]]:
        """A group's screened levels. One that waits for the fit below builds on its mode."""
        found: dict[int, Screened] = {}

        def level(model: LevelModel, place: Place) -> Plan[FittedLevel]:
            own = found[place[1]] = yield from screen(model, screening_seed(self.seed, place))
            mode = checked(own.model, single_draw(*likeliest(own.guesses)))
            return FittedLevel(own.model, mode, given_allowance=NO_ALLOWANCE)

        yield from group.emulator(0, level)
        return [found[t] for t in range(len(found))]


def screening_seed(seed: int, place: Place) -> np.random.SeedSequence:
    """Another stream than the sampler's. An output is screened as it would be alone."""
    return np.random.SeedSequence([seed, 1], spawn_key=(0, place[1]))
