"""An approximation q of the posterior that is cheap to draw from and to evaluate.

It is a mixture of multivariate t's after a `Skewing` of each axis.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, Mask
from bayes_arcokrig.sampling.mixture import StudentMixture
from bayes_arcokrig.sampling.skewing import LayeredSkewing, Skewing
from bayes_arcokrig.sampling.state import State

# Two defensive components keep π/q bounded where the fit saw few points. One is broad. The other
# lies where all ranges grow together: the likelihood is flat there, and the tail is the prior's.
DEFENSIVE_SHARE = 0.05  # of each
_BROAD_VARIANCE = 5.0  # times that of the others together
_TAIL_LENGTH = 4.0  # along each axis of θ
_POINTS_PER_PARAMETER = 4
_MAX_COMPONENTS = 8
_STEEPEST = 2  # gradients are cut to this many times their median length: walls must not decide
_RIDGE = 0.1  # by which two covariances of few draws are drawn toward a diagonal


def least_size(dim: int) -> int:
    """The effective size of the fewest points to which a proposal can be fitted."""
    return _POINTS_PER_PARAMETER * (dim + 2)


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
    def of_gradients(cls, draws: Array, gradients: Array, narrow: Mask) -> "Proposal":
        """One component, from draws and the log density's gradients there. Its covariance is the
        geometric mean of the draws' covariance and the inverse of the gradients'. For a Gaussian
        that is exact with hardly more draws than parameters."""
        skewing = LayeredSkewing.of_gradients(draws, gradients, narrow)
        z, in_z = skewing.forward(draws)[0], skewing.gradient_in_z(draws, gradients)
        lengths = np.linalg.norm(in_z * z.std(axis=0), axis=1, keepdims=True) + 1e-6
        in_z = in_z * np.minimum(1, _STEEPEST * np.median(lengths) / lengths)
        curvatures = in_z.var(axis=0) + 1e-6
        spread = np.cov(z.T) + np.diag(_RIDGE / curvatures)
        root = np.linalg.cholesky(np.cov(in_z.T) + np.diag(_RIDGE * curvatures))
        ratios, axes = np.linalg.eigh(root.T @ spread @ root)  # all one for a Gaussian
        half = np.linalg.solve(root.T, axes * ratios**0.25)
        scale = np.linalg.cholesky(half @ half.T * np.sqrt(ratios).mean())
        return cls._defended(skewing, StudentMixture(np.ones(1), z.mean(axis=0)[None], scale[None]))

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
