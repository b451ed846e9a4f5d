"""The richer covariances that the default model weighs beside the plain ones."""

from collections.abc import Callable
from dataclasses import dataclass

from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import as_kernel
from bayes_arcokrig.covariance.likeness import LIKENESS, Likeness
from bayes_arcokrig.covariance.link import LINK, Link
from bayes_arcokrig.covariance.mapped import Map, Mapped
from bayes_arcokrig.covariance.nugget import Nugget
from bayes_arcokrig.covariance.polynomial import POLYNOMIAL, PolynomialTerms
from bayes_arcokrig.covariance.stationary import Stationary
from bayes_arcokrig.covariance.varying_noise import VaryingNugget
from bayes_arcokrig.covariance.varying_scale import VARYING_SCALE, VaryingScale
from bayes_arcokrig.covariance.warp import WARP, Warp

STATIONARY = "stationary"  # the kind of one that adds only a nugget that varies
_TERMS = {POLYNOMIAL: PolynomialTerms, VARYING_SCALE: VaryingScale}


@dataclass(frozen=True)
class Extension:
    """All that it takes to build one again. Saved fits hold these fields."""

    kind: str  # that of one part, or those of several joined by "+", with the maps first
    kernel: str
    nugget: bool
    inputs: tuple[int, ...] = ()  # those that are warped or have positions, among the level's
    ends: tuple[tuple[int, ...], ...] = ()  # for each that has positions, the codes at 0 and 1
    noise_inputs: tuple[int, ...] = ()  # those along which the nugget varies

    @property
    def parts(self) -> list[str]:
        return self.kind.split("+")

    def maps(self, design: Design) -> list[Map]:
        builders: dict[str, Callable[[], Map]] = {
            WARP: lambda: Warp(self.inputs),
            LINK: lambda: Link(design.inputs),
            LIKENESS: lambda: Likeness(design.runs.labels, self.inputs, self.ends),
        }
        return [builders[part]() for part in self.parts if part in builders]

    def build(self, design: Design, noisy: bool) -> Covariance:
        kernel, maps = as_kernel(self.kernel), self.maps(design)
        smooth: Covariance = Mapped(design, kernel, maps) if maps else Stationary(design, kernel)
        for part in self.parts:
            smooth = _TERMS[part](smooth) if part in _TERMS else smooth
        if self.noise_inputs:
            return VaryingNugget(smooth, self.noise_inputs, noisy=noisy)
        return Nugget(smooth, noisy=noisy) if self.nugget else smooth


def on_offer(design: Design, more_ranges: bool = True) -> list[tuple[str, str]]:
    """The kinds and kernels that a level may try. Those that read the level below need it known
    at the runs, and need one output, since outputs that share their ranges share one matrix.

    Some add a range, which a prior of the user's has no place for. None is a pair of parts: where
    two win alone, both together were no more accurate on the benchmarks, and a quarter slower.
    """
    offers = [(POLYNOMIAL, "gaussian"), (WARP, "gaussian"), (WARP, "matern52")]
    if design.runs.below.any():
        offers += [(VARYING_SCALE, "gaussian"), *[(LINK, "gaussian")] * more_ranges]
    if design.runs.labels and more_ranges:
        offers += [(LIKENESS, "gaussian"), (LIKENESS, "matern52")]
    return offers
