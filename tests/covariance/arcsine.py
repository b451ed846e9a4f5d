"""A covariance that is neither stationary nor a product. docs/contributing.md shows this file."""

import numpy as np

from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.parameters import StudentT


class Arcsine(Covariance):
    """k(z, z′) = arcsin(u(z)ᵀu(z′)), with u = a / √(1 + aᵀa) and a = w ⊙ (1, z)."""

    name = "arcsine"

    @property
    def parameters(self):
        return (StudentT("log_weight", self.design.inputs + 1, centre=1.0, scale=1.0),)

    def values(self, theta, pairs):
        weight = np.exp(theta["log_weight"])  # (batch, d + 1)

        def u(points):  # (batch, d + 1, m)
            a = weight[:, :, None] * np.vstack([np.ones(len(points)), points.z.T])
            return a / np.sqrt(1 + (a**2).sum(axis=1, keepdims=True))

        left, right = pairs.of(u)
        return np.arcsin((left * right).sum(axis=1))
