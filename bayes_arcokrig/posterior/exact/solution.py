"""The exact solver's answers at some draws."""

import numpy as np
from scipy.linalg import lapack

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.covariance.points import Points
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.exact.compiled_kriging import CompiledFactors, CompiledKriging
from bayes_arcokrig.posterior.exact.deletion import leave_out
from bayes_arcokrig.posterior.exact.factors import Factors
from bayes_arcokrig.posterior.exact.kriging import ExactKriging
from bayes_arcokrig.posterior.exact.paths import ExactPathSampler
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import LeftOut, PathSampler, Solution
from bayes_arcokrig.posterior.variates import Variates


class ExactSolution(Solution):
    def __init__(self, factors: Factors) -> None:
        self.factors = factors

    @cached_property
    def _prepared(self) -> CompiledFactors | None:
        return CompiledFactors.of(self.factors)

    def __len__(self) -> int:
        return len(self.factors.theta)

    def __getitem__(self, draws: slice) -> "ExactSolution":
        if draws.indices(len(self)) == (0, len(self), 1):
            return self
        part = ExactSolution(self.factors[draws])
        part._prepared = self._prepared and self._prepared[draws]
        return part

    def predict(self, sites: Sites) -> ExactKriging:
        if self._prepared and self._prepared.serves(sites.points):
            return CompiledKriging(self.factors, sites, self._prepared)
        return ExactKriging(self.factors, sites)

    def streams(self, sites: Sites, spread: bool) -> bool:
        is_compiled = self._prepared and self._prepared.serves(sites.points)
        return bool(is_compiled and (not spread or self.factors.covariance.engine.for_variance))

    def slopes(self, sites: Sites) -> Array:
        factors, pairs = self.factors, self.factors.against_runs(sites)
        reduced = factors.covariance.slopes(factors.theta, pairs, factors.weights).sum(axis=1)
        return reduced * factors.regression.spread[:, None]

    def without(self, groups: Index, sites: Sites, neighbours: Index) -> LeftOut:
        return leave_out(self.factors, groups, sites, neighbours)

    def paths(self, errors: Array, variates: Variates) -> PathSampler:
        return ExactPathSampler(self.factors, errors, variates)

    def estimates(self) -> Estimates:
        return Estimates(self.factors.scale2, self.factors.coefficients, self.factors.root)

    def residuals(self) -> Array:
        return self.factors.residual

    def noise_variance(self, points: Points) -> Array:
        factors = self.factors
        noise = factors.covariance.noise(factors.theta, points)[:, None]
        return noise * factors.user_scale2[..., None] * factors.inflation

    def condition_numbers(self) -> Array:
        # LAPACK's estimate, with the trace for the matrix's norm.
        inverses = [lapack.dpocon(u.T, np.vdot(u, u), "L")[0] for u in self.factors.upper]
        return 1 / np.maximum(inverses, EPS**2)
