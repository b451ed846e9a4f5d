"""A nonlinear link: the level below is one more input of the kernel."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import NUGGET, RANGES
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.kernels import Kernel
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.covariance.stationary import Deformed, Ranges

LINK = "link"


class Link(Deformed):
    """R · r(|Δw| / φ_w), with the level's prior over all d + 1 ranges."""

    reads_below = True

    def __init__(self, design: Design, kernel: Kernel) -> None:
        super().__init__(design, kernel)
        self.name = f"{kernel.name}+link"

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        # As for any one of d + 1 inputs, the runs' spacing along it says little.
        return (*super().parameters, Ranges(LINK, 1, runs=2, extent=np.ones(1)))

    def coordinates(self, theta: Theta, points: Points) -> Array:
        return np.exp(theta[LINK])[..., None] * points.below

    def coordinate_derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        return [0], self.coordinates(theta, points)

    def coordinate_slopes(self, theta: Theta, points: Points) -> dict[int, Array]:
        return {self.design.inputs: np.exp(theta[LINK])}

    def range_prior(self, theta: Theta) -> Array:
        design, xi = self.design, np.hstack([theta[RANGES], theta[LINK]])
        return design.prior.log_density(xi, theta.get(NUGGET), design.geometry.widened(1))

    def variables(self, theta: Theta) -> dict[str, Array]:
        return super().variables(theta) | {LINK: np.exp(theta[LINK][:, 0])}
