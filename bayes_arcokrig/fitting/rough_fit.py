"""Kriging under the likeliest of a few fixed kernels: a hint for the price of least squares."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly
from bayes_arcokrig.algebra.least_squares import least_squares
from bayes_arcokrig.covariance.kernels import matern52
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE
from bayes_arcokrig.runs.inputs import Inputs
from bayes_arcokrig.runs.level import Level

# Each kernel's range, over the diagonal of the runs' box, and its nugget.
_RANGES, _NUGGETS = np.transpose([(0.2, 1e-4), (0.7, 1e-7), (3, 1e-9), (0.7, 1e-2), (1, 1)])


class RoughKriging:
    """Some runs at standardised inputs z, with a Cholesky factor for each kernel."""

    def __init__(self, z: Array) -> None:
        self.z = z
        noise = _NUGGETS[:, None, None] * np.eye(len(z))
        self.factors = np.linalg.cholesky(self.correlations(z, _RANGES[:, None, None]) + noise)
        self.whiteners = np.array([linalg.lapack.dtrtri(v, lower=1)[0] for v in self.factors])

    def correlations(self, z: Array, ranges: Array) -> Array:
        return matern52(cdist(z, self.z) / (ranges * np.sqrt(z.shape[1])))

    def smooth(self, y: Array, z: Array) -> tuple[Array, Array]:
        """Many columns (n, p) at other points z, and their leave-one-out errors, under the kernel
        at which those are least. The trend is linear if the runs are enough for that."""
        count = 1 + self.z.shape[1] * (len(y) > self.z.shape[1] + 3)
        basis, new = (_with_constant(each)[:, :count] for each in (self.z, z))
        solvers = np.linalg.pinv(self.whiteners @ basis) @ self.whiteners
        projected = self.whiteners - self.whiteners @ basis @ solvers
        precisions = projected.mT @ projected
        diagonals = np.maximum(precisions.diagonal(0, 1, 2), ARITHMETIC_ERROR)
        errors = (weights := precisions @ y) / diagonals[..., None]
        k = int((errors**2).sum(axis=(1, 2)).argmin())
        return new @ solvers[k] @ y + self.correlations(z, _RANGES[k]) @ weights[k], errors[k]

    def fit(self, y: Array, terms: Array) -> "RoughFit":
        """Values (n,), whose trend is a constant and some `terms` (n, k)."""
        basis = _with_constant(terms)
        # An orthonormal basis gives the same evidence in any units, and drops repeated terms.
        lengths = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        left, sizes, right = np.linalg.svd(basis / lengths, full_matrices=False)
        kept = sizes > ARITHMETIC_ERROR**0.5 * sizes[0]
        gls = least_squares(np.vstack([left.T[kept], y]) @ self.whiteners.mT)
        dof = len(y) - int(kept.sum())
        s2 = np.maximum(gls.s2, ARITHMETIC_ERROR**2 * (y @ y) + np.finfo(float).tiny)
        half_log_dets = np.log(self.factors.diagonal(0, 1, 2)).sum(axis=1) + gls.half_log_det
        k = int((evidence := -half_log_dets - dof / 2 * np.log(s2)).argmax())
        rotated = np.linalg.solve(gls.triangle[k], gls.projection[k])
        whitener = self.whiteners[k]
        return RoughFit(
            runs=self,
            kernel=k,
            log_evidence=float(evidence[k]),
            dof=dof,
            coefficients=(rotated / sizes[kept]) @ right[kept] / lengths,
            weights=gls.residual[k] @ whitener,
            precisions=(whitener**2).sum(axis=0) - ((gls.basis[k] @ whitener) ** 2).sum(axis=0),
        )


@dataclass(frozen=True)
class RoughFit:
    runs: RoughKriging
    kernel: int
    log_evidence: float  # of the residual from the trend
    dof: int
    coefficients: Array  # of the constant and the terms
    weights: Array  # R⁻¹(y − X b̂), (n,)
    precisions: Array  # of each run given the others, times σ², (n,)

    def predict(self, z: Array, terms: Array) -> Array:
        correlations = self.runs.correlations(z, _RANGES[self.kernel])
        return _with_constant(terms) @ self.coefficients + correlations @ self.weights

    @property
    def errors(self) -> Array:
        """Each run less its prediction from the others. It is zero where they give none."""
        return self.weights / np.where(self.precisions > ARITHMETIC_ERROR, self.precisions, np.inf)


def _with_constant(terms: Array) -> Array:
    return np.column_stack([np.ones(len(terms)), terms])


@dataclass(frozen=True, eq=False)
class RoughLevel:
    """One output of a level. The levels below it are terms of its trend."""

    level: Level
    inputs: Inputs
    values: Array  # at the level's runs, with NaN where it has none, (n,)
    below: "RoughLevel | None"
    most_runs: int  # that it is fitted to
    # By the inputs of its runs. Levels of the same design should share one.
    krigings: dict[bytes, RoughKriging]

    @property
    def upward(self) -> list["RoughLevel"]:
        """All the levels up to this one."""
        return [*self.below.upward, self] if self.below else [self]

    @cached_property
    def rows(self) -> Index:
        finished = np.flatnonzero(~np.isnan(self.values))
        return finished[evenly(min(self.most_runs, len(finished)), len(finished))]

    @property
    def kriging(self) -> RoughKriging:
        z = self.inputs.standardise(self.level.x[self.rows])
        if (key := z.tobytes()) not in self.krigings:
            self.krigings[key] = RoughKriging(z)
        return self.krigings[key]

    @cached_property
    def terms(self) -> Array:
        return self._lower(self.level.x[self.rows])[:, : self._most_terms]

    @cached_property
    def fit(self) -> RoughFit:
        return self.kriging.fit(self.values[self.rows], self.terms)

    def at(self, x: Array) -> Array:
        """The values of this level, and then of each one below it, (m, levels). They are predicted
        where they were not run."""
        lower, partners = self._lower(x), self.level.find(x, self.inputs.active)
        own = np.where(partners < 0, np.nan, self.values[partners])
        unknown = np.flatnonzero(np.isnan(own))
        for start in range(0, len(unknown), POINTS_AT_ONCE):
            some = unknown[start : start + POINTS_AT_ONCE]
            z = self.inputs.standardise(self.level.as_seen(x[some]))
            own[some] = self.fit.predict(z, lower[some, : self._most_terms])
        return np.column_stack([own, lower])

    def _lower(self, x: Array) -> Array:
        return self.below.at(x) if self.below else np.empty((len(x), 0))

    @property
    def _most_terms(self) -> int:
        """They must leave two degrees of freedom."""
        return max(len(self.rows) - 3, 0)
