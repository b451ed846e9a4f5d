"""All that was chosen for a fit. A saved fit holds it, and a fit of fewer runs starts from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bayes_arcokrig.coupling.base import Observed
from bayes_arcokrig.coupling.dependence import CHAIN, Dependence
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.level_model import NuggetRole
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.predictive.allowance import Allowance
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import ModelForm


@dataclass(frozen=True)
class LevelChoices:
    """What was chosen for one level of one group of outputs."""

    coupling: str = Observed.name  # or `Emulated`, whichever the runs allow
    solver_kind: SolverKind = EXACT
    extensions: tuple[Extension, ...] = ()
    nugget_role: NuggetRole = "excess_noise"  # it counts only where the options leave it open
    allowance: Allowance | None = None  # with None, it is sized anew
    dependence: Dependence = CHAIN

    @classmethod
    def of(cls, level: FittedLevel, allowance: Allowance | None) -> "LevelChoices":
        own = level.model
        of_model = own.solver_kind, own.extensions, own.nugget_role
        return cls(own.coupling.name, *of_model, allowance, own.coupling.dependence)


@dataclass(frozen=True)
class Choices:
    form: ModelForm
    levels: Sequence[Sequence[LevelChoices]]  # by group of outputs and level

    def without_allowances(self) -> "Choices":
        return self._with(lambda own: replace(own, allowance=None))

    def for_other_runs(self) -> "Choices":
        """What stays of them when runs are left out. No run is then set aside as spare."""
        other = self._with(lambda own: replace(own, solver_kind=own.solver_kind.for_other_runs()))
        return replace(other, form=replace(self.form, spare={}))

    def _with(self, change: Callable[[LevelChoices], LevelChoices]) -> "Choices":
        return replace(self, levels=[[*map(change, group)] for group in self.levels])
