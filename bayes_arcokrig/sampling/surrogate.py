"""A regression that imitates a costly density, for delayed acceptance.

With many runs the log posterior is smooth and nearly quadratic, so a few hundred of its values
predict the rest. The chains roam on the regression for free, and pay for one true evaluation to
judge where each long excursion ends. The draws stay exact, and are nearly independent. With many
parameters, values alone would have to number many thousands, so it learns from gradients too.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular
from scipy.special import softmax

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.algebra.cholesky import cholesky_of_square
from bayes_arcokrig.sampling.evidence import importance
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal

_FLATTENING = 3  # the regression flattens the log weights so much, to use more of the points
_MOST_POINTS = 2000
_TREND_VARIANCE = 0.1  # it is kriging with a quadratic trend of this variance
_QUADRATIC_REACH = 3  # beyond about so many sd that is linear, so that the tails stay tame
# Each has a reach for `_standard`, a range in sd per parameter, and a nugget. The best is kept.
_VARIANTS = ((100, 4, 1e-7), (100, 2, 1e-5), (4, 4, 1e-7), (4, 1, 1e-4))
_USELESS = 36  # points whose log weight is so far below the log evidence teach nothing
_UNSURE = 2.0  # where its sd passes so many nats, it gives way to q times the evidence
_DISCOUNT = 1.0  # less so many nats
_MOST_ABOVE = 6.0  # it is never more nats than these above that
_MORE_WHERE_SURE = 15.0  # and so many more where its sd is well under one nat
# The log of a share of q which is always mixed in, lest a walker stick where the
# regression is too low.
_DEFENCE = -3.0
_QUARTILES_APART = 1.35  # in standard deviations
_SLOPE_NUGGET = 1e-7  # as a share of a slope's variance
_STEP = 1e-4  # of the differences that give the trend's slopes


@dataclass(frozen=True)
class Surrogate:
    centre: Array
    scale: Array
    reach: float
    rate: float
    theta: Array  # the points that it has seen, with the largest weight first, (N, dim)
    chol: Array  # of their covariance, over the process's variance
    posterior: Array  # their weights
    weights: Array  # on each point's covariance, and on that one's derivatives, (N, 1 + dim)
    trend: Array  # the coefficients of its `_features`
    variance: float
    error: float  # the sd of its leave-one-out errors over the posterior, in nats
    envelope: Proposal
    log_evidence: float

    @classmethod
    def fit(cls, pilot: Pilot, envelope: Proposal) -> "Surrogate | None":
        """`envelope` must come from true values alone while a proposal is fitted to the result,
        or the regression's faults would feed it."""
        log_weights, log_evidence = pilot.log_weights, importance(pilot.log_weights).log
        best = np.argsort(-log_weights, kind="stable")[:_MOST_POINTS]
        best = best[log_weights[best] > log_evidence - _USELESS]
        flat, posterior = softmax(log_weights[best] / _FLATTENING), softmax(log_weights[best])
        quartiles = [0.25, 0.5, 0.75]
        low, centre, high = np.quantile(
            pilot.points[best], quartiles, 0, method="inverted_cdf", weights=flat
        )
        scale = (high - low) / _QUARTILES_APART + 1e-6
        points, y = pilot.points[best], pilot.log_prob[best] - log_evidence
        found = []
        for reach, length, nugget in _VARIANTS:
            u, rate = _standard(points, centre, scale, reach), 1 / (2 * length**2 * len(centre))
            if len(u) <= (terms := _features(u)).shape[1]:
                return None
            matrix = _kernel(u, u, rate) + _TREND_VARIANCE * terms @ terms.T
            matrix += np.diag(nugget / (flat * len(u) + 1e-6))
            if (chol := cholesky_of_square(matrix)) is None:
                continue
            weights, root = lapack.dpotrs(chol, y, 1)[0], lapack.dtrtri(chol, 1)[0]
            precisions = np.vecdot(root.T, root.T)
            error = float(np.sqrt(posterior @ (weights / precisions) ** 2))
            variance = float(flat @ (weights**2 / precisions))
            trend, weights = _TREND_VARIANCE * weights @ terms, np.c_[weights, 0 * u]
            fitted = points, chol, posterior, weights, trend, variance, error
            found.append(cls(centre, scale, reach, rate, *fitted, envelope, log_evidence))
        return min(found, key=lambda each: each.error, default=None)

    def with_slopes(self, rows: Index, gradients: Array) -> "Surrogate":
        """Once it is also told the gradients at some `rows` of its points, if that makes it better.
        Each says as much as `dim` values do. The other points judge the error."""
        u, (count, dim), rate = self._points, gradients.shape, self.rate
        at, steps = u[rows], _STEP * np.eye(dim)
        seen = (gradients * self.scale * np.cosh(at / self.reach)).ravel()
        up, down = (_features((at[:, None] + h).reshape(-1, dim)) for h in (steps, -steps))
        terms = (up - down) / (2 * _STEP)
        gaps, kernel = 2 * rate * (u[:, None] - at), _kernel(u, at, rate)
        cross = (kernel[..., None] * gaps).reshape(len(u), -1)
        cross += _TREND_VARIANCE * _features(u) @ terms.T
        white = solve_triangular(self.chol, cross, lower=True)

        # The slopes' covariance given the values.
        matrix = blas.dsyrk(-1.0, white, trans=1, lower=1)
        matrix = blas.dsyrk(_TREND_VARIANCE, terms, 1.0, matrix, 0, 1, 1).T
        for k, own in enumerate(matrix.reshape(count, dim, count, dim)):
            gap, near = gaps[rows[k]], kernel[rows[k], :, None]
            own += near * (2 * rate * np.eye(dim)[:, None] - gap.T[..., None] * gap)
            own[:, k] += 2 * rate * _SLOPE_NUGGET * np.eye(dim)
        if (chol := cholesky_of_square(matrix)) is None:
            return self
        on_slopes = lapack.dpotrs(chol, seen - self.weights[:, 0] @ cross, 1)[0]
        root = lapack.dtrtri(self.chol, 1)[0]
        explained = white.T @ root
        weights = np.zeros_like(self.weights)
        weights[:, 0] = self.weights[:, 0] - on_slopes @ explained
        weights[rows, 1:] = 2 * rate * on_slopes.reshape(count, dim)

        more = solve_triangular(chol, explained, lower=True, check_finite=False)
        misses = weights[:, 0] / (np.vecdot(root.T, root.T) + np.vecdot(more.T, more.T))
        others = np.delete(np.arange(len(u)), rows)
        error = float(np.sqrt(np.average(misses[others] ** 2, weights=self.posterior[others])))
        if not error < self.error:
            return self
        trend = _TREND_VARIANCE * (weights[:, 0] @ _features(u) + on_slopes @ terms)
        variance = self.variance * (error / self.error) ** 2
        return replace(self, weights=weights, trend=trend, variance=variance, error=error)

    def log_prob(self, theta: Array) -> Array:
        return self._blended(theta, _DISCOUNT, _DEFENCE)

    def log_prob_where_sure(self, theta: Array) -> Array:
        """With next to no mass elsewhere, whose far points would spoil a proposal fitted to it."""
        return self._blended(theta, _USELESS, -_USELESS)

    def _blended(self, theta: Array, discount: float, defence: float) -> Array:
        u = _standard(theta, self.centre, self.scale, self.reach)
        log_q = self.envelope.log_density(theta)
        fitted, variance = np.hstack([self._krige(u[k : k + 256]) for k in range(0, len(u), 256)])
        trust = 1 / (1 + (variance / _UNSURE**2) ** 2)
        most = _MOST_ABOVE + _MORE_WHERE_SURE / (1 + variance**2)
        log_weight = trust * np.minimum(fitted - log_q, most) - (1 - trust) * discount
        return self.log_evidence + log_q + np.logaddexp(log_weight, defence)

    def _krige(self, u: Array) -> Array:
        terms, kernel = _features(u), _kernel(u, self._points, self.rate)
        weighed = kernel @ self._about_zero
        fitted = terms @ self.trend + weighed[:, 0] + np.vecdot(weighed[:, 1:], u)
        cross = kernel + _TREND_VARIANCE * terms @ self._terms.T
        white = blas.dtrsm(1.0, self.chol, cross.T, 0, 1, 0, 0, 1).T
        left = 1 + _TREND_VARIANCE * np.vecdot(terms, terms) - np.vecdot(white, white)
        return np.array([fitted, self.variance * left])

    @cached_property
    def _points(self) -> Array:
        return _standard(self.theta, self.centre, self.scale, self.reach)

    @cached_property
    def _terms(self) -> Array:
        return _features(self._points)

    @cached_property
    def _about_zero(self) -> Array:
        """The `weights` as the coefficients of (1, u), in place of (1, u − point)."""
        slopes = self.weights[:, 1:]
        return np.c_[self.weights[:, 0] - np.vecdot(slopes, self._points), slopes]


def _standard(theta: Array, centre: Array, scale: Array, reach: float) -> Array:
    """With the tails drawn in beyond so many standard deviations, where little happens."""
    return reach * np.arcsinh((theta - centre) / (reach * scale))


def _kernel(a: Array, b: Array, rate: float) -> Array:
    exponent = 2 * rate * a @ b.T
    exponent -= rate * np.vecdot(a, a)[:, None]
    exponent -= rate * np.vecdot(b, b)
    return np.exp(exponent, out=exponent)


def _features(u: Array) -> Array:
    near = _QUADRATIC_REACH * np.tanh(u / _QUADRATIC_REACH)
    i, j = np.triu_indices(u.shape[1], 1)
    return np.column_stack([np.ones(len(u)), u, np.hypot(u, 2), near, near[:, i] * near[:, j]])
