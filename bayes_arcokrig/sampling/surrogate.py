"""A regression that imitates a costly density, for delayed acceptance.

With many runs the log posterior is smooth and nearly quadratic, so a few hundred of its values
predict the rest. The chains roam on the regression for free, and pay for one true evaluation to
judge where each long excursion ends. The draws stay exact, and are nearly independent. With many
parameters, values alone would have to number many thousands, so it learns from gradients too.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular
from scipy.special import ndtr, softmax

from bayes_arcokrig._support.arrays import Array, Index
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.algebra.cholesky import cholesky_of_square
from bayes_arcokrig.sampling.evidence import importance
from bayes_arcokrig.sampling.mixture import TEMPERATURE
from bayes_arcokrig.sampling.optimiser import NEGLIGIBLE_NATS
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import DEFENSIVE_SHARE, Proposal

_MAX_POINTS = 2000
_USELESS_NATS = TEMPERATURE * NEGLIGIBLE_NATS  # below the log evidence, a point teaches nothing
# It is kriging with a Gaussian kernel and a quadratic trend, on axes in units of posterior sd.
_RANGE = 4  # times the root of the number of parameters
_NUGGET = 1e-6  # of values and of slopes, as a share of their variance
_TREND_VARIANCE = 0.1
_CORE_SD = 4  # beyond this the axes are compressed and the trend is linear, to keep the tails tame
_UNSURE_NATS = 2.0  # where its sd passes this, it gives way to q times the evidence
_MAX_ABOVE_NATS = 4.0  # it is never farther above that


@dataclass(frozen=True)
class Surrogate:
    centre: Array
    scale: Array
    theta: Array  # the points that it has seen, with the largest weight first, (N, dim)
    chol: Array  # of their covariance, over the process's variance
    posterior: Array  # their importance weights
    weights: Array  # on each point's covariance, and on that one's derivatives, (N, 1 + dim)
    trend: Array  # the coefficients of its `_features`
    variance: float
    error: float  # the sd of its leave-one-out errors over the posterior, in nats
    envelope: Proposal  # q
    log_evidence: float

    @classmethod
    def fit(cls, pilot: Pilot, envelope: Proposal) -> "Surrogate | None":
        """`envelope` must come from true values alone while a proposal is fitted to the result,
        or the regression's faults would feed it."""
        log_weights, log_evidence = pilot.log_weights, importance(pilot.log_weights).log
        best = np.argsort(-log_weights, kind="stable")[:_MAX_POINTS]
        best = best[log_weights[best] > log_evidence - _USELESS_NATS]
        tempered, posterior = softmax(log_weights[best] / TEMPERATURE), softmax(log_weights[best])
        points, y = pilot.draws.theta[best], pilot.draws.log_prob[best] - log_evidence
        low, centre, high = np.quantile(
            points, ndtr([-1, 0, 1]), axis=0, method="inverted_cdf", weights=tempered
        )
        u = _standardised(points, centre, scale := (high - low) / 2 + 1e-6)
        if len(u) <= (terms := _features(u)).shape[1]:
            return None
        matrix = _kernel(u, u) + _TREND_VARIANCE * terms @ terms.T
        matrix += np.diag(_NUGGET / (tempered * len(u) + 1e-6))
        if (chol := cholesky_of_square(matrix)) is None:
            return None
        weights, root = lapack.dpotrs(chol, y, 1)[0], lapack.dtrtri(chol, 1)[0]
        precisions = np.vecdot(root.T, root.T)
        error = float(np.sqrt(posterior @ (weights / precisions) ** 2))
        variance = float(tempered @ (weights**2 / precisions))
        trend, weights = _TREND_VARIANCE * weights @ terms, np.c_[weights, 0 * u]
        fitted = points, chol, posterior, weights, trend, variance, error
        return cls(centre, scale, *fitted, envelope, log_evidence)

    def with_slopes(self, rows: Index, gradients: Array) -> "Surrogate":
        """The surrogate that also knows the gradients at some `rows` of its points, if it is the
        better one. Each says as much as `dim` values do. The other points judge the error."""
        u, (count, dim) = self._points, gradients.shape
        at, rate, step = u[rows], _rate(dim), np.cbrt(np.finfo(float).eps)
        seen = (gradients * self.scale * np.cosh(at / _CORE_SD)).ravel()
        shifted = (at[:, None] + h * np.eye(dim) for h in (step, -step))
        terms = np.subtract(*(_features(each.reshape(-1, dim)) for each in shifted)) / (2 * step)
        gaps, kernel = 2 * rate * (u[:, None] - at), _kernel(u, at)
        cross = (kernel[..., None] * gaps).reshape(len(u), -1)
        cross += _TREND_VARIANCE * _features(u) @ terms.T
        white = solve_triangular(self.chol, cross, lower=True)

        # The slopes' covariance given the values.
        matrix = blas.dsyrk(-1.0, white, trans=1, lower=1)
        matrix = blas.dsyrk(_TREND_VARIANCE, terms, 1.0, matrix, 0, 1, 1).T
        for k, own in enumerate(matrix.reshape(count, dim, count, dim)):
            gap, near = gaps[rows[k]], kernel[rows[k], :, None]
            own += near * (2 * rate * np.eye(dim)[:, None] - gap.T[..., None] * gap)
            own[:, k] += 2 * rate * _NUGGET * np.eye(dim)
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
        """Some of q is mixed in, lest a walker stick where the regression is too low."""
        return self._blended(theta, 0, np.log(DEFENSIVE_SHARE))

    def log_prob_where_sure(self, theta: Array) -> Array:
        """With next to no mass elsewhere, whose far points would spoil a proposal fitted to it."""
        return self._blended(theta, -_USELESS_NATS, -_USELESS_NATS)

    def _blended(self, theta: Array, where_unsure: float, floor: float) -> Array:
        """Both arguments are log weights against q times the evidence."""
        u, log_q = _standardised(theta, self.centre, self.scale), self.envelope.log_density(theta)
        fitted, variance = np.hstack([self._krige(u[k : k + 256]) for k in range(0, len(u), 256)])
        trust = 1 / (1 + (variance / _UNSURE_NATS**2) ** 2)
        where_sure = np.minimum(fitted - log_q, _MAX_ABOVE_NATS)
        log_weight = trust * where_sure + (1 - trust) * where_unsure
        return self.log_evidence + log_q + np.logaddexp(log_weight, floor)

    def _krige(self, u: Array) -> Array:
        terms, kernel = _features(u), _kernel(u, self._points)
        weighed = kernel @ self._about_zero
        fitted = terms @ self.trend + weighed[:, 0] + np.vecdot(weighed[:, 1:], u)
        cross = kernel + _TREND_VARIANCE * terms @ self._terms.T
        white = blas.dtrsm(1.0, self.chol, cross.T, 0, 1, 0, 0, 1).T
        left = 1 + _TREND_VARIANCE * np.vecdot(terms, terms) - np.vecdot(white, white)
        return np.array([fitted, self.variance * left])

    @cached_property
    def _points(self) -> Array:
        return _standardised(self.theta, self.centre, self.scale)

    @cached_property
    def _terms(self) -> Array:
        return _features(self._points)

    @cached_property
    def _about_zero(self) -> Array:
        """The `weights` as the coefficients of (1, u), in place of (1, u − point)."""
        slopes = self.weights[:, 1:]
        return np.c_[self.weights[:, 0] - np.vecdot(slopes, self._points), slopes]


def _standardised(theta: Array, centre: Array, scale: Array) -> Array:
    return _CORE_SD * np.arcsinh((theta - centre) / (_CORE_SD * scale))


def _rate(dim: int) -> float:
    return 1 / (2 * _RANGE**2 * dim)


def _kernel(a: Array, b: Array) -> Array:
    rate = _rate(a.shape[1])
    exponent = 2 * rate * a @ b.T
    exponent -= rate * np.vecdot(a, a)[:, None]
    exponent -= rate * np.vecdot(b, b)
    return np.exp(exponent, out=exponent)


def _features(u: Array) -> Array:
    near = _CORE_SD * np.tanh(u / _CORE_SD)
    i, j = np.triu_indices(u.shape[1], 1)
    return np.column_stack([np.ones(len(u)), u, np.hypot(u, 2), near, near[:, i] * near[:, j]])
