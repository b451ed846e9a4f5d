"""y(h) = limit + hᵖ e(h) + r(h), where e is a Gaussian process in h, and r is a remainder.

The limit and the errors' size are integrated out, which leaves a Student-t with one degree of
freedom fewer than there are meshes. The order p, e's shape and the kind of remainder lie on a grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import stats

from bayes_arcokrig._support.arrays import SOLVER_ERROR, Array, Index, Mask
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig._support.picks import evenly, midpoints
from bayes_arcokrig.analysis.monte_carlo import BATCHES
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
# A study first weighs this number of models for each draw, and one pilot study proposes as many.
_MODELS_PER_DRAW = 8
_LEAST_ESS = 24  # of those models: with fewer, it weighs more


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

    def draws(self, y: Array, variates: Array) -> tuple[Array, Array, Array]:
        """For studies (N, n): k draws of the limit, of the order, and of whether that is the stated
        one. The `variates` (3, N, k) are uniform, but for the last, which are Student-t."""
        size, k = np.ptp(y, axis=1, keepdims=True), variates.shape[-1]
        changes = (y - y[:, -1:]) / np.where(size > 0, size, 1)
        for models, log_weights in self._shortlists(changes, _MODELS_PER_DRAW * k):
            batches = changes.reshape(len(models), -1, y.shape[1])
            squares, weights = _posterior(self.to_misfit[models], log_weights[:, None], batches)
            if np.vecdot(weights, weights).mean() < 1 / _LEAST_ESS:
                break
        places = _by_weight(weights.reshape(len(y), -1), variates[0])
        picks = np.take_along_axis(models, places.reshape(len(models), -1), 1).reshape(len(y), k)
        misfit = np.sqrt(np.take_along_axis(squares.reshape(len(y), -1), places, axis=1))
        offsets = (self.to_limit.take(picks, axis=0) @ changes[..., None])[..., 0]
        offsets += self.spread[picks] * misfit * variates[2]
        is_stated = self.is_stated[picks]
        orders = self.orders[picks] * np.exp(_STEP * (variates[1] - 0.5) * ~is_stated)
        return y[:, -1:] + size * offsets, orders, is_stated

    def _shortlists(self, changes: Array, count: int) -> Iterator[tuple[Index, Array]]:
        """Ever longer lists of the models that each batch of studies weighs, with their
        `log_weights`, (batches, ·). The last has all the models. Those before it are importance
        samples, from the mean posterior of a few studies, and are stratified by order."""
        by_change, by_order = np.argsort(changes[:, -2]), self._by_order
        while count < len(by_order) / 2:
            pilots = changes[by_change[evenly(count // _MODELS_PER_DRAW, len(changes))]]
            proposal = _posterior(self.to_misfit, self.log_weights, pilots)[1].mean(axis=0)
            [places] = _by_weight(proposal[None, by_order], midpoints(BATCHES * count)[None])
            models = by_order[places].reshape(count, BATCHES).T
            yield models, self.log_weights[models] - np.log(proposal[models])
            count *= 4
        yield np.arange(len(by_order))[None], self.log_weights[None]

    @cached_property
    def _by_order(self) -> Index:
        return np.lexsort([self.spread, self.orders])


def _posterior(to_misfit: Array, log_weights: Array, changes: Array) -> tuple[Array, Array]:
    """For studies (..., N, n) under models (..., G, n − 1, n): the sums of squared residuals, and
    the models' probabilities, each (..., N, G). It works in place, as this is most of the time."""
    squares = np.full((*changes.shape[:-1], to_misfit.shape[-3]), 1e-300)
    weights = np.empty_like(squares)
    for row in np.moveaxis(to_misfit, -2, 0):
        squares += np.square(np.matmul(changes, row.mT, out=weights), out=weights)
    np.log(squares, out=weights)
    weights *= -to_misfit.shape[-2] / 2
    weights += log_weights
    weights -= weights.max(axis=-1, keepdims=True)
    np.exp(weights, out=weights)
    weights /= weights.sum(axis=-1, keepdims=True)
    return squares, weights


def _by_weight(weights: Array, shares: Array) -> Index:
    """For rows of weights that sum to one, the places that lie at some uniform `shares` of each."""
    rows, width = np.arange(len(weights))[:, None], weights.shape[1]
    return (weights.cumsum().searchsorted(rows + shares) - rows * width).clip(0, width - 1)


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
