"""The classical answers from the three finest meshes, by the procedure of Celik et al. (2008).

Meshes are coarsest first, and results are (..., n).
"""

import numpy as np

from bayes_arcokrig._types import Array, Mask

_SAFETY, _SAFETY_OF_TWO = 1.25, 3.0  # Roache's factors
_HIGHEST = 30.0  # no order is sought beyond this
_HALVINGS = 50
_SLOWEST = 1 / 3  # with a lower order, the results are not seen to settle
_SETTLED = 0.05  # unless they just turned, by under this share of their span


def observed_order(h: Array, y: Array) -> Array:
    """The p at which the last two changes have their ratio. It is negative if they grow."""
    (coarse, fine), changes = np.log(h[-3:-1] / h[-2:]), np.diff(y[..., -3:])
    before, last = changes[..., 0], changes[..., 1]
    sign, order, step = np.where(np.sign(before) == -np.sign(last), -1, 1), 0 * last, _HIGHEST
    for _ in range(_HALVINGS):
        p = order + 1e-9  # since zero itself gives 0 / 0
        ratio = (np.exp(p * coarse) - sign) / (1 - sign * np.exp(-p * fine))
        order = order + np.where(ratio * np.abs(last) <= np.abs(before), 1, -1) * (step := step / 2)
    return order


def extrapolated(h: Array, y: Array, order: Array) -> tuple[Array, Array]:
    """Richardson's value, and the half-width of the grid convergence index in y's units."""
    order = np.where(order < -_HIGHEST / 2, 1, np.abs(order).clip(1e-6))  # after no change at all
    error = (y[..., -1] - y[..., -2]) / np.expm1(order * np.log(h[-2] / h[-1]))
    return y[..., -1] + error, (_SAFETY if len(h) > 2 else _SAFETY_OF_TWO) * np.abs(error)


def is_unsettled(h: Array, y: Array) -> Mask:
    """Two meshes cannot show that."""
    if len(h) < 3:
        return np.zeros(y.shape[:-1], dtype=bool)
    before, last = np.moveaxis(np.diff(y[..., -3:]), -1, 0)
    is_large = np.abs(last) > _SETTLED * np.ptp(y, axis=-1)
    return (is_large | (np.sign(before) * np.sign(last) > 0)) & (observed_order(h, y) < _SLOWEST)
