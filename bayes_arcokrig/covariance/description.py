"""What a covariance is made of. Over σ², that of two points is

    Πₖ r(|uₖ − uₖ′|) · (1 + s s′) + Σ b b′ r(|t − t′|) + Σ l l′ G + δ · Σ v,

with a kernel r on coordinates u, at most one scale s, additive terms that each have an amplitude b
and one coordinate t, loadings l on matrices G that do not depend on θ, and variances v that no two
points share. Each of u, s, b, t, l and v is a `Field`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import LINEAR, LOADING
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import NOTHING, ONE, Features
from bayes_arcokrig.covariance.parameters import Parameter, Theta

Column = tuple[str, int]  # of θ: the name of a block, and a position in it


@dataclass(frozen=True, eq=False)
class Field:
    """A function of θ and of one point:

        exp(power · θ[column]) · shape(x, a),   a = Σⱼ θ[first + j] · termsⱼ.

    `compiled.tables` lists the roles and the shapes.
    """

    role: int
    column: Column
    x: Features = ONE
    power: float = 1.0
    shape: int = LINEAR
    terms: Features = NOTHING
    first: Column | None = None
    # A variance may have a further factor (1 + c) / (x + c), with log c in this column.
    sparing: Column | None = None
    # At new points, a variance's a is cut off this far above its largest value at the runs.
    headroom: float = inf
    # A loading has one of these three, for its G.
    basis: Features | None = None  # the inner product of these features
    groups: Features | None = None  # one for points with the same number here, unless it is −1
    matrix: Array | None = None  # packed, (1, M), and known at the runs alone

    @classmethod
    def gram(cls, column: Column, basis: Features) -> "Field":
        """τ Σⱼ φⱼ(x) φⱼ(x′): basis functions with random coefficients, and log τ in `column`."""
        return cls(LOADING, column, power=0.5, basis=basis)

    @property
    def sources(self) -> frozenset[int]:
        """The rows of `Points.table` that it reads."""
        return self.x.sources | self.terms.sources | (self.basis or NOTHING).sources


class Part(ABC):
    """Some blocks of θ, and the fields that they add to a covariance. It computes nothing.

    The `design` may be a subset of the runs, so what must hold for all is set by the constructor.
    """

    name = ""  # what it adds to the candidate's name

    @abstractmethod
    def parameters(self, design: Design) -> list[Parameter]:
        """Its blocks of θ, in order, with their priors."""

    @abstractmethod
    def fields(self, design: Design) -> list[Field]:
        """A coordinate replaces any of an earlier part that has the same `column`."""

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        """Its blocks as `Fit.draws` shows them: (B,), or (B, inputs) for a value by input."""
        return {
            name: column
            for block in self.parameters(design)
            for name, column in zip(block.names, theta[block.name].T, strict=True)
        }


class ExtensionPart(Part):
    """A part that the default model may weigh. Saved fits hold its name and its two choices."""

    kernels: tuple[str, ...] = ("gaussian",)  # those that it is tried with
    keeps_ranges = True  # whether the inputs' own coordinates stay in the kernel

    def __init__(
        self, design: Design, inputs: Sequence[int] = (), ends: Sequence[Sequence[int]] = ()
    ) -> None:
        """It may apply to some `inputs` alone, and pin two labels of each, its `ends`."""
        self.inputs, self.ends = inputs, ends

    @classmethod
    def suits(cls, design: Design, more_ranges: bool) -> bool:
        """Whether a level can have it. Only a normalised prior has room for `more_ranges`."""
        return True
