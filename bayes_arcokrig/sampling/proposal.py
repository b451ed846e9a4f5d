"""An approximation q of the posterior that is cheap to draw from and to evaluate.

It is a mixture of multivariate t's after a skewing of each axis. The skewing matters: an input that
hardly acts has a long tail toward infinite range and a wall on the other side.

Points are (n, dim), but are worked on in Fortran order: NumPy is slow along a short last axis.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig.sampling.mixture import StudentMixture
from bayes_arcokrig.sampling.state import State

# Two defensive components keep π/q bounded where the fit saw few points. One is broad. The other
# lies where all ranges grow together: the likelihood is flat there, and the tail is the prior's.
DEFENSIVE_SHARE = 0.05  # of each
_BROAD_VARIANCE = 5.0  # times that of the others together
_TAIL_LENGTH = 4.0  # along each axis of θ
_SKEWS = np.linspace(-0.8, 0.8, 9)
_POINTS_PER_PARAMETER = 4
_MAX_COMPONENTS = 8


def least_size(dim: int) -> int:
    """The effective size of the fewest points to which a proposal can be fitted."""
    return _POINTS_PER_PARAMETER * (dim + 2)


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
class Proposal:
    skewing: Skewing
    mixture: StudentMixture  # in z, with the two defensive components last

    @classmethod
    def around(cls, points: Array, covariances: Array, weights: Array) -> "Proposal":
        """With a component at each point, and no skewing."""
        dim = points.shape[1]
        identity = Skewing(np.zeros(dim), np.ones(dim), np.zeros(dim))
        mixture = StudentMixture(weights, points, np.linalg.cholesky(covariances))
        return cls._defended(identity, mixture)

    @classmethod
    def fit(
        cls, points: Array, weights: Array, size: float, rng: np.random.Generator
    ) -> "Proposal":
        """To weighted points that are worth `size` independent ones."""
        skewing = Skewing.fit(points, weights)
        count = int(np.clip(size / (2 * least_size(points.shape[1])), 2, _MAX_COMPONENTS))
        mixture = StudentMixture.fit(skewing.forward(points)[0], weights, count, size, rng)
        return cls._defended(skewing, mixture)

    @classmethod
    def of_draws(cls, draws: Array, size: float, rng: np.random.Generator) -> "Proposal":
        return cls.fit(draws, np.full(len(draws), 1 / len(draws)), size, rng)

    @classmethod
    def _defended(cls, skewing: Skewing, fitted: StudentMixture) -> "Proposal":
        centre = fitted.weights @ fitted.means
        offsets = fitted.means - centre
        spread = (fitted.scales @ fitted.scales.mT).T @ fitted.weights
        spread += (offsets.T * fitted.weights) @ offsets
        tail = _TAIL_LENGTH * (1 - skewing.skew) / np.maximum(skewing.scale, 1e-3)
        scales = np.linalg.cholesky([_BROAD_VARIANCE * spread, spread + np.outer(tail, tail)])
        defence = StudentMixture(np.full(2, 0.5), np.array([centre, centre - tail]), scales)
        shares = [1 - 2 * DEFENSIVE_SHARE, 2 * DEFENSIVE_SHARE]
        return cls(skewing, StudentMixture.joined([fitted, defence], shares))

    @property
    def overall_factor(self) -> Array:
        """The Cholesky factor of the spread in z of all components but the defensive ones."""
        return self.mixture.scales[-2] / np.sqrt(_BROAD_VARIANCE)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.skewing.inverse(self.mixture.draw(rng, count))

    def log_density(self, theta: Array) -> Array:
        z, log_jacobian = self.skewing.forward(theta)
        return log_jacobian + self.mixture.log_density(z)

    def log_weights(self, points: State) -> Array:
        """log π − log q."""
        return points.log_prob - self.log_density(points.reshape(-1).theta).reshape(points.shape)

    def nearest(self, theta: Array) -> Index:
        """The component, other than a defensive one, that is likeliest to have given each point."""
        terms = self.mixture.log_terms(self.skewing.forward(theta)[0])
        return terms[:-2].argmax(axis=0)
