"""A regression that imitates a costly density, for delayed acceptance.

With many runs the log posterior is smooth and nearly quadratic, so a few hundred of its values
predict the rest. The chains roam on the regression for free, and pay for one true evaluation to
judge where each long excursion ends. The draws stay exact, and are nearly independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import softmax

from bayes_arcokrig._types import Array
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
# The log of a share of q which is always mixed in, lest a walker stick where the
# regression is too low.
_DEFENCE = -3.0
_QUARTILES_APART = 1.35  # in standard deviations


@dataclass(frozen=True)
class Surrogate:
    centre: Array
    scale: Array
    reach: float
    points: Array  # standardised, (N, dim)
    rate: float
    weights: Array  # on the points, (N,)
    chol: Array  # of their covariance, over the process's variance
    variance: float
    envelope: Proposal
    log_evidence: float
    error: float  # the sd of its leave-one-out errors over the posterior, in nats

    @classmethod
    def fit(cls, pilot: Pilot, envelope: Proposal) -> "Surrogate | None":
        """`envelope` must come from true values alone, or the regression's faults would feed it."""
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
            fitted = u, rate, weights, chol, float(flat @ (weights**2 / precisions))
            found.append(cls(centre, scale, reach, *fitted, envelope, log_evidence, error))
        return min(found, key=lambda each: each.error, default=None)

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
        log_weight = trust * np.minimum(fitted - log_q, _MOST_ABOVE) - (1 - trust) * discount
        return self.log_evidence + log_q + np.logaddexp(log_weight, defence)

    def _krige(self, u: Array) -> Array:
        terms = _features(u)
        cross = _kernel(u, self.points, self.rate) + _TREND_VARIANCE * terms @ self._terms.T
        fitted, white = cross @ self.weights, blas.dtrsm(1.0, self.chol, cross.T, 0, 1, 0, 0, 1).T
        left = 1 + _TREND_VARIANCE * np.vecdot(terms, terms) - np.vecdot(white, white)
        return np.array([fitted, self.variance * left])

    @cached_property
    def _terms(self) -> Array:
        return _features(self.points)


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
