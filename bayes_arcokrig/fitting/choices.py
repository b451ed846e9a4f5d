"""All that was chosen for a fit. A saved fit holds it, and a fit of fewer runs starts from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bayes_arcokrig.coupling import choice
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.predictive.allowance import Allowance
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.runs.form import Form


@dataclass(frozen=True)
class LevelChoices:
    """What was chosen for one level of one group of outputs."""

    coupling: str = choice.NOT_NOISY
    solver_kind: SolverKind = EXACT
    extensions: tuple[Extension, ...] = ()
    believed: bool = False  # its stated noise is all the noise
    allowance: Allowance | None = None  # with None, it is sized anew

    @classmethod
    def of(cls, level: FittedLevel, allowance: Allowance | None) -> "LevelChoices":
        own = level.model
        return cls(own.coupling.name, own.solver_kind, own.extensions, own.believed, allowance)


@dataclass(frozen=True)
class Choices:
    form: Form
    levels: Sequence[Sequence[LevelChoices]]  # by group of outputs and level

    def without_allowances(self) -> "Choices":
        return self._with(lambda own: replace(own, allowance=None))

    def for_other_runs(self) -> "Choices":
        """What stays of them when runs are left out. No run is then set aside as spare."""

        def loosened(own: LevelChoices) -> LevelChoices:
            coupling = choice.for_other_runs(own.coupling)
            return replace(own, solver_kind=own.solver_kind.for_other_runs(), coupling=coupling)

        return replace(self._with(loosened), form=replace(self.form, spare={}))

    def _with(self, change: Callable[[LevelChoices], LevelChoices]) -> "Choices":
        return replace(self, levels=[[*map(change, group)] for group in self.levels])
