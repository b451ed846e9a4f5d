"""A regression that imitates a costly density, for delayed acceptance.

With many runs the log posterior is smooth and nearly quadratic, so a few hundred of its values
predict the rest. The chains roam on the regression for free, and pay for one true evaluation to
judge where each long excursion ends. The draws stay exact, and are nearly independent.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.evidence import importance, normalised
from bayes_arcokrig.sampling.pilot import Pilot
from bayes_arcokrig.sampling.proposal import Proposal
from bayes_arcokrig.sampling.screen import features

# The regression flattens the log weights so much, to use more of the points, and has at most so
# many of those.
_FLATTENING, _MOST_POINTS = 3, 2000
# It is kriging with a quadratic trend of this variance. Each of these ranges, in standard
# deviations for each parameter, is tried with its nugget.
_TREND_VARIANCE, _RANGES_AND_NUGGETS = 0.1, ((2, 1e-5), (4, 1e-7))
# Points whose log weight is so far below the log evidence teach nothing.
_USELESS = 36
# Where its sd passes so many nats it could say anything, so it gives way to a proposal's density
# times the evidence, less so many nats. It is never more than the last figure above that.
_UNSURE, _DISCOUNT, _MOST_ABOVE = 2.0, 1.0, 6.0


@dataclass(frozen=True)
class Surrogate:
    centre: Array
    scale: Array
    points: Array  # standardised, (N, dim)
    rate: float
    weights: Array  # on the points, (N,)
    chol: Array  # of their covariance, over the process's variance
    variance: float
    envelope: Proposal
    log_evidence: float
    error: float  # the sd of its leave-one-out errors over the posterior, in nats

    @classmethod
    def fit(cls, pilot: Pilot) -> "Surrogate | None":
        log_weights, log_evidence = pilot.log_weights, importance(pilot.log_weights).log
        best = np.argsort(-log_weights, kind="stable")[:_MOST_POINTS]
        best = best[log_weights[best] > log_evidence - _USELESS]
        flat, posterior = normalised(log_weights[best] / _FLATTENING), normalised(log_weights[best])
        centre = flat @ pilot.points[best]
        scale = np.sqrt(flat @ (pilot.points[best] - centre) ** 2) + 1e-6
        u, y = (pilot.points[best] - centre) / scale, pilot.log_prob[best] - log_evidence
        terms, found = features(u), []
        if len(u) <= terms.shape[1]:
            return None
        trend = _TREND_VARIANCE * terms @ terms.T
        for length, nugget in _RANGES_AND_NUGGETS:
            rate = 1 / (2 * length**2 * len(centre))
            matrix = _kernel(u, u, rate) + trend + np.diag(nugget / (flat * len(u) + 1e-6))
            chol, failed = lapack.dpotrf(matrix, 1)
            if failed:
                continue
            weights, root = lapack.dpotrs(chol, y, 1)[0], lapack.dtrtri(chol, 1)[0]
            precisions = np.vecdot(root.T, root.T)
            error = float(np.sqrt(posterior @ (weights / precisions) ** 2))
            fitted = u, rate, weights, chol, float(flat @ (weights**2 / precisions))
            found.append(cls(centre, scale, *fitted, pilot.proposals[-1], log_evidence, error))
        return min(found, key=lambda each: each.error, default=None)

    @property
    def cost(self) -> float:
        return len(self.points) ** 2 / 4e4

    def log_prob(self, theta: Array) -> Array:
        u, log_q = (theta - self.centre) / self.scale, self.envelope.log_density(theta)
        fitted, variance = np.hstack([self._krige(u[k : k + 256]) for k in range(0, len(u), 256)])
        trust = 1 / (1 + (variance / _UNSURE**2) ** 2)
        log_weight = trust * np.minimum(fitted - log_q, _MOST_ABOVE) - (1 - trust) * _DISCOUNT
        return self.log_evidence + log_q + log_weight

    def _krige(self, u: Array) -> Array:
        terms = features(u)
        cross = _kernel(u, self.points, self.rate) + _TREND_VARIANCE * terms @ self._terms.T
        fitted, white = cross @ self.weights, blas.dtrsm(1.0, self.chol, cross.T, 0, 1, 0, 0, 1).T
        left = 1 + _TREND_VARIANCE * np.vecdot(terms, terms) - np.vecdot(white, white)
        return np.array([fitted, self.variance * left])

    @cached_property
    def _terms(self) -> Array:
        return features(self.points)


def _kernel(a: Array, b: Array, rate: float) -> Array:
    exponent = 2 * rate * a @ b.T
    exponent -= rate * np.vecdot(a, a)[:, None]
    exponent -= rate * np.vecdot(b, b)
    return np.exp(exponent, out=exponent)
