"""The seam for model selection: all that a fit may ask to have decided for it."""

from collections.abc import Callable, Sequence

from bayes_arcokrig.coupling.dependence import Dependence
from bayes_arcokrig.coupling.emulated import Emulated
from bayes_arcokrig.fitting.columns import aligned_at_ends
from bayes_arcokrig.fitting.groups import OutputGroup
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.options import Options
from bayes_arcokrig.predictive.allowance import NO_ALLOWANCE, Allowance
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import ModelForm
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.output_map import Alignment
from bayes_arcokrig.sampling.guess import Guess
from bayes_arcokrig.sampling.jobs import Plan
from bayes_arcokrig.sampling.run import Chains

# Gives one level's draws, from its model and any guesses about its candidates' modes.
LevelSampler = Callable[[LevelModel, Sequence[Guess]], Plan[Chains | None]]


class Selector:
    """A selector that decides nothing, which leaves the paper's model. `default/` overrides it."""

    def unwrapped(self, runs: Runs, options: Options) -> Runs:
        """The runs with any wrapped angles made continuous."""
        return runs

    def alignment(self, runs: Runs, options: Options) -> Alignment | None:
        """How each run's axis is stretched, if the outputs are a curve that needs that."""
        return aligned_at_ends(runs, options)

    def first_form(self, runs: Runs, options: Options) -> ModelForm:
        """The form in which the runs are checked, before any fitting."""
        return ModelForm.named(runs, options.transform, options.limits, options.log_inputs)

    def best_form(
        self,
        runs: Runs,
        options: Options,
        form: ModelForm,
        groups: Sequence[OutputGroup],
        seed: int,
    ) -> Plan[tuple[ModelForm, Sequence[OutputGroup]]]:
        """The form to fit in, and its groups of outputs. It is given those of the `first_form`."""
        yield []  # a plan with no jobs
        return form, groups

    def coupling(self, group: OutputGroup, below: Emulator, dependence: Dependence) -> str:
        """Name the coupling of the next level, whose runs have no exact partners."""
        return Emulated.name

    def reads_fit_below(self, group: OutputGroup) -> bool:
        """Whether `choose_and_sample` needs the fit below each level."""
        return False

    def choose_and_sample(
        self,
        group: OutputGroup,
        t: int,
        model: LevelModel,
        below: Emulator | None,
        draw: LevelSampler,
        seed: int,
    ) -> Plan[tuple[LevelModel, Chains | None]]:
        """The model with any candidates that it gains, and its draws."""
        return model, (yield from draw(model, []))

    def allowance(self, level: FittedLevel) -> Allowance:
        """The extra variance for what the level's design cannot show. The first prediction asks for
        it."""
        return NO_ALLOWANCE
