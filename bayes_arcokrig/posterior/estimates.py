"""The posterior of σ² and of the coefficients b, given θ."""

from dataclasses import dataclass
from math import isqrt

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.algebra.least_squares import Gls
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.candidate import SampledValues


@dataclass(frozen=True)
class Estimates:
    """At K draws, in the units of the reduced regression. θ gives all but the first f of b."""

    scale2: Array  # S²/ν, or σ² where ν is infinite, (K, p)
    coefficients: Array  # (K, p, q)
    root: Array  # of their covariance over σ², (K, p, f, f)

    @classmethod
    def of(cls, gls: Gls, sampled: SampledValues, scale2: Array) -> "Estimates":
        root = np.linalg.inv(gls.triangle)
        estimated = (root @ gls.projection[..., None])[..., 0]
        fixed = sampled.coefficients[:, None].repeat(root.shape[1], axis=1)
        return cls(scale2, np.dstack([estimated, fixed]), root)

    def through(self, k: int, exact: "Estimates") -> "Estimates":
        """Approximate ones, moved so that they are the `exact` ones at draw k."""
        ratio = exact.scale2 / np.where(self.scale2[k] > 0, self.scale2[k], 1)
        coefficients = self.coefficients - self.coefficients[k] + exact.coefficients
        return Estimates(self.scale2 * ratio, coefficients, exact.root.repeat(len(self.root), 0))

    def as_rows(self) -> Array:
        """All the numbers of each draw, (K, ·)."""
        parts = self.scale2, self.coefficients, self.root
        return np.hstack([each.reshape(len(each), -1) for each in parts])

    @classmethod
    def from_rows(cls, rows: Array, regression: Regression) -> "Estimates":
        p, q = regression.centre.shape
        scale2, coefficients, root = np.split(rows, [p, p + p * q], axis=1)
        f = isqrt(root.shape[1] // p)
        return cls(scale2, coefficients.reshape(-1, p, q), root.reshape(-1, p, f, f))

    def draw(
        self, dof: float, regression: Regression, rng: np.random.Generator | None
    ) -> tuple[Array, Array]:
        """σ² and b in the outputs' units. With no generator, they are at their modes."""
        sigma2, c = self.scale2, self.coefficients.copy()
        if np.isfinite(dof):
            sigma2 = sigma2 * (dof / (rng.chisquare(dof, sigma2.shape) if rng else dof + 2))
        if rng:
            shift = (self.root @ rng.standard_normal((*self.root.shape[:-1], 1)))[..., 0]
            c[..., : shift.shape[-1]] += np.sqrt(sigma2)[..., None] * shift
        return sigma2 * regression.spread**2, regression.coefficients(c)
