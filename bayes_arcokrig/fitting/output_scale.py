"""Whether the runs are better modelled on a log scale."""

from collections.abc import Sequence

import numpy as np

from bayes_arcokrig._types import Array
from bayes_arcokrig.fitting.screening import Screened

# The log scale must win by so many nats. Where it helps much, it wins by far more.
_MARGIN = 2.0
# A residual counts as no less than this share of the outputs, so that two exact fits tie.
_LEAST_RESIDUAL = 1e-13


def prefers_log(plain: Sequence[Screened], logged: Sequence[Screened]) -> bool:
    return log_lead(plain, logged) > _MARGIN


def log_lead(plain: Sequence[Screened], logged: Sequence[Screened]) -> float:
    """The log Bayes factor, from the same levels and groups of outputs screened on each scale."""
    lead = 0.0
    for on_plain, on_log in zip(plain, logged, strict=True):
        y = on_plain.model.level.y[on_plain.model.counted]
        # Box and Cox's rule: times their geometric mean, the logarithms have the outputs' units.
        units = np.exp(np.log(y).mean(axis=0))
        difference = _per_output(on_log, units, y) - _per_output(on_plain, 1.0, y)
        lead += difference * max(on_plain.model.powers.sum(), 1)
    return float(lead)


def _per_output(screened: Screened, units: Array | float, y: Array) -> float:
    """The log evidence for one effective output, up to a constant that both scales share.

    A level's density is that of its unit residual from an orthonormal X. Unlike X itself, whose
    column for the level below has units, that gives the same verdict in any units.
    """
    model, varies = screened.model, np.ptp(y, axis=0) > 0
    if not varies.any():
        return 0.0
    least = _LEAST_RESIDUAL * np.linalg.norm(y, axis=0)
    sizes = np.maximum(model.regression.spread * units, least)[varies]
    shape = 0.0 if model.exact else screened.log_evidence / model.powers.sum()
    return float(shape - (len(y) - model.regression.q) * np.log(sizes).mean())
