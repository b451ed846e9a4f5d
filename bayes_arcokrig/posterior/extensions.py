"""The richer covariances that the default model weighs beside the plain ones."""

from dataclasses import dataclass

from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.description import Part
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import as_kernel
from bayes_arcokrig.covariance.nugget import Nugget
from bayes_arcokrig.covariance.parts import EXTENSIONS, InputRanges
from bayes_arcokrig.covariance.varying_noise import VaryingNugget

STATIONARY = "stationary"  # the kind of one that adds only a nugget that varies


@dataclass(frozen=True)
class Extension:
    """All that it takes to build one again. Saved fits hold these fields."""

    kind: str  # that of one part, or those of several joined by "+"
    kernel: str
    nugget: bool
    inputs: tuple[int, ...] = ()  # those that are warped or have positions, among the level's
    ends: tuple[tuple[int, ...], ...] = ()  # for each that has positions, the codes at 0 and 1
    noise_inputs: tuple[int, ...] = ()  # those along which the nugget varies

    @property
    def parts(self) -> list[str]:
        return self.kind.split("+")

    def build(self, design: Design, noisy: bool) -> Covariance:
        kinds = [EXTENSIONS[each] for each in self.parts if each != STATIONARY]
        parts: list[Part] = [InputRanges()] if all(each.keeps_ranges for each in kinds) else []
        parts += [each(design, self.inputs, self.ends) for each in kinds]
        if self.noise_inputs:
            parts.append(VaryingNugget(noisy, self.noise_inputs))
        elif self.nugget:
            parts.append(Nugget(noisy))
        return Covariance(design, as_kernel(self.kernel), *parts)
