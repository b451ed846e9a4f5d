"""A nugget η: variance that no two inputs share."""

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.compiled.tables import EXPONENTIAL, VARIANCE
from bayes_arcokrig.covariance.base import NUGGET, Covariance, Wrapper
from bayes_arcokrig.covariance.formula import Field, Formula
from bayes_arcokrig.covariance.parameters import Parameter, Theta
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.covariance.sparing import SPARED, Sparing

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
        spared = [SPARED] if self._sparing else []
        return (*self.inner.parameters, _LogNugget(NUGGET, 1), *spared)

    @property
    def _sparing(self) -> Sparing | None:
        return self.design.sparing if self._noisy else None

    def eta(self, theta: Theta, points: Points) -> Array:
        """It broadcasts to (B, m)."""
        return np.exp(theta[NUGGET])

    def field(self) -> Field:
        """What it adds to the diagonal."""
        runs, stated = self.design.runs, self.design.stated
        reach, sparing = np.ones(len(runs)) * (self.design.has_noise if self._noisy else 1), None
        if self._sparing and stated is not None and runs.run is not None:
            reach, sparing = self._sparing.relative(stated), (SPARED.name, 0)
        return Field(VARIANCE, (NUGGET, 0), lambda _: reach, shape=EXPONENTIAL, sparing=sparing)

    def formula(self) -> Formula | None:
        inner = self.inner.formula()
        return inner and inner.plus(self.field())

    def log_eta_slopes(self, theta: Theta) -> list[Array]:
        """The derivatives of log η at the runs, (B or 1, size, n) for each of its blocks of θ."""
        slopes, stated = [np.ones((1, 1, self.design.pairs.n))], self.design.stated
        if self._sparing and stated is not None:
            slopes.append(self._sparing.log_slopes(theta[SPARED.name], stated)[:, None])
        return slopes

    def roughness(self, theta: Theta, points: Points) -> Array:
        return self.inner.roughness(theta, points) if self._noisy else self.eta(theta, points)

    def noise(self, theta: Theta, points: Points) -> Array:
        if not self._noisy:
            return self.inner.noise(theta, points)
        stated = self.design.stated
        if not self._sparing or stated is None or points.run is None:
            return self.eta(theta, points)
        stated = stated if points is self.design.runs else self._sparing.stated_at(points.run)
        return self.eta(theta, points) * self._sparing.shares(theta[SPARED.name], stated)

    def less_one(self, theta: Theta) -> tuple[Array, Array]:
        return self.inner.less_one(theta)

    def derivatives(self, theta: Theta, smooth: Array) -> list[Array]:
        blocks, design = self.inner.derivatives(theta, smooth), self.design
        for slopes in self.log_eta_slopes(theta):
            blocks.append(np.zeros((len(theta), slopes.shape[1], smooth.shape[1])))
            blocks[-1][..., design.pairs.diagonal] = self._eta_at_runs(theta)[:, None] * slopes
        return blocks

    def gradient(self, theta: Theta, smooth: Array, weights: Array) -> Array:
        weighed = weights[:, self.design.pairs.diagonal] * self._eta_at_runs(theta)
        own = [np.vecdot(weighed[:, None], slopes) for slopes in self.log_eta_slopes(theta)]
        return np.hstack([self.inner.gradient(theta, smooth, weights), *own])

    def _eta_at_runs(self, theta: Theta) -> Array:
        runs = self.design.runs
        return self.roughness(theta, runs) + self.noise(theta, runs) * self.design.has_noise

    def variables(self, theta: Theta) -> dict[str, Array]:
        return self.inner.variables(theta) | {NUGGET: np.exp(theta[NUGGET][:, 0])}
