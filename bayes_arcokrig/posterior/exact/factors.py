"""What every answer needs of a batch of draws, from one factorisation each."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from bayes_arcokrig._support.arrays import Array, is_traced
from bayes_arcokrig.algebra.cholesky import cholesky, solve_rows, with_enough_jitter
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate, SampledValues
from bayes_arcokrig.covariance.design import Design
from bayes_arcokrig.covariance.parameters import Theta
from bayes_arcokrig.covariance.points import Block
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.exact.allowance import leave_one_out_scale2, precisions
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.solver import Solver


@dataclass(frozen=True)
class Factors:
    """K draws of one candidate, for p outputs, in the units of the reduced regression.

    The first f of the q coefficients are integrated out, and θ gives the others.
    """

    solver: Solver
    theta: Theta
    sampled: SampledValues
    upper: Array  # Lᵀ, so that upper[k].T is L in Fortran order, (K, n, n)
    basis: Array  # orthonormal rows that span L⁻¹X, (K, p, f, n)
    root: Array  # (XᵀR⁻¹X)⁻¹ = root rootᵀ, (K, p, f, f)
    coefficients: Array  # ĉ, (K, p, q)
    residual: Array  # L⁻¹(y − X ĉ), (K, p, n)
    weights: Array  # R⁻¹(y − X ĉ), (K, p, n)
    scale2: Array  # S²/ν, or σ² where θ gives it, (K, p)
    precision: Array  # the diagonal of R⁻¹, (K, n) if the solver `cross_validates`, else (K, 0)

    def __getitem__(self, draws: slice) -> "Factors":
        arrays: Any = {name: v[draws] for name, v in vars(self).items() if hasattr(v, "ndim")}
        return replace(
            self, theta=self.theta.take(draws), sampled=self.sampled.take(draws), **arrays
        )

    @property
    def candidate(self) -> Candidate:
        return self.solver.candidate

    @property
    def covariance(self) -> Covariance:
        return self.solver.candidate.covariance

    @property
    def regression(self) -> Regression:
        return self.solver.regression

    @property
    def user_scale2(self) -> Array:
        """`scale2` in the outputs' units."""
        return self.scale2 * self.regression.spread**2

    @property
    def inflation(self) -> float:
        """The variance of a t over its squared scale. A level with ν ≤ 2 is asked for a variance
        only when that is zero."""
        dof = self.solver.dof
        return 1 / (1 - 2 / dof) if dof > 2 else 1.0

    def against_runs(self, sites: Sites) -> Block:
        return sites.against(self.covariance.design.runs)

    def q_diagonal(self) -> Array:
        """The diagonal of Q, (K, p, n), if the solver `cross_validates`."""
        return self.precision[:, None] - (self.solve(self.basis, transposed=True) ** 2).sum(axis=2)

    def whiten(self, columns: Array) -> Array:
        """L⁻¹ applied to the columns of (K, n, m), which it may overwrite."""
        if is_traced(columns):
            return np.linalg.solve(self.upper.mT, columns)
        columns = np.ascontiguousarray(columns)
        # A solve, not a product with L⁻¹: 1 − vᵀv is often below 1e-10.
        for upper, block in zip(self.upper, columns, strict=True):
            blas.dtrsm(1.0, upper.T, block.T, 1, 1, 1, 0, 1)
        return columns

    def solve(self, rows: Array, *, transposed: bool = False) -> Array:
        """L⁻¹ (or L⁻ᵀ) applied to vectors over the runs, (K, ..., n)."""
        return _solve(self.upper, rows, transposed)


def factorise(solver: Solver, array: Array, known: Estimates | None = None) -> Factors:
    """If σ² and the coefficients are `known`, none is integrated out, so that f is zero."""
    candidate, regression = solver.candidate, solver.regression
    matrix = candidate.at_runs(theta := candidate.unpack(array))
    upper = np.array([cholesky_regardless(each, candidate.design).T for each in matrix.packed])
    sampled, (count, n, _) = matrix.sampled, upper.shape
    if known is None:
        gls = regression.fit(_solve(upper, regression.rows_given(sampled.coefficients), False))
        scale2 = gls.s2 / solver.dof if sampled.variance is None else sampled.variance[:, None]
        known, basis, residual = Estimates.of(gls, sampled, scale2), gls.basis, gls.residual
    else:
        [columns], p = regression.by_output(regression.rows[None]), known.scale2.shape[1]
        misfit = columns[:, -1] - (known.coefficients[:, :, None] @ columns[:, :-1])[:, :, 0]
        basis, residual = np.empty((count, p, 0, n)), _solve(upper, misfit, False)
        sampled = replace(sampled, variance=known.scale2[:, 0])
        known = replace(known, root=np.empty((count, p, 0, 0)))
    factors = Factors(
        solver=solver,
        theta=theta,
        sampled=sampled,
        upper=upper,
        basis=basis.copy(),
        root=known.root,
        coefficients=known.coefficients,
        residual=residual.copy(),
        weights=_solve(upper, residual, True),
        scale2=known.scale2,
        precision=precisions(upper) if solver.cross_validates else np.empty((count, 0)),
    )
    if not solver.cross_validates:
        return factors
    other = leave_one_out_scale2(factors.weights, factors.q_diagonal(), factors.precision[:, None])
    return replace(factors, scale2=np.maximum(factors.scale2, other))


def cholesky_regardless(packed: Array, design: Design) -> Array:
    def attempt(more: float) -> Array | None:
        packed[design.pairs.diagonal] = diagonal * (1 + more * design.jitter)
        return cholesky(packed, design.pairs.n)

    diagonal = packed[design.pairs.diagonal]
    return with_enough_jitter(attempt)


def _solve(upper: Array, rows: Array, transposed: bool) -> Array:
    if not rows.size:
        return rows
    flat = rows.reshape(len(upper), -1, upper.shape[-1])
    pairs = zip(upper, flat, strict=True)
    solved = [solve_rows(u.T, own, transposed=transposed) for u, own in pairs]
    return np.array(solved).reshape(rows.shape)
