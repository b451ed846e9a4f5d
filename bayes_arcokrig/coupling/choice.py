"""Which coupling a level has: `Observed` where it can be, and else `Emulated`.

The others must be asked for by name, as the default model and a saved fit may do.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from bayes_arcokrig._support.advice import option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig.coupling.base import Coupling, Observed, Uncoupled
from bayes_arcokrig.coupling.dependence import CHAIN, Dependence, weighted_sum
from bayes_arcokrig.coupling.emulated import Emulated, EmulatedDiagonal, Predicted
from bayes_arcokrig.coupling.informed import Informed
from bayes_arcokrig.coupling.noisy import NoisyPartners
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import find

# These build on the fit below, whatever the design.
_ON_THE_FIT = NoisyPartners.name, Informed.name


class CouplingOptions(Protocol):
    """The options of a level that bear on its coupling."""

    @property
    def gamma(self) -> float | None: ...

    @property
    def noisy(self) -> bool: ...

    @property
    def needs_nesting(self) -> str | None:
        """The name of a prior that does."""


class ParentSum(Protocol):
    """The sum w of some fitted levels at m points, without noise."""

    @property
    def terms(self) -> Array | None: ...

    @property
    def mean(self) -> Array: ...

    def covariance(self) -> Array: ...


class FitBelow(Protocol):
    """The fitted levels below."""

    def read(self, dependence: Dependence, x: Array, *, smooth: bool = True) -> ParentSum: ...

    def for_level_above(self, x: Array, dependence: Dependence) -> Array: ...

    def reads_roughness(self, t: int) -> bool: ...


def before_fitting(
    runs: Runs,
    options: Sequence[CouplingOptions],
    t: int,
    name: str | None = None,
    dependence: Dependence = CHAIN,
) -> Coupling | None:
    """Level t's, or None if that must wait for the fit below."""
    if name == Uncoupled.name:
        return Uncoupled.of(runs.levels[t])
    if name in _ON_THE_FIT or dependence != CHAIN:
        return None
    w = _observed(runs, options, t, t - 1)
    return None if w is None else Observed(runs.levels[t].x, w, _shares_noise(runs, t))


def on_partners(
    runs: Runs,
    options: Sequence[CouplingOptions],
    name: str | None,
    dependence: Dependence,
    below: FitBelow,
    t: int,
) -> Coupling | None:
    """The coupling of a level whose runs have a partner in each of its parents, or else None."""
    weights, partners, x = dependence.weights_of(t, runs.outputs), {}, runs.levels[t].x
    if not weights:
        return Uncoupled.of(runs.levels[t])
    is_rough = not dependence.smooth and all(map(below.reads_roughness, weights))
    if name in _ON_THE_FIT or not is_rough:
        return None
    for s in weights:
        if (values := _observed(runs, options, t, s)) is None:
            return None
        partners[s] = values.T
    terms = below.read(dependence, x).terms if dependence.has_terms else None
    w = weighted_sum(weights, partners).T
    return Observed(x, w, _shares_noise(runs, t), dependence=dependence, terms=terms)


def on_fit(
    runs: Runs, name: str, dependence: Dependence, below: FitBelow, t: int, *, correlated: bool
) -> Coupling:
    """The coupling of a level that lacks exact partners. `correlated` says whether its solver can
    take a full covariance of errors."""
    x, shares_noise = runs.levels[t].x, _shares_noise(runs, t) and not dependence.smooth
    found: Coupling
    if name == NoisyPartners.name:
        found = NoisyPartners.of(runs, t)
    elif name == Predicted.name:
        found = Predicted(x, below.for_level_above(x, dependence)[0].T, shares_noise=False)
    elif name == Informed.name:
        parents, [s] = below.read(dependence, x, smooth=False), dependence.parents_of(t)
        found = Informed(x, parents.mean.T, False, parents.covariance()[0], below=runs.levels[s].y)
    elif correlated:
        parents = below.read(dependence, x, smooth=False)
        found = Emulated(x, parents.mean.T, shares_noise, parents.covariance()[0])
    else:
        mean, [variances] = below.for_level_above(x, dependence)
        found = EmulatedDiagonal(x, mean.T, shares_noise, variances)
    terms = below.read(dependence, x).terms if dependence.has_terms else None
    return replace(found, dependence=dependence, terms=terms)


def _shares_noise(runs: Runs, t: int) -> bool:
    """Noise that is stated is independent of that at any other level."""
    return not t or all(level.sd is None for level in runs.levels[t - 1 : t + 1])


def _observed(runs: Runs, options: Sequence[CouplingOptions], t: int, s: int) -> Array | None:
    """The runs of the lower level s at level t's inputs, (n, p); None if it is latent there."""
    level, active, prior = runs.levels[t], runs.inputs.active, options[t].needs_nesting
    if t == 0 or options[t].gamma == 0:
        return np.zeros_like(level.y)
    below = runs.levels[s]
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
    exact = below.exact_rows(options[s].noisy)
    if (among_exact := find(x, below.x[exact][:, active])).min() >= 0:
        return below.y[exact[among_exact]]
    # Among repeats no run is the partner, and noise passes only from one level to the next.
    is_shared = options[t].noisy and s == t - 1 and _shares_noise(runs, t)
    if not (prior or (is_shared and counts[rows].max() == 1)):
        return None
    totals = np.zeros((len(inputs), below.y.shape[1]))
    np.add.at(totals, group.ravel(), below.y)
    return totals[rows] / counts[rows, None]
