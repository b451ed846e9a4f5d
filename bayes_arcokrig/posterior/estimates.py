"""The posterior of σ² and of the coefficients b, given θ."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.posterior.regression import Regression


@dataclass(frozen=True)
class Estimates:
    """At K draws, in the units of the reduced regression. θ gives all but the first f of b."""

    scale2: Array  # S²/ν, or σ² where ν is infinite, (K, p)
    coefficients: Array  # (K, p, q)
    root: Array  # of their covariance over σ², (K, p, f, f)

    @classmethod
    def joined(cls, parts: Sequence["Estimates"], draws: Index) -> "Estimates":
        """Some of the draws of all the parts."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(np.concatenate(arrays)[draws] for arrays in fields))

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
