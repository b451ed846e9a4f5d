"""A cheap imitation of a costly density, for delayed acceptance.

Under an objective prior, nearly all the cost of an evaluation is the prior's, and the prior is a
smooth function of θ. So the same likelihood under a cheap prior, plus a regression for the
difference, screens the moves. The true density still decides, so the draws stay exact.
"""

from dataclasses import dataclass

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.sampling.evidence import effective_size, normalised
from bayes_arcokrig.sampling.target import Target

# A screen whose error has a larger sd than this, in nats, would reject too many good moves.
_LARGEST_ERROR = 0.6
# So would one that puts more than this share of its mass where the true density has none.
_MOST_WASTED = 0.05
# The regression flattens the log weights so much, to use more of the points.
_FLATTENING = 3
# Its ridges: slight on the linear terms, and firmer on the many others.
_LINEAR_RIDGE, _OTHER_RIDGE = 1e-6, 1e-3
# The features stop being quadratic about so many standard deviations from the points.
_REACH = 3


@dataclass(frozen=True)
class Screen:
    base: Target
    centre: Array
    scale: Array
    coefficients: Array

    @property
    def cost(self) -> float:
        return self.base.cost

    def log_prob(self, theta: Array) -> Array:
        terms = features((theta - self.centre) / self.scale)
        return self.base.log_prob(theta) + terms @ self.coefficients

    def with_notes(self, theta: Array) -> tuple[Array, Array]:
        return self.log_prob(theta), theta[:, :0]


def fit_screen(base: Target, points: Array, log_prob: Array, log_q: Array) -> Screen | None:
    """From the true density at draws from q. None unless it predicts left-out points well."""
    base_log_prob, usable = base.log_prob(points), np.isfinite(log_prob)
    if not np.isfinite(base_log_prob[usable]).all():
        return None
    gap, log_weights = log_prob[usable] - base_log_prob[usable], (log_prob - log_q)[usable]
    weights = normalised(log_weights / _FLATTENING)
    centre = weights @ points[usable]
    scale = np.sqrt(weights @ (points[usable] - centre) ** 2) + 1e-6
    everywhere = features((points - centre) / scale)
    terms = everywhere[usable]
    ridge = np.diag(
        np.where(np.arange(terms.shape[1]) > points.shape[1], _OTHER_RIDGE, _LINEAR_RIDGE)
    )
    solver = np.linalg.solve((terms.T * weights) @ terms + ridge, terms.T * weights)
    coefficients = solver @ gap
    left_out = (gap - terms @ coefficients) / (1 - np.vecdot(terms, solver.T))
    error = np.sqrt(normalised(log_weights) @ left_out**2)
    wasted = normalised(base_log_prob + everywhere @ coefficients - log_q)[~usable].sum()
    if (
        error > _LARGEST_ERROR
        or wasted > _MOST_WASTED
        or effective_size(log_weights) < points.shape[1]
    ):
        return None
    return Screen(base, centre, scale, coefficients)


def features(u: Array) -> Array:
    """Quadratic near the points and linear far from them, so that the tails stay tame."""
    near = _REACH * np.tanh(u / _REACH)
    i, j = np.triu_indices(u.shape[1], 1)
    return np.column_stack([np.ones(len(u)), u, np.hypot(u, 2), near, near[:, i] * near[:, j]])
