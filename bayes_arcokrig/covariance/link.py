"""A nonlinear link: the level below is one more input of the kernel."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import NUMBER
from bayes_arcokrig.covariance.design import Geometry
from bayes_arcokrig.covariance.formula import Field, row
from bayes_arcokrig.covariance.mapped import Map
from bayes_arcokrig.covariance.parameters import Ranges, Theta
from bayes_arcokrig.covariance.points import Points

LINK = "link"


class Link(Map):
    """One more coordinate, w / φ_w, with the level's prior over all d + 1 ranges."""

    name, parameters = LINK, (Ranges.added(LINK, 1),)

    def __init__(self, inputs: int) -> None:
        self.sources = [inputs]

    def coordinates(self, theta: Theta, points: Points) -> Array:
        return np.exp(theta[LINK])[..., None] * points.below

    def derivatives(self, theta: Theta, points: Points) -> tuple[list[int], Array]:
        return [0], self.coordinates(theta, points)

    def fields(self) -> list[Field]:
        return [Field(NUMBER, (LINK, 0), row(self.sources[0]))]

    def slopes(self, theta: Theta, points: Points) -> Array:
        return np.exp(theta[LINK])[..., None]

    def variables(self, theta: Theta, geometry: Geometry) -> dict[str, Array]:
        return {LINK: np.exp(theta[LINK][:, 0])}
