"""Smooth maps from θ to coordinates z in which a posterior is more nearly Gaussian.

An input that hardly acts has a long tail toward infinite range, and a wall on the other side.

Points are (n, dim), but are worked on in Fortran order: NumPy is slow along a short last axis.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array, Mask

_SKEWS = np.linspace(-0.8, 0.8, 9)
_RIDGE = 0.1  # by which a regression on few draws is drawn toward no slope
_LOG_SPAN = 15  # of a funnel's widths, each way; it keeps the farthest offers finite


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
    """θ standardised, with its first principal component skewed and shrunk to the others' size.
    Ranges that few runs hardly pin down move together, and each one's wall moves with them."""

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
class _Funnel:
    """Some narrow axes, over a width whose logarithm is linear in the other axes. A direction is
    pinned down as tightly as whatever it leaves unexplained is small."""

    centre: Array
    narrow: Mask
    slopes: Array  # of the log width, (dim, 1); zero along the narrow axes

    @classmethod
    def fit(cls, points: Array, gradients: Array, narrow: Mask) -> "_Funnel":
        """The width at a point is about the inverse of the gradient's length there."""
        offsets, sds = points - (centre := points.mean(axis=0)), points.std(axis=0) + 1e-6
        log_widths = -np.log(np.linalg.norm(gradients * sds * narrow, axis=1) + 1e-6)
        u = offsets / sds * ~narrow
        ridge = _RIDGE * len(u) * np.eye(len(sds))
        slopes = np.linalg.solve(u.T @ u + ridge, u.T @ log_widths) / sds
        # The neck tells best where the middle is.
        centre += narrow * (softmax(-2 * offsets @ slopes) @ offsets)
        return cls(centre, narrow, slopes[:, None])

    def forward(self, theta: Array) -> tuple[Array, Array]:
        log_widths = self._log_widths(theta)
        return (theta - self.centre) * np.exp(-log_widths), -log_widths.sum(axis=1)

    def gradient_in_z(self, theta: Array, gradient: Array) -> Array:
        in_log_width = ((theta - self.centre) * gradient + 1) @ self.narrow
        return gradient * np.exp(self._log_widths(theta)) + (self.slopes * in_log_width).T

    def inverse(self, z: Array) -> Array:
        return self.centre + z * np.exp(self._log_widths(self.centre + z))

    def _log_widths(self, theta: Array) -> Array:
        return ((theta - self.centre) @ self.slopes).clip(-_LOG_SPAN, _LOG_SPAN) * self.narrow


@dataclass(frozen=True)
class LayeredSkewing(Skewing):
    """The axes are skewed once any funnel and their common factor are taken out."""

    layers: tuple[_Funnel | _CommonFactor, ...]

    @classmethod
    def of_gradients(cls, points: Array, gradients: Array, narrow: Mask) -> "LayeredSkewing":
        layers, weights = list[_Funnel | _CommonFactor](), np.full(len(points), 1 / len(points))
        if narrow.any():
            layers.append(_Funnel.fit(points, gradients, narrow))
            points = layers[-1].forward(points)[0]
        layers.append(_CommonFactor.fit(points, weights))
        last = Skewing.fit(layers[-1].forward(points)[0], weights)
        return cls(last.centre, last.scale, last.skew, tuple(layers))

    def forward(self, theta: Array) -> tuple[Array, Array]:
        total = np.zeros(len(theta))
        for layer in self.layers:
            theta, log_jacobian = layer.forward(theta)
            total += log_jacobian
        z, log_jacobian = super().forward(theta)
        return z, total + log_jacobian

    def gradient_in_z(self, theta: Array, gradient: Array) -> Array:
        for layer in self.layers:
            theta, gradient = layer.forward(theta)[0], layer.gradient_in_z(theta, gradient)
        return super().gradient_in_z(theta, gradient)

    def inverse(self, z: Array) -> Array:
        z = super().inverse(z)
        for layer in reversed(self.layers):
            z = layer.inverse(z)
        return z
