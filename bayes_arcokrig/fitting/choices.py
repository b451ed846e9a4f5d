"""All that was chosen for a fit. A saved fit holds it, and a fit of fewer runs starts from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bayes_arcokrig._types import Index
from bayes_arcokrig.coupling import choice
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.solver import EXACT, SolverKind
from bayes_arcokrig.predictive.allowance import Allowance
from bayes_arcokrig.predictive.stage import Stage
from bayes_arcokrig.runs.form import Form


@dataclass(frozen=True)
class LevelChoices:
    """Those of one level."""

    coupling: str = choice.NOT_NOISY
    solver_kind: SolverKind = EXACT
    extensions: tuple[Extension, ...] = ()
    believed: bool = False  # its stated noise is all the noise
    allowance: Allowance | None = None  # with None, it is sized anew

    @classmethod
    def of(cls, stage: Stage) -> "LevelChoices":
        own = stage.model
        return cls(
            own.coupling.name, own.solver_kind, own.extensions, own.believed, stage.allowance
        )


@dataclass(frozen=True)
class Choices:
    form: Form
    levels: Sequence[Sequence[LevelChoices]]  # by group of outputs and level

    def without_allowances(self) -> "Choices":
        return self._with(lambda own: replace(own, allowance=None))

    def of_outputs(self, outputs: Index) -> "Choices":
        return self._with(lambda v: replace(v, allowance=v.allowance and v.allowance.only(outputs)))

    def for_other_runs(self) -> "Choices":
        """They have no spare ones."""

        def loosened(own: LevelChoices) -> LevelChoices:
            solver_kind, coupling = (
                own.solver_kind.for_other_runs(),
                choice.for_other_runs(own.coupling),
            )
            return replace(own, solver_kind=solver_kind, coupling=coupling)

        return replace(self._with(loosened), form=replace(self.form, spare={}))

    def _with(self, change: Callable[[LevelChoices], LevelChoices]) -> "Choices":
        return replace(self, levels=[[*map(change, group)] for group in self.levels])
