"""All that was chosen for a fit. A saved fit holds it, and a fit of fewer runs starts from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bayes_arcokrig._types import Index
from bayes_arcokrig.coupling import choice
from bayes_arcokrig.posterior.exact.solver import EXACT
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.solver import Method
from bayes_arcokrig.predictive.allowance import Allowance
from bayes_arcokrig.predictive.stage import Stage
from bayes_arcokrig.runs.form import Form


@dataclass(frozen=True)
class Choices:
    """Those of one level."""

    coupling: str = choice.NOT_NOISY
    method: Method = EXACT
    extensions: tuple[Extension, ...] = ()
    believed: bool = False  # its stated noise is all the noise
    allowance: Allowance | None = None  # with None, it is sized anew

    @classmethod
    def of(cls, stage: Stage) -> "Choices":
        own = stage.model
        return cls(own.coupling.name, own.method, own.extensions, own.believed, stage.allowance)


@dataclass(frozen=True)
class Shape:
    form: Form
    choices: Sequence[Sequence[Choices]]  # by group of outputs and level

    def without_allowances(self) -> "Shape":
        return self._with(lambda own: replace(own, allowance=None))

    def of_outputs(self, outputs: Index) -> "Shape":
        return self._with(lambda v: replace(v, allowance=v.allowance and v.allowance.only(outputs)))

    def for_other_runs(self) -> "Shape":
        """They have no spare ones."""

        def loosened(own: Choices) -> Choices:
            method, coupling = own.method.for_other_runs(), choice.for_other_runs(own.coupling)
            return replace(own, method=method, coupling=coupling)

        return replace(self._with(loosened), form=replace(self.form, spare={}))

    def _with(self, change: Callable[[Choices], Choices]) -> "Shape":
        return replace(self, choices=[[*map(change, group)] for group in self.choices])
