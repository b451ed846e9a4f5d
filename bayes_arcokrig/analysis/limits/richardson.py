"""The classical answers from the three finest meshes, by the procedure of Celik et al. (2008).

Meshes are coarsest first, and results are (..., n).
"""

import numpy as np

from bayes_arcokrig._support.arrays import Array, Mask

_SAFETY, _SAFETY_OF_TWO = 1.25, 3.0  # Roache's factors
HIGHEST_ORDER = 30.0  # no order is sought beyond this
_TRIALS, _REFINEMENTS = 64, 8  # of the search for the order
_SLOWEST = 1 / 3  # with a lower order, the results are not seen to settle
_SETTLED = 0.05  # unless they just turned, by under this share of their span


def observed_order(h: Array, y: Array) -> Array:
    """The least p ≥ 0 that solves Celik's equation 3, given a minus sign if the changes grow."""
    sign = np.where(_is_slower(h, y, 0), -1, 1)[..., None]
    order, step = np.zeros(sign.shape), HIGHEST_ORDER
    for _ in range(_REFINEMENTS):
        trials = order + (step := step / _TRIALS) * np.arange(1, _TRIALS)
        falls_short = _is_slower(h, y[..., None, :], sign * trials) == (sign < 0)
        order += step * falls_short.cumprod(axis=-1).sum(axis=-1, keepdims=True)
    return np.asarray(sign * order)[..., 0].round(12)


def _is_slower(h: Array, y: Array, order: Array | float) -> Mask:
    """Whether the last change, beside the one before, is larger than this order would make it."""
    coarse, fine = np.log(h[-3:-1] / h[-2:])
    before, last = y[..., -2] - y[..., -3], y[..., -1] - y[..., -2]
    s = np.where(np.sign(before) == -np.sign(last), -1, 1)
    p = np.maximum(np.abs(order), 1e-9)  # since zero itself gives 0 / 0
    ratio = np.exp(order * fine) * (np.exp(p * coarse) - s) / (np.exp(p * fine) - s)
    return np.asarray(ratio * np.abs(last) > np.abs(before))


def extrapolated(h: Array, y: Array, order: Array) -> tuple[Array, Array]:
    """Richardson's value, and the half-width of the grid convergence index in y's units."""
    has_no_solution = order == -HIGHEST_ORDER
    order = np.where(has_no_solution, 1, np.abs(order).clip(1e-6))
    error = (y[..., -1] - y[..., -2]) / np.expm1(order * np.log(h[-2] / h[-1]))
    return y[..., -1] + error, (_SAFETY if len(h) > 2 else _SAFETY_OF_TWO) * np.abs(error)


def is_unsettled(h: Array, y: Array) -> Mask:
    """Whether the results fail to converge, which two meshes cannot show."""
    if len(h) < 3:
        return np.zeros(y.shape[:-1], dtype=bool)
    before, last = np.moveaxis(np.diff(y[..., -3:]), -1, 0)
    is_large = np.abs(last) > _SETTLED * np.ptp(y, axis=-1)
    return (is_large | (np.sign(before) * np.sign(last) > 0)) & _is_slower(h, y, _SLOWEST)
