"""y(h) = limit + hᵖ e(h) + r(h), where e is a Gaussian process in h, and r is a remainder.

The limit and the errors' size are integrated out, which leaves a Student-t with one degree of
freedom fewer than there are meshes. The order p, e's shape and the kind of remainder lie on a grid.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import special, stats

from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array, Mask
from bayes_arcokrig.runs.arrays import LARGEST

_STEP = np.log(2) / 8  # between the logs of the orders, which thus include ½, 1, 2 and 4
_ORDERS = np.exp(_STEP * np.arange(-16, 25))
_ORDER_PRIOR = stats.t(4, np.log(1.5), 0.45)  # of log p
_AS_STATED = 0.9  # the prior chance that a stated order is the one that these meshes have
_RANGES = 0.5, 3.0, 20.0  # of e, in units of the coarsest mesh
# Coarse meshes can follow one power closely, while a slower term, as from a corner, waits beneath
# it. So can solver noise, which stays level (a tolerance) or grows (round-off) as the mesh is
# refined. Each entry has the remainder's order over p, which is at most 0 for noise; its size over
# the main term's on the finest mesh; and its prior chance.
_REMAINDERS = [(0, 0, 0.24), (0.35, 0.5, 0.2), (0.65, 0.7, 0.2), (0, 0.1, 0.06), (0, 0.4, 0.06)]
_REMAINDERS += [(share, 5, 0.02) for share in (0.15, 0.25, 0.45)]  # the slower term has taken over
_REMAINDERS += [
    (share, *noise) for share in (0, -1) for noise in [(2, 0.05), (15, 0.03), (300, 0.01)]
]


@dataclass(frozen=True)
class ErrorModels:
    """G models of the errors on n meshes, coarsest first. A study is its n results."""

    orders: Array  # (G,)
    is_stated: Mask
    log_weights: Array  # the prior, and the part of the likelihood that no result changes
    to_limit: Array  # (G, n): the weights of the results in the limit's estimate
    to_misfit: Array  # (G, n − 1, n): those that give whitened residuals
    spread: Array  # (G,): the limit's scale, over the length of those

    @classmethod
    def of(cls, h: Array, order: float | None) -> "ErrorModels":
        orders, chances = _ORDERS, _ORDER_PRIOR.pdf(np.log(_ORDERS))
        chances /= chances.sum()
        if order is not None:
            orders, chances = np.r_[orders, order], np.r_[(1 - _AS_STATED) * chances, _AS_STATED]
        covariances, priors = _covariances(h, orders)
        sd, n = np.sqrt(covariances.diagonal(0, 1, 2)), len(h)
        correlations = covariances / sd[..., None] / sd[:, None] + SOLVER_ERROR * np.eye(n)
        white = np.linalg.inv(np.linalg.cholesky(correlations)) / sd[:, None]
        axes, length = np.linalg.qr(white.sum(axis=2, keepdims=True), mode="complete")
        rotated, length = axes.mT @ white, length[:, 0, 0]
        volumes = np.log(white.diagonal(0, 1, 2)).sum(axis=1) - np.log(np.abs(length))
        return cls(
            orders=np.tile(orders, len(priors)),
            is_stated=np.tile(np.arange(len(orders)) == len(_ORDERS), len(priors)),
            log_weights=np.log(np.outer(priors, chances)).ravel() + volumes,
            to_limit=rotated[:, 0] / length[:, None],
            to_misfit=rotated[:, 1:],
            spread=1 / np.abs(length) / np.sqrt(n - 1),
        )

    def draws(self, y: Array, shares: Array) -> tuple[Array, Array, Array]:
        """For studies (N, n), and uniform numbers (3, N, k): k draws of the limit, of the order,
        and of whether that is the stated one."""
        size, dof = np.ptp(y, axis=1, keepdims=True), y.shape[1] - 1
        changes = (y - y[:, -1:]) / np.where(size > 0, size, 1)
        squares = sum((changes @ each.T) ** 2 for each in self.to_misfit.swapaxes(0, 1)) + 1e-300
        totals = special.softmax(self.log_weights - dof / 2 * np.log(squares), axis=1).cumsum(
            axis=1
        )
        picks = np.array(
            [own[:-1].searchsorted(u) for own, u in zip(totals, shares[0], strict=True)]
        )
        scale = self.spread[picks] * np.sqrt(np.take_along_axis(squares, picks, axis=1))
        offsets = np.vecdot(self.to_limit[picks], changes[:, None])
        offsets += scale * special.stdtrit(dof, shares[1])
        is_stated = self.is_stated[picks]
        orders = self.orders[picks] * np.exp(_STEP * (shares[2] - 0.5) * ~is_stated)
        return y[:, -1:] + size * offsets, orders, is_stated


def _covariances(h: Array, orders: Array) -> tuple[Array, Array]:
    """(kinds × orders, n, n), and each kind's prior chance."""
    logs, gaps = orders[:, None] * np.log(h / h[-1]), np.abs(h[:, None] - h) / h[0]
    shapes = [np.exp(-gaps / each) for each in _RANGES]
    shapes += [(1 + (u := 3**0.5 * gaps / each)) * np.exp(-u) for each in _RANGES]

    def term(share: float) -> Array:
        powers = np.exp(np.minimum(share * logs, np.log(LARGEST)))
        return powers[..., None] * powers[:, None]

    found, chances = [], []
    for shape, (share, size, chance) in product(shapes, _REMAINDERS):
        remainder = term(share) if share > 0 else term(share) * np.eye(len(h))
        found.append(term(1) * shape + size**2 * remainder)
        chances.append(chance / len(shapes))
    return np.concatenate(found), np.array(chances)
