"""A nugget η: variance that no two inputs share."""

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.covariance.base import NUGGET, Covariance, Wrapper
from bayes_arcokrig.covariance.parameters import Parameter, Theta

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

    def roughness(self, theta: Theta) -> Array:
        return self.inner.roughness(theta) if self._noisy else np.exp(theta[NUGGET])

    def noise(self, theta: Theta) -> Array:
        return np.exp(theta[NUGGET]) if self._noisy else self.inner.noise(theta)

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        own = np.zeros_like(smooth)
        own[:, self.design.pairs.diagonal] = np.exp(theta[NUGGET]) * self.design.has_noise
        return [*self.inner.derivatives(theta, smooth), own[:, None]]

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        trace = (weights[:, self.design.pairs.diagonal] * self.design.has_noise).sum(axis=1)
        own = np.exp(theta[NUGGET]) * trace[:, None]
        return np.hstack([self.inner.gradient(theta, smooth, weights), own])

    def variables(self, theta: Theta) -> dict[str, Array]:
        return self.inner.variables(theta) | {NUGGET: np.exp(theta[NUGGET][:, 0])}
