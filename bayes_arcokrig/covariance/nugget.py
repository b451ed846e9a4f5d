"""A nugget η: variance that no two inputs share."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import NUGGET, Covariance, Wrapper
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Points

SUFFIX = "+nugget"
# A search starts with log η between this and zero. Below it, η is lost in the jitter.
_SMALLEST = -26


class _LogNugget(Parameter):
    def disperse(self, rng: np.random.Generator, count: int) -> Array:
        return _SMALLEST * rng.random((count, 1)) ** 2


class Nugget(Wrapper):
    """R + ηI. It is noise between repeats of a run, or else roughness of a deterministic code."""

    def __init__(self, inner: Covariance, *, noisy: bool) -> None:
        super().__init__(inner)
        self.name, self._noisy = inner.name + SUFFIX, noisy

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.inner.parameters, _LogNugget(NUGGET, 1))

    def eta(self, theta: Theta, points: Points) -> Array:
        """It broadcasts to (B, m)."""
        return np.exp(theta[NUGGET])

    def log_eta_slopes(self) -> list[Array]:
        """The derivatives of log η at the runs, (size, n) for each of the nugget's blocks of θ."""
        return [np.ones((1, self.design.pairs.n))]

    def roughness(self, theta: Theta, points: Points) -> Array:
        return self.inner.roughness(theta, points) if self._noisy else self.eta(theta, points)

    def noise(self, theta: Theta, points: Points) -> Array:
        return self.eta(theta, points) if self._noisy else self.inner.noise(theta, points)

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        blocks, design = self.inner.derivatives(theta, smooth), self.design
        for slopes in self.log_eta_slopes():
            blocks.append(np.zeros((len(theta), len(slopes), smooth.shape[1])))
            blocks[-1][..., design.pairs.diagonal] = self._eta_at_runs(theta)[:, None] * slopes
        return blocks

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        weighed = weights[:, self.design.pairs.diagonal] * self._eta_at_runs(theta)
        own = [weighed @ slopes.T for slopes in self.log_eta_slopes()]
        return np.hstack([self.inner.gradient(theta, smooth, weights), *own])

    def _eta_at_runs(self, theta: Theta) -> Array:
        return self.eta(theta, self.design.runs) * self.design.has_noise

    def variables(self, theta: Theta) -> dict[str, Array]:
        return self.inner.variables(theta) | {NUGGET: np.exp(theta[NUGGET][:, 0])}
