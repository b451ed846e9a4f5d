"""Smooth maps from θ to coordinates z in which a posterior is more nearly Gaussian.

An input that hardly acts has a long tail toward infinite range, and a wall on the other side.

Points are (n, dim), but are worked on in Fortran order: NumPy is slow along a short last axis.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array

_SKEWS = np.linspace(-0.8, 0.8, 9)


@dataclass(frozen=True)
class Skewing:
    """z = u + κ√(u² + 1), with u = (θ − centre) / scale: slope 1 − κ on the left, 1 + κ right."""

    centre: Array
    scale: Array
    skew: Array

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Skewing":
        """The skews under which each axis is most nearly Gaussian."""
        offsets = np.asfortranarray(points) - (centre := weights @ points)
        u = offsets / (scale := np.sqrt(weights @ offsets**2) + 1e-6)
        root, skews = np.sqrt(u * u + 1), _SKEWS[:, None]
        variance = weights @ (u * u) + 2 * skews * (weights @ (u * root)) + 1e-12
        variance += skews**2 * (weights @ (root - weights @ root) ** 2)
        slopes = (1 + skews[:, None] * (u / root).T).astype(np.float32)  # for a faster logarithm
        score = np.log(slopes) @ weights - np.log(variance) / 2
        return cls(centre, scale, _SKEWS[score.argmax(axis=0)])

    def forward(self, theta: Array) -> tuple[Array, Array]:
        """z, and the log Jacobian."""
        u = (np.asfortranarray(theta) - self.centre) / self.scale
        root = np.sqrt(u * u + 1)
        slopes = (1 + self.skew * u / root).prod(axis=1)
        return u + self.skew * root, np.log(slopes) - np.log(self.scale).sum()

    def gradient_in_z(self, theta: Array, gradient: Array) -> Array:
        """The gradient of a log density in z, from that of the same distribution's in θ."""
        u = (theta - self.centre) / self.scale
        root = np.sqrt(u * u + 1)
        slope = 1 + self.skew * u / root
        return (gradient * self.scale - self.skew / (root**3 * slope)) / slope

    def inverse(self, z: Array) -> Array:
        z, room = np.asfortranarray(z), 1 - self.skew**2
        theta = self.centre + self.scale / room * (z - self.skew * np.sqrt(z * z + room))
        return np.ascontiguousarray(theta)


@dataclass(frozen=True)
class _CommonFactor:
    """θ standardised, with its first principal component skewed and shrunk to the others' size."""

    centre: Array
    scale: Array
    axis: Array  # a unit vector
    along: Skewing  # of the component alone
    size: float

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "_CommonFactor":
        offsets = points - (centre := weights @ points)
        u = offsets / (scale := np.sqrt(weights @ offsets**2) + 1e-6)
        variances, axes = np.linalg.eigh(u.T * weights @ u)
        size = np.sqrt(variances[:-1].mean()) + 1e-6
        return cls(centre, scale, axes[:, -1], Skewing.fit(u @ axes[:, -1:], weights), size)

    def forward(self, theta: Array) -> tuple[Array, Array]:
        u, factor = self._split(theta)
        skewed, log_jacobian = self.along.forward(factor)
        log_jacobian += np.log(self.size) - np.log(self.scale).sum()
        return u + (self.size * skewed - factor) * self.axis, log_jacobian

    def gradient_in_z(self, theta: Array, gradient: Array) -> Array:
        in_factor = (in_u := gradient * self.scale) @ self.axis[:, None]
        in_skewed = self.along.gradient_in_z(self._split(theta)[1], in_factor)
        return in_u + (in_skewed / self.size - in_factor) * self.axis

    def inverse(self, z: Array) -> Array:
        shrunk = z @ self.axis[:, None]
        u = z + (self.along.inverse(shrunk / self.size) - shrunk) * self.axis
        return np.ascontiguousarray(self.centre + self.scale * u)

    def _split(self, theta: Array) -> tuple[Array, Array]:
        return (u := (theta - self.centre) / self.scale), u @ self.axis[:, None]


@dataclass(frozen=True)
class FactorSkewing(Skewing):
    """The axes are skewed once their common factor is taken out. Many ranges that few runs hardly
    pin down move together, and each one's wall moves with them."""

    factor: _CommonFactor

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "FactorSkewing":
        factor = _CommonFactor.fit(points, weights)
        rest = Skewing.fit(factor.forward(points)[0], weights)
        return cls(rest.centre, rest.scale, rest.skew, factor)

    def forward(self, theta: Array) -> tuple[Array, Array]:
        rest, first = self.factor.forward(theta)
        z, second = super().forward(rest)
        return z, first + second

    def gradient_in_z(self, theta: Array, gradient: Array) -> Array:
        in_rest = self.factor.gradient_in_z(theta, gradient)
        return super().gradient_in_z(self.factor.forward(theta)[0], in_rest)

    def inverse(self, z: Array) -> Array:
        return self.factor.inverse(super().inverse(z))
