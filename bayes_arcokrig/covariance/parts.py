"""The paper's ranges, and the parts that the default model may add to them.

To add a term, write one class here and list it in `EXTENSIONS`.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import LABEL, NUMBER, SCALE, WARPED
from bayes_arcokrig.covariance.base import RANGES, Covariance
from bayes_arcokrig.covariance.description import ExtensionPart, Field, Part
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.features import Features, has_label, inputs, stack
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.likeness import Likeness
from bayes_arcokrig.covariance.parameters import Parameter, Ranges, StudentT, Theta
from bayes_arcokrig.covariance.structure import Additive, Projection, Ridge

POLYNOMIAL, WARP, VARYING_SCALE, LINK = "polynomial", "warp", "varying_scale", "link"
# The prior scale of a polynomial's log τ. A code may be a polynomial to within rounding, or not at
# all, so it is wide.
_POLYNOMIAL_SCALE = 6.0
# The prior scale of a warp's a, and its bound. The range at one end of the input is then about 2
# and 150 times that at the other.
_WARP_SCALE, _WARP_BOUND = 0.8, 5.0
# The prior of a varying scale's log τ: most likely it adds a third of δ's variance, give or take
# a factor of twelve.
_VARYING_CENTRE, _VARYING_SCALE = -1.0, 2.5


class InputRanges(Part):
    """The paper's coordinates: zᵢ / φᵢ for each input, with ξᵢ = −log φᵢ in θ."""

    def parameters(self, design: Design) -> list[Parameter]:
        return [Ranges(RANGES, design.inputs, runs=design.pairs.n, extent=design.geometry.extent)]

    def fields(self, design: Design) -> list[Field]:
        roles = [LABEL if i in design.runs.labels else NUMBER for i in range(design.inputs)]
        return [Field(role, (RANGES, i), inputs(i)) for i, role in enumerate(roles)]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        return {"phi": design.geometry.to_phi(theta[RANGES])}


def stationary(design: Design, kernel: Kernel, *parts: Part) -> Covariance:
    """The paper's covariance Πᵢ r(|Δzᵢ| / φᵢ), with any further parts."""
    return Covariance(design, kernel, InputRanges(), *parts)


class PolynomialTerms(ExtensionPart):
    """K + τ₁L + τ₂Q, where L and Q are the Gram matrices of the linear and the quadratic terms."""

    name = POLYNOMIAL

    def parameters(self, design: Design) -> list[Parameter]:
        return [StudentT(POLYNOMIAL, 2, scale=_POLYNOMIAL_SCALE)]

    def fields(self, design: Design) -> list[Field]:
        bases = _polynomial_bases(design.inputs, tuple(design.runs.labels.items()))
        return [Field.gram((POLYNOMIAL, k), basis) for k, basis in enumerate(bases)]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        return dict(zip(["linear", "quadratic"], np.exp(theta[POLYNOMIAL]).T, strict=True))


@cache  # so that all candidates share their values
def _polynomial_bases(width: int, labels: tuple[tuple[int, int], ...]) -> list[Features]:
    """Over the box, each set of terms has mean zero and variances that add up to one. An input of
    labels has a contrast for each label, alone and times each number, and counts as one input."""
    d = len(numeric := [i for i in range(width) if i not in dict(labels)])
    numbers = np.sqrt(12) * inputs(*numeric)
    contrasts = [(has_label(i, range(k)) - 1 / k) / np.sqrt(1 - 1 / k) for i, k in labels]
    effects = stack(numbers, *contrasts)
    left, right = np.triu_indices(d, 1, d + sum(k for _, k in labels))
    size = np.sqrt(max(d * (d + 1) // 2 + d * len(labels), 1))
    squares = (numbers * numbers - 1) / (np.sqrt(0.8) * size)
    return [effects / np.sqrt(width), stack(squares, (numbers / size)[left] * effects[right])]


class Warp(ExtensionPart):
    """(exp(aᵢzᵢ) − 1) / aᵢ in place of zᵢ, for a response that changes faster at one end."""

    name, kernels = WARP, ("gaussian", "matern52")

    def parameters(self, design: Design) -> list[Parameter]:
        count, bound = len(self.inputs), _WARP_BOUND / _WARP_SCALE
        chance = count * np.log(0.5)  # each input is as likely to be warped as not
        return [StudentT(WARP, count, scale=_WARP_SCALE, bound=bound, log_chance=chance)]

    def fields(self, design: Design) -> list[Field]:
        return [
            Field(NUMBER, (RANGES, i), inputs(i), shape=WARPED, terms=inputs(i), first=(WARP, k))
            for k, i in enumerate(self.inputs)
        ]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        warp = np.zeros((len(theta), design.geometry.width))
        warp[:, design.geometry.columns[list(self.inputs)]] = theta[WARP]
        return {WARP: warp}


class VaryingScale(ExtensionPart):
    """K ⊙ (1 + τ w̃ w̃ᵀ), where w̃ is the level below, standardised over the runs. The scale γ(x)
    is then itself a process."""

    name = VARYING_SCALE

    def __init__(self, design: Design, *choices: Sequence[object]) -> None:
        below = design.runs.below
        self._standard = (inputs(design.inputs) - below.mean()) / below.std()

    @classmethod
    def suits(cls, design: Design, more_ranges: bool) -> bool:
        return bool(design.runs.below.any())

    def parameters(self, design: Design) -> list[Parameter]:
        return [StudentT(VARYING_SCALE, 1, _VARYING_CENTRE, _VARYING_SCALE)]

    def fields(self, design: Design) -> list[Field]:
        return [Field(SCALE, (VARYING_SCALE, 0), self._standard, power=0.5)]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        return {VARYING_SCALE: np.exp(theta[VARYING_SCALE][:, 0])}


class Link(ExtensionPart):
    """A nonlinear link: the level below is one more coordinate, w / φ_w. The level's prior covers
    all d + 1 ranges."""

    name = LINK

    @classmethod
    def suits(cls, design: Design, more_ranges: bool) -> bool:
        return more_ranges and bool(design.runs.below.any())

    def parameters(self, design: Design) -> list[Parameter]:
        return [Ranges.added(LINK, 1)]

    def fields(self, design: Design) -> list[Field]:
        return [Field(NUMBER, (LINK, 0), inputs(design.inputs))]

    def variables(self, theta: Theta, design: Design) -> dict[str, Array]:
        return {LINK: np.exp(theta[LINK][:, 0])}


# The default model tries each of these that suits a level, and a saved fit holds it by its name.
EXTENSIONS: dict[str, type[ExtensionPart]] = {
    each.name: each
    for each in (PolynomialTerms, Warp, VaryingScale, Link, Likeness, Additive, Projection, Ridge)
}
