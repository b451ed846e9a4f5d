"""The one decision: which coupling a level has.

It is `Observed` where it can be. Otherwise it is `Noisy` if the default model finds partners whose
stated noise is slight, and the fit below is no better a guide. Otherwise it is emulated.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.coupling.base import Coupling, Observed, Unused
from bayes_arcokrig.coupling.emulated import Emulated, EmulatedApart
from bayes_arcokrig.coupling.noisy import Noisy, Partners
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find

# In place of a name: whichever of the others the runs allow.
NOT_NOISY = "not noisy"


class Wishes(Protocol):
    """Of a level's options, those that bear on its coupling."""

    @property
    def gamma(self) -> float | None: ...

    @property
    def noisy(self) -> bool: ...

    @property
    def is_extended(self) -> bool: ...

    @property
    def needs_nesting(self) -> str | None:
        """The name of a prior that does."""


class FitBelow(Protocol):
    """It predicts the level below without noise."""

    def for_level_above(self, x: Array) -> Array: ...

    def joint(self, x: Array) -> tuple[Array, Array]: ...


def before_fitting(
    runs: Runs, wishes: Sequence[Wishes], t: int, chosen: str | None = None
) -> Coupling | None:
    """Level t's, or None if that must wait for the fit below. `chosen` names an earlier choice."""
    x, shares_noise = runs.levels[t].x, _shares_noise(runs, t)
    if chosen == Unused.name:
        return Unused(x, np.zeros_like(runs.levels[t].y), shares_noise=False)
    if chosen == Emulated.name:
        return None
    if chosen != Noisy.name and (w := _observed(runs, wishes, t)) is not None:
        return Observed(x, w, shares_noise)
    if chosen == NOT_NOISY or runs.levels[t - 1].sd is None or not wishes[t].is_extended:
        return None
    partners = Partners.of(runs, t)
    if not (chosen or partners.are_steady):
        return None
    return Noisy.of(x, partners, is_provisional=not chosen)


def after_fitting(
    runs: Runs, t: int, first: Coupling | None, below: FitBelow, *, correlated: bool
) -> Coupling:
    """What a level gets whose `first` was None or provisional. Its solver may not be able to take
    errors that are `correlated`."""
    x, shares_noise = runs.levels[t].x, _shares_noise(runs, t)
    if first is not None:
        partners = Partners.of(runs, t)
        if not partners.are_beaten_by(
            *below.for_level_above(runs.levels[t - 1].x[partners.rows])[:, 0]
        ):
            return first
    if correlated:
        mean, [covariance] = below.joint(x)
        return Emulated(x, mean.T, shares_noise, covariance)
    mean, [variances] = below.for_level_above(x)
    return EmulatedApart(x, mean.T, shares_noise, variances)


def can_serve_many_outputs(runs: Runs, wishes: Sequence[Wishes], t: int) -> bool:
    """An error below differs from one output to the next, so they could not share one matrix."""
    return _observed(runs, wishes, t) is not None


def for_other_runs(name: str) -> str:
    """What stays of a choice when runs are left out, which may make a design nested or not."""
    return name if name in (Noisy.name, Unused.name) else NOT_NOISY


def _shares_noise(runs: Runs, t: int) -> bool:
    """Noise that is stated is independent of that at any other level."""
    return not t or all(level.sd is None for level in runs.levels[t - 1 : t + 1])


def _observed(runs: Runs, wishes: Sequence[Wishes], t: int) -> Array | None:
    """w, the runs of the level below at level t's inputs, (n, p); None if it is latent there."""
    level, active, prior = runs.levels[t], runs.inputs.active, wishes[t].needs_nesting
    if t == 0 or wishes[t].gamma == 0:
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
    exact = below.exact_rows(wishes[t - 1].noisy)
    if (among_exact := find(x, below.x[exact][:, active])).min() >= 0:
        return below.y[exact[among_exact]]
    # Among repeats no run is the partner.
    if not (prior or (wishes[t].noisy and counts[rows].max() == 1 and _shares_noise(runs, t))):
        return None
    totals = np.zeros((len(inputs), below.y.shape[1]))
    np.add.at(totals, group.ravel(), below.y)
    return totals[rows] / counts[rows, None]
