"""The one place that decides which work on a covariance the compiled loops do.

Each property of `Engine` is the loops if they take that work, and None if NumPy does. Beyond the
product kernel, NumPy always has the objective priors, paths, covariances between points, leaving
runs out, and the gradient and kriging of a level whose γ is sampled.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from bayes_arcokrig import compiled
from bayes_arcokrig._support import costs
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.description import Field
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import ONE, TableRows
from bayes_arcokrig.covariance.kernels import Kernel, Matern, PowerExponential

if TYPE_CHECKING:
    from bayes_arcokrig.compiled.loops import Loops

Choice: TypeAlias = "type[Loops] | None"


@dataclass(frozen=True)
class Engine:
    kernel: tables.KernelCode | None  # None if the loops do not have the kernel
    runs: int
    suits_kriging: bool  # the kriging loop can evaluate every field at new points

    @classmethod
    def of(cls, kernel: Kernel, fields: Sequence[Field], design: Design) -> "Engine":
        suits = all(_suits_kriging(each, design.inputs) for each in fields)
        return cls(kernel_code(kernel), design.pairs.n, suits)

    @property
    def for_product(self) -> Choice:
        """The product kernel at many pairs of points, and its derivatives in the coordinates."""
        return compiled.available() if self.kernel else None

    @property
    def for_density(self) -> Choice:
        """The whole log density. LAPACK factorises large matrices faster than the loops do."""
        return self.for_product if self.runs <= costs.MOST_IN_LANES else None

    @property
    def for_mean(self) -> Choice:
        return self.for_product if self.suits_kriging else None

    @property
    def for_variance(self) -> Choice:
        return self.for_density and self.for_mean


def kernel_code(kernel: Kernel) -> tables.KernelCode | None:
    """The kernel as the loops know it. A subclass with a formula of its own has no code."""
    formula = type(kernel).log_correlation
    if isinstance(kernel, PowerExponential) and formula is PowerExponential.log_correlation:
        family = tables.GAUSSIAN if kernel.alpha == 2 else tables.POWER
        return tables.KernelCode(family, kernel.alpha)
    if isinstance(kernel, Matern) and formula is Matern.log_correlation and kernel.nu in (1.5, 2.5):
        return tables.KernelCode(tables.MATERN32 if kernel.nu == 1.5 else tables.MATERN52)
    return None


def _suits_kriging(field: Field, below: int) -> bool:
    """The kriging loop takes a coordinate to be linear in the level below. It takes a loading to
    be a `Field.gram` that does not read that level, or to vanish away from the runs. An
    additive term must have a constant amplitude, and not read that level."""
    if field.role in (tables.ADDEND, tables.AMPLITUDE):
        return below not in field.sources if field.role == tables.ADDEND else not field.sources
    if field.role == tables.LOADING:
        is_gram = field.x is ONE and field.first is None and below not in field.sources
        return is_gram or field.groups is not None
    is_linear = isinstance(field.x, TableRows) and field.first is None
    return field.role > tables.LABEL or below not in field.sources or is_linear
