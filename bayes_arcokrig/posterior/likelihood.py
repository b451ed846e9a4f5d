"""A level's likelihood and its gradient in NumPy, as a product of conditional densities.

Each factor, or *piece*, is the density of some runs given some others. The exact likelihood has one
piece: all runs, given none. The pieces' whitened rows, end to end, make one least-squares problem.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.algebra import lapack_calls
from bayes_arcokrig.algebra.cholesky import solve_rows, whiten
from bayes_arcokrig.algebra.least_squares import Gls
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.covariance.candidate import Candidate, RunCovariance, SampledValues
from bayes_arcokrig.posterior.estimates import Estimates

# The step of a difference in θ. It is long because a near-singular matrix makes the values noisy.
_STEP = 0.01


@dataclass(frozen=True)
class LikelihoodFactor:
    candidate: Candidate  # on the design of its runs
    regression: Regression  # at its runs
    first: int = 0  # the runs before this one are given


@dataclass(frozen=True)
class LikelihoodValues:
    """At a batch of θ. Everything is NaN where the solve fails."""

    log_likelihood: Array  # (B,)
    by_output: Array  # each output's own, without its power or any prior, (B, p)
    gls: Gls
    sampled: SampledValues
    scale2: Array  # S²/ν, or σ² where θ gives it, (B, p)

    @cached_property
    def estimates(self) -> Estimates:
        return Estimates.of(self.gls, self.sampled, self.scale2)


@dataclass(frozen=True)
class Likelihood:
    pieces: Sequence[LikelihoodFactor]
    powers: Array  # each output's exponent, (p,)

    def __call__(self, array: Array) -> LikelihoodValues:
        return self._values([_Factorised.of(v, array, keep=False) for v in self.pieces])

    def with_gradient(self, array: Array) -> tuple[Array, Array]:
        """The log likelihood, and ½ tr(W ∂R), where for all runs given none

        W = Σ power · (ν/S² · Qy yᵀQ − Q), over the outputs.
        """
        theta = self.pieces[0].candidate.unpack(array)
        solved = [_Factorised.of(each, array, keep=True) for each in self.pieces]
        found = self._values(solved)
        # The residual and the basis span the part of W that has a low rank. These are their
        # coefficients on each output's rows [X; y].
        roots, f = found.estimates.root, found.gls.basis.shape[-2]
        mixing = np.zeros((*roots.shape[:2], f + 1, f + 1))
        mixing[..., :f, :f], mixing[..., f, f] = roots.mT, 1
        mixing[..., f, :f] = -np.vecdot(roots, found.gls.projection[..., None, :])
        mixing[..., f, :] /= np.sqrt(np.where(found.scale2 > 0, found.scale2, 1))[..., None]
        mixing *= np.sqrt(self.powers)[:, None, None]

        slopes, first = np.zeros(1), self.pieces[0].candidate.covariance_dim
        last = self._by_differences(array, first)
        for each in solved:
            weights = each.weights(mixing, self.powers.sum())
            weights += each.piece.candidate.through_sampled(theta, last)
            covariance = each.piece.candidate.covariance
            own = None if each.matrix.sampled.loading.size else each.matrix.packed
            slopes = slopes + covariance.gradient(theta, weights, own)[:, :first]
        return found.log_likelihood, np.hstack([slopes, last])

    def with_more_jitter(self, more: float) -> "Likelihood":
        """The same with `more` times its jitter added."""
        pieces = []
        for piece in self.pieces:
            design = piece.candidate.design
            design = replace(design, fixed_jitter=(1 + more) * design.jitter)
            pieces.append(replace(piece, candidate=piece.candidate.on(design)))
        return replace(self, pieces=pieces)

    def _values(self, solved: list["_Factorised"]) -> LikelihoodValues:
        matrix, half_log_det = solved[0].matrix, np.sum([v.half_log_det for v in solved], axis=0)
        white = [each.white[..., each.piece.first :] for each in solved]
        gls = self.pieces[0].regression.fit(white[0] if len(white) == 1 else np.dstack(white))
        (terms, n), s2 = gls.basis.shape[-2:], gls.s2
        if matrix.sampled.variance is None:
            scale2, misfit = s2 / (n - terms), (n - terms) * np.log(s2 + (self.powers == 0))
        else:
            scale2 = matrix.sampled.variance[:, None]
            misfit = (n - terms) * np.log(scale2) + s2 / scale2
        deviance = half_log_det[:, None] + gls.half_log_det + misfit / 2
        total = matrix.log_prior - deviance @ self.powers
        return LikelihoodValues(total, -deviance, gls, matrix.sampled, scale2)

    def _by_differences(self, theta: Array, first: int) -> Array:
        """The gradient in the columns from `first` on."""
        steps = _STEP * np.eye(theta.shape[1])[first:]
        if not len(steps):
            return theta[:, :0]
        around = (theta[:, None, None] + [steps, -steps]).reshape(-1, theta.shape[1])
        up, down = self(around).log_likelihood.reshape(len(theta), 2, -1).swapaxes(0, 1)
        return (up - down) / (2 * _STEP)


@dataclass(frozen=True)
class _Factorised:
    """One piece at a batch of θ."""

    piece: LikelihoodFactor
    matrix: RunCovariance
    chols: list[Array | None]  # the Cholesky factors, if they are kept
    half_log_det: Array
    white: Array  # with the runs that are given, (B, c, n)

    @classmethod
    def of(cls, piece: LikelihoodFactor, theta: Array, *, keep: bool) -> "_Factorised":
        matrix, chols = piece.candidate.at_runs(piece.candidate.unpack(theta)), list[Array | None]()
        rows = piece.regression.rows_given(matrix.sampled.coefficients)
        half_log_det, white = whiten(matrix.packed, rows, piece.first, chols if keep else None)
        if not keep:  # a level in blocks has too many matrices to keep
            matrix = replace(matrix, packed=matrix.packed[:0].copy())
        return cls(piece, matrix, chols, half_log_det, white)

    def weights(self, mixing: Array, power: float) -> Array:
        """The derivative in each packed entry, (B, M). It is that of all the piece's runs, less
        that of those that are given."""
        first, pairs = self.piece.first, self.piece.candidate.design.pairs
        low_rank = mixing @ self.piece.regression.by_output(self.white)
        result = np.full(self.matrix.packed.shape, np.nan)
        for k, rows in enumerate(low_rank.reshape(len(result), -1, pairs.n)):
            if (chol := self.chols[k]) is None:
                continue
            whole = solve_rows(chol, rows, transposed=True)
            if first:
                given = solve_rows(chol, rows * (np.arange(pairs.n) < first), transposed=True)
                own = solve_rows(chol, np.eye(pairs.n)[first:], transposed=True)
                less = blas.dsyrk(1.0, np.vstack([given, np.sqrt(power) * own]).T, lower=1)
                lower = blas.dsyrk(1.0, whole.T, -1.0, less, 0, 1, 1)
            else:
                lower = blas.dsyrk(1.0, whole.T, -power, lapack_calls.invert(chol), 0, 1, 1)
            result[k] = lapack.dtrttp(lower, "L")[0]
        result[:, pairs.diagonal] /= 2  # the other entries stand for two
        return result
