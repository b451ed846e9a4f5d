"""Which coupling a level has: `Observed` where it can be, and else `Emulated`.

The others must be asked for by name, as the default model and a saved fit may do.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.coupling.base import Coupling, Observed, Uncoupled
from bayes_arcokrig.coupling.emulated import Emulated, EmulatedDiagonal, Predicted
from bayes_arcokrig.coupling.noisy import NoisyPartners
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find


class CouplingOptions(Protocol):
    """The options of a level that bear on its coupling."""

    @property
    def gamma(self) -> float | None: ...

    @property
    def noisy(self) -> bool: ...

    @property
    def needs_nesting(self) -> str | None:
        """The name of a prior that does."""


class FitBelow(Protocol):
    """The fitted levels below, which predict without noise."""

    def for_level_above(self, x: Array) -> Array: ...

    def joint(self, x: Array) -> tuple[Array, Array]: ...


def before_fitting(
    runs: Runs, options: Sequence[CouplingOptions], t: int, name: str | None = None
) -> Coupling | None:
    """Level t's, or None if that must wait for the fit below."""
    if name == Uncoupled.name:
        return Uncoupled.of(runs.levels[t])
    w = None if name == NoisyPartners.name else _observed(runs, options, t)
    return None if w is None else Observed(runs.levels[t].x, w, _shares_noise(runs, t))


def after_fitting(runs: Runs, t: int, name: str, below: FitBelow, *, correlated: bool) -> Coupling:
    """The coupling of a level that had to wait for the fit below. `correlated` says whether its
    solver can take a full covariance of errors."""
    x, shares_noise = runs.levels[t].x, _shares_noise(runs, t)
    if name == NoisyPartners.name:
        return NoisyPartners.of(runs, t)
    if name == Predicted.name:
        return Predicted(x, below.for_level_above(x)[0].T, shares_noise=False)
    if correlated:
        mean, [covariance] = below.joint(x)
        return Emulated(x, mean.T, shares_noise, covariance)
    mean, [variances] = below.for_level_above(x)
    return EmulatedDiagonal(x, mean.T, shares_noise, variances)


def _shares_noise(runs: Runs, t: int) -> bool:
    """Noise that is stated is independent of that at any other level."""
    return not t or all(level.sd is None for level in runs.levels[t - 1 : t + 1])


def _observed(runs: Runs, options: Sequence[CouplingOptions], t: int) -> Array | None:
    """w, the runs of the level below at level t's inputs, (n, p); None if it is latent there."""
    level, active, prior = runs.levels[t], runs.inputs.active, options[t].needs_nesting
    if t == 0 or options[t].gamma == 0:
        return np.zeros_like(level.y)
    below = runs.levels[t - 1]
    inputs, group = np.unique(below.x[:, active], axis=0, return_inverse=True)
    x = below.as_seen(level.x)[:, active]
    rows, counts = find(x, inputs), np.bincount(group.ravel())
    if (rows < 0).any():
        if not prior:
            return None
        row = int(np.argmax(rows[level.rows] < 0))
        raise DataError(
            f"{level.label}: {level.name_rows([row])} was not run at the level below, and the "
            f"{prior} prior needs a nested design. Use {option('prior', 'jointly_robust')}."
        )
    exact = below.exact_rows(options[t - 1].noisy)
    if (among_exact := find(x, below.x[exact][:, active])).min() >= 0:
        return below.y[exact[among_exact]]
    # Among repeats no run is the partner.
    if not (prior or (options[t].noisy and counts[rows].max() == 1 and _shares_noise(runs, t))):
        return None
    totals = np.zeros((len(inputs), below.y.shape[1]))
    np.add.at(totals, group.ravel(), below.y)
    return totals[rows] / counts[rows, None]
