"""One level's model: its runs, its options and what it knows of the level below."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_arcokrig._advice import name_rows, option
from bayes_arcokrig._types import EPS, Array, Index
from bayes_arcokrig.data import Inputs, Level, Runs
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.gls import Pairs, whiten
from bayes_arcokrig.kernels import Matern
from bayes_arcokrig.latent import Latent
from bayes_arcokrig.matching import find
from bayes_arcokrig.options import LevelOptions
from bayes_arcokrig.priors import Geometry, Improper, JointlyRobust, Objective, Prior
from bayes_arcokrig.regression import Regression, reduce


@dataclass(frozen=True, eq=False)
class LevelModel:
    """Everything about one level that holds for all φ and all candidates."""

    level: Level
    inputs: Inputs
    options: LevelOptions
    geometry: Geometry
    pairs: Pairs
    regression: Regression
    latent: Latent | None  # set when the level below is uncertain at this level's inputs

    @property
    def prior(self) -> Prior:
        # When X fits y exactly, φ has no effect and only a proper prior can say where it lies.
        objective = isinstance(self.options.prior, Objective | Improper)
        return JointlyRobust() if objective and self.exact else self.options.prior

    @property
    def exact(self) -> bool:
        return not self.regression.spread.any()

    @property
    def dof(self) -> float:
        """ν. Given σ², as on a latent level, the prediction is Gaussian."""
        if self.latent:
            return np.inf
        joint = isinstance(self.prior, Objective) and self.prior.joint
        return self.pairs.n - self.regression.q * (not joint)

    @cached_property
    def powers(self) -> Array:
        """Each output's exponent in the likelihood of a shared φ, (p,).

        Their sum is the effective number of outputs, p² / Σ ρᵢⱼ², where ρ correlates the whitened
        residuals. It is p for independent outputs, and one for copies of one output.
        """
        live = self.regression.spread > 0
        if live.sum() < 2:
            return live.astype(float)
        rate = 1 / (self.geometry.extent * np.sqrt(len(self.geometry.extent)))
        packed = self.pairs.correlation(Matern(), rate[None], np.array([1e-6]))
        residual = self.regression.fit(whiten(packed, self.regression.rows[None])[1]).residual
        unit = residual[0, live] / np.linalg.norm(residual[0, live], axis=1, keepdims=True)
        return live * live.sum() / ((unit.T @ unit) ** 2).sum()

    def standardise(self, x: Array) -> Array:
        """The coordinates that the kernel sees."""
        return _standardise(x, self.inputs, self.geometry.columns)

    def scale_terms(self, x: Array) -> Array:
        """k(x), (m, s), with no columns when γ is not estimated."""
        estimated = self.regression.q > len(self.regression.trend)
        return self.options.scale(x) if estimated else np.empty((len(x), 0))


def partners(runs: Runs, options: tuple[LevelOptions, ...], t: int) -> Array | None:
    """w, the runs of the level below at level t's inputs, (n, p); None if it is uncertain there."""
    level, active = runs.levels[t], runs.inputs.active
    if t == 0 or options[t].gamma == 0:
        return np.zeros_like(level.y)
    below = runs.levels[t - 1]
    inputs, group = np.unique(below.x[:, active], axis=0, return_inverse=True)
    rows, counts = find(level.x[:, active], inputs), np.bincount(group.ravel())
    paper_only = isinstance(options[t].prior, Objective | Improper)
    if (rows < 0).any():
        if not paper_only:
            return None
        row = int(np.argmax(rows[level.rows] < 0))
        raise DataError(
            f"{level.label}: {name_rows([row])} was not run at the level below, and the "
            f"{options[t].prior.name} prior needs a nested design. "
            f"Use {option('prior', 'jointly_robust')}."
        )
    # A deterministic code cannot inherit noise, and among repeats no run is the partner.
    if (
        options[t - 1].noisy
        and not paper_only
        and not (options[t].noisy and counts[rows].max() == 1)
    ):
        return None
    totals = np.zeros((len(inputs), below.y.shape[1]))
    np.add.at(totals, group.ravel(), below.y)
    return totals[rows] / counts[rows, None]


def level_model(
    level: Level, inputs: Inputs, options: LevelOptions, w: Array, covariance: Array | None = None
) -> LevelModel:
    """The model of a level, given the level below at its inputs: its values w, (n, p), or its
    predictive mean w and `covariance`."""
    n, x = len(level.x), level.x
    varies = np.ptp(x, axis=0) > 8 * EPS * np.abs(x).max(axis=0)
    # A proper prior carries the range of an input that is constant here into the intervals.
    proper = not isinstance(options.prior, Objective | Improper)
    columns = inputs.active[varies[inputs.active] | proper]
    z = _standardise(x, inputs, columns)
    extent = np.where(varies[columns], np.ptp(z, axis=0), 1.0)
    geometry = Geometry(n, extent, np.ptp(inputs.bounds[columns], axis=1), columns, x.shape[1])

    gamma = options.gamma or 0.0
    scale = options.scale(x) if options.gamma is None else np.empty((n, 0))
    regression = reduce(level.label, options.trend(x), scale, w, level.y, gamma)
    model = LevelModel(level, inputs, options, geometry, Pairs(z), regression, None)
    _check_prior(model)
    unrelated = options.gamma is None and regression.blind.all()
    if covariance is None or not covariance.any() or model.exact or unrelated:
        return model
    latent = Latent.build(model.pairs, regression, scale, gamma, level.y, w, covariance)
    return replace(model, latent=latent)


def _standardise(x: Array, inputs: Inputs, columns: Index) -> Array:
    return inputs.standardise(x)[:, np.searchsorted(inputs.active, columns)]


def _check_prior(model: LevelModel) -> None:
    prior, d, label = model.prior, len(model.geometry.columns), model.level.label
    if isinstance(prior, JointlyRobust) and prior.a0 is not None and prior.a0 <= -d:
        raise ValueError(
            f"{label}: the jointly robust prior is improper for a0={prior.a0} with {d} inputs. "
            f"Choose a0 > {-d}."
        )
    if not d:
        raise DataError(f"{label} has all its runs at one input. Add runs at other inputs.")
    if isinstance(prior, Objective):
        m = model.pairs.n - model.regression.q * prior.restricted
        if m * (m + 1) // 2 <= d + model.options.noisy:
            raise DataError(
                f"{label} has {model.pairs.n} runs, too few for the {prior.name} prior with {d} "
                "inputs: its information matrix is singular. "
                f"Use {option('prior', 'jointly_robust')}."
            )
