"""A candidate's density by the compiled loops, for matrices that are small enough."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.compiled import tables
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.design import NO_PRIOR
from bayes_arcokrig.covariance.sampled_variance import LOG_VARIANCE, SampledVariance
from bayes_arcokrig.posterior.estimates import Estimates
from bayes_arcokrig.posterior.likelihood import Likelihood

if TYPE_CHECKING:
    from bayes_arcokrig.compiled.density import DensityLoop


@dataclass(frozen=True)
class CompiledDensity:
    loop: "DensityLoop"
    candidate: Candidate
    regression: Regression
    lacks_prior: bool  # the loop does not know this prior, so it is added here

    @classmethod
    def of(cls, likelihood: Likelihood) -> "CompiledDensity | None":
        """None if the engine leaves this likelihood to NumPy."""
        pieces = likelihood.pieces
        candidate, regression = pieces[0].candidate, pieces[0].regression
        wholes = [piece.candidate.whole for piece in pieces]
        engine = max(wholes, key=lambda each: each.design.pairs.n).engine
        if not (engine.kernel and (loops := engine.for_density)):
            return None
        is_power = engine.kernel.family == tables.POWER
        records = np.zeros(len(pieces), tables.PIECE)
        features, rows, matrices = list[Array](), list[Array](), list[Array]()
        for k, (piece, whole) in enumerate(zip(pieces, wholes, strict=True)):
            pairs, table = whole.design.pairs, whole.table(*range(tables.NOISE))
            width = -(-pairs.n // tables.ROWS) * tables.ROWS
            grams = [whole.gram(v, pairs)[0] for v in table.fields if v.role == tables.LOADING]
            powered = (
                [*whole.product.powered_gaps] if is_power and whole.product.keeps_powers else []
            )
            start = sum(map(len, matrices))
            places = start, start + len(grams) * width**2 if powered else tables.NONE
            records[k] = pairs.n, piece.first, sum(v.shape[1] for v in rows), *places
            features.append(_padded(table.features(pairs.a), width))
            rows.append(_padded(piece.regression.rows, width))
            squares = (packed[pairs.positions] for packed in grams + powered)
            matrices += [_padded(_padded(g, width).T, width).ravel() for g in squares]
        prior = candidate.prior_table()
        flat = np.array([(tables.FLAT, 0, 1, np.inf)] * candidate.dim, tables.PRIOR)
        columns, robust = prior or (flat, NO_PRIOR)
        variance, log_unit = tables.NONE, 0.0
        if isinstance(candidate, SampledVariance):
            variance, log_unit = candidate.places[LOG_VARIANCE].start, np.log(candidate.reduced)
        fixed = candidate.design.jitter, len(regression.trend), variance, float(log_unit)
        loop = loops.DensityLoop(
            constants=tables.DensityConstants(engine.kernel, *fixed, *robust[1:]),
            fields=table.records,
            prior=columns,
            pieces=records,
            features=np.hstack(features),
            matrices=np.concatenate([np.empty(0), *matrices]),
            rows=np.hstack(rows),
            powers=likelihood.powers.astype(float),
        )
        return cls(loop, candidate, regression, prior is None)

    @property
    def has_gradient(self) -> bool:
        return not (self.lacks_prior or self.candidate.sampled_terms)

    def log_prob(self, theta: Array) -> Array:
        values = self._given_terms(theta) if self.candidate.sampled_terms else self.loop(theta)
        if self.lacks_prior and (finite := values > -np.inf).any():
            with np.errstate(all="ignore"):
                values[finite] += self.candidate.log_prior(self.candidate.unpack(theta[finite]))
            values[~np.isfinite(values)] = -np.inf
        return values

    def with_gradient(self, theta: Array) -> tuple[Array, Array]:
        return self.loop.with_gradient(theta)

    def estimates(self, theta: Array, dof: float) -> Estimates | None:
        """None unless the usual jitter serves every θ, and all coefficients are integrated out."""
        if self.candidate.sampled_terms:
            return None
        values, triangle = self._triangle(theta)
        if not np.isfinite(values).all():
            return None
        root = np.linalg.inv(triangle[..., :-1, :-1])
        variance = self.candidate.sigma2(self.candidate.unpack(theta))
        scale2 = triangle[..., -1, -1] ** 2 / dof if variance is None else variance[:, None]
        return Estimates(scale2, (root @ triangle[..., :-1, -1:])[..., 0], root)

    def _triangle(self, theta: Array) -> tuple[Array, Array]:
        """The loop's values, and each output's triangle of the whitened [X, y]."""
        values, columns = self.loop.with_triangle(theta)
        return values, np.triu(self.regression.by_output(columns).mT)

    def _given_terms(self, array: Array) -> Array:
        """The density where θ gives the last coefficients. The loop integrates all of them out, so
        their conditional Gaussian density is multiplied back in."""
        candidate, s = self.candidate, self.candidate.sampled_terms
        result, moved = np.full(len(array), -np.inf), array[:, : candidate.dim].copy()
        inside = np.abs(moved).max(axis=1, initial=0) < tables.EDGE
        moved[:, -s:] = 0
        values, triangle = self._triangle(moved)
        if not (usable := inside & np.isfinite(values)).any():
            return result
        theta, moved = candidate.unpack(array[usable]), moved[usable]
        with np.errstate(all="ignore"):
            moved[:, -s:], log_prior = candidate.coefficients(
                theta, triangle[usable, 0, -s - 1 : -1, -s - 1 :]
            )
            values, triangle = self._triangle(moved)
            end, sigma2 = triangle[:, 0, -s - 1 : -1, -s - 1 :], candidate.sigma2(theta)
            assert sigma2 is not None
            misfit = end[..., s] - np.vecdot(
                end[..., :s], moved[:, None, -s:] * self.regression.is_felt
            )
            values += np.log(end.diagonal(0, 1, 2)).sum(axis=1) + log_prior
            values -= (np.vecdot(misfit, misfit) / sigma2 + s * np.log(sigma2)) / 2
        result[usable] = np.where(np.isfinite(values), values, -np.inf)
        return result


def _padded(rows: Array, width: int) -> Array:
    result = np.zeros((len(rows), width))
    result[:, : rows.shape[1]] = rows
    return result
