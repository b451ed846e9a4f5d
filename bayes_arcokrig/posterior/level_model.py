"""One level's model: its runs, its options and what it knows of the level below."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayes_arcokrig._advice import option
from bayes_arcokrig._caching import Caching
from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.covariance.base import NUGGET, Covariance
from bayes_arcokrig.covariance.design import Design, Geometry
from bayes_arcokrig.covariance.kernels import Matern
from bayes_arcokrig.covariance.nugget import Nugget
from bayes_arcokrig.covariance.points import Points, Triangle
from bayes_arcokrig.covariance.sampled_variance import SampledVariance
from bayes_arcokrig.covariance.shared_roughness import SharedRoughness
from bayes_arcokrig.covariance.sparing import Sparing
from bayes_arcokrig.covariance.stationary import Stationary
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.blocks.layout import LARGEST_CELL, Layout
from bayes_arcokrig.posterior.blocks.solver import BlockSolver
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.exact.solver import ExactSolver
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.options import LevelOptions
from bayes_arcokrig.posterior.priors import NAMED, Prior
from bayes_arcokrig.posterior.regression import Regression, reduce
from bayes_arcokrig.posterior.sites import STEP, Below, Sites
from bayes_arcokrig.posterior.solver import Solver
from bayes_arcokrig.posterior.uncertain_below import Inheritance, UncertainBelow
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.levels import Runs
from bayes_arcokrig.runs.matching import Lookup, find
from bayes_arcokrig.runs.noise_weights import noise_weights, weighted_variance

# The outputs' correlation is read at one kernel, with a nugget that keeps any design factorisable.
_REFERENCE_NUGGET = 1e-6
# The level below counts as at most so many of its spreads away, so that a step still registers.
_FARTHEST = 1e6


@dataclass(frozen=True, eq=False)
class LevelModel(Caching):
    """Everything about one level that holds for all θ."""

    level: Level
    inputs: Inputs
    options: LevelOptions
    prior: Prior
    design: Design
    regression: Regression
    inheritance: Inheritance | None  # where the level below is uncertain at the runs
    below_box: tuple[float, float]  # its centre and spread there; infinite if it cannot be read
    extensions: tuple[Extension, ...] = ()
    least_dof: float = 0  # ν is raised to this, for a caller that needs a finite variance
    layout: Layout | None = None  # for a level that is solved in blocks
    on_partners: bool = False  # it builds on runs below that have a stated noise
    believed: bool = False  # its stated noise is all the noise, so a nugget is the code's roughness

    @cached_property
    def candidates(self) -> tuple[Covariance, ...]:
        """The covariances that the level averages over: the plain ones, then the extensions."""
        noisy = self.options.noisy and not self.believed
        own = self.options.candidates(self.design, noisy)
        own += [each.build(self.design, noisy) for each in self.extensions]
        if self.believed:
            own = [SharedRoughness(each) if NUGGET in each.places else each for each in own]
        if not self.is_below_uncertain and self.level.sd is None:
            return tuple(own)
        variance = _variance(self.level, self.options, self.regression)
        unit = self.regression.spread[0] ** 2
        inheritance = self.inheritance
        sampled = [SampledVariance(each, variance, unit) for each in own]
        return tuple(UncertainBelow(each, inheritance) if inheritance else each for each in sampled)

    def extended(self, extensions: Sequence[Extension]) -> "LevelModel":
        return replace(self, extensions=tuple(extensions))

    @property
    def may_be_believed(self) -> bool:
        """Whether it has a stated noise, and the user has not said if there is any beyond that."""
        return self.design.sparing is not None

    @property
    def trusts_sd(self) -> bool:
        """Whether its runs have a stated noise, and no more."""
        no_nugget = self.options.weighs_noise and not any(self.options.nuggets)
        return self.believed or (no_nugget and self.level.sd is not None)

    def believing(self) -> "LevelModel":
        return replace(self, believed=self.may_be_believed)

    def in_blocks(self, rates: Array) -> "LevelModel":
        """Solved in blocks, which these inverse ranges lay out."""
        design = replace(self.design, jitter_order=min(self.runs, LARGEST_CELL))
        return replace(
            self,
            design=design,
            layout=Layout(design, rates, self.level.rows_of(self.level.leading)),
        )

    @property
    def is_local(self) -> bool:
        """Whether each prediction comes from the runs near it alone."""
        return self.layout is not None and self.layout.cells > 1

    @property
    def counted(self) -> Index:
        """The runs whose density is in the likelihood."""
        return self.layout.counted if self.layout else np.arange(self.runs)

    @property
    def uncertain_at(self) -> Array:
        """The runs' inputs if the level below's covariance with them counts, and else none."""
        return self.level.x if self.inheritance else self.level.x[:0]

    @property
    def geometry(self) -> Geometry:
        return self.design.geometry

    @property
    def runs(self) -> int:
        return len(self.level.x)

    @property
    def exact(self) -> bool:
        """Whether the regression alone fits the runs."""
        return not self.regression.spread.any()

    @property
    def is_below_uncertain(self) -> bool:
        return self.inheritance is not None or self.design.inherited is not None

    @property
    def builds_on_fit(self) -> bool:
        """Whether it builds on the fit of the level below, and not on that level's runs."""
        return self.is_below_uncertain and not self.on_partners

    @cached_property
    def dof(self) -> float:
        """ν. Given σ², a prediction is Gaussian."""
        if self.candidates[0].samples_variance:
            return np.inf
        return max(self.prior.dof(len(self.counted), self.regression.q), self.least_dof)

    @cached_property
    def powers(self) -> Array:
        """Each output's exponent in the likelihood of a shared φ, (p,).

        Their sum is the effective number of outputs, p² / Σ ρᵢⱼ², where ρ correlates the whitened
        residuals. It is p for independent outputs, and one for copies of one output.
        """
        live = self.regression.spread > 0
        if live.sum() < 2:
            return live.astype(float)
        reference = Nugget(Stationary(self.design, Matern()), noisy=True)
        ranges = self.geometry.extent * np.sqrt(self.design.inputs)
        theta = np.log(np.r_[1 / ranges, _REFERENCE_NUGGET])[None]
        [residual] = self.solver_of(reference, live).at(theta).residuals()
        unit = residual[live] / np.linalg.norm(residual[live], axis=1, keepdims=True)
        return live * live.sum() / ((unit.T @ unit) ** 2).sum()

    def solver(self, candidate: int) -> Solver:
        cautious = self.options.is_extended and not self.inheritance
        return self.solver_of(self.candidates[candidate], self.powers, cautious)

    def solver_of(self, covariance: Covariance, powers: Array, cautious: bool = False) -> Solver:
        common = covariance, self.regression, powers, self.dof, cautious
        if self.layout is None:
            return ExactSolver(*common)
        return BlockSolver(*common, layout=self.layout, blocks=len(self.layout.blocks))

    def density(self, candidate: int) -> Density:
        return Density(self.solver(candidate), self.prior)

    def points(self, x: Array, below: Array) -> Points:
        """Where the level below is `below`, (p, m)."""
        centre, spread = self.below_box
        z = _standardise(x, self.inputs, self.geometry.columns)
        scaled = np.maximum(np.minimum((below[0] - centre) / spread, _FARTHEST), -_FARTHEST)
        return Points(z, scaled, self.design.runs.labels)

    def sites(self, x: Array, below: Below, *, exact: bool = True) -> Sites:
        """With `exact`, a point that a deterministic code has run is given that run's result."""
        x = self.level.as_seen(x)
        inputs, (exact_runs, lookup) = x.take(self.inputs.active, axis=1), self._exact_runs
        per_unit = self.scale_terms(
            self.options.scale(x) if self.regression.has_scale else x[:, :0]
        )
        per_unit[:, -1] += self.options.gamma or 0.0
        terms = self.trend_terms(self.options.trend(x)) + per_unit * below.mean[:, None]
        run = exact_runs[lookup(inputs)] if exact else np.full(len(x), -1)
        points = self.points(x, below.mean)
        if exact and self.may_be_believed:
            points = replace(points, run=self._noisy_runs(inputs))
        return Sites(
            inputs=inputs,
            points=points,
            runs=self.design.runs,
            below=below,
            terms=terms[:, :-1],
            per_unit=per_unit[:, :-1],
            base=terms[:, -1],
            base_slope=per_unit[:, -1],
            known=(known := run >= 0),
            values=self._with_spare[1][run[known]].T,
            step=STEP * self.below_box[1],
        )

    def trend_terms(self, trend: Array) -> Array:
        """The trend's terms (m, h) in the reduced basis, and then their part in the prediction of
        ordinary least squares: (p, q + 1, m)."""
        return self.regression.reducing[..., : trend.shape[1]] @ trend.T

    def scale_terms(self, scale: Array) -> Array:
        """The same for the scale's, for each unit of the level below."""
        return self.regression.reducing[..., len(self.regression.trend) :] @ scale.T

    def run_at(self, x: Array) -> Index:
        """For each point, the run that gives its value exactly, or −1. A noisy run gives none."""
        exact, lookup = self._exact_runs
        return exact[lookup(self.level.as_seen(x)[:, self.inputs.active])]

    def any_run_at(self, sites: Sites) -> Index:
        """For each site, one of the runs at its input, or −1."""
        return self._noisy_runs(sites.inputs)

    @cached_property
    def _exact_runs(self) -> tuple[Index, Lookup]:
        """Their rows, followed by −1, and the way to find them."""
        x = self._with_spare[0]
        rows = np.r_[_exact_rows(self.level, self.options), self.runs : len(x)]
        return np.r_[rows, -1], Lookup(x[rows][:, self.inputs.active])

    @cached_property
    def _noisy_runs(self) -> Lookup:
        return Lookup(self.level.x[:, self.inputs.active])

    @cached_property
    def _with_spare(self) -> tuple[Array, Array]:
        return self.level.with_spare


def _exact_rows(level: Level, options: LevelOptions) -> Index:
    if level.sd is not None:
        return np.flatnonzero(~level.sd.any(axis=1))
    return np.arange(0 if options.noisy else len(level.x))


def partners(runs: Runs, options: tuple[LevelOptions, ...], t: int) -> Array | None:
    """w, the runs of the level below at level t's inputs, (n, p); None if it is uncertain there."""
    level, active, prior = runs.levels[t], runs.inputs.active, options[t].prior
    if t == 0 or options[t].gamma == 0:
        return np.zeros_like(level.y)
    below = runs.levels[t - 1]
    inputs, group = np.unique(below.x[:, active], axis=0, return_inverse=True)
    x = below.as_seen(level.x)[:, active]
    rows, counts = find(x, inputs), np.bincount(group.ravel())
    if (rows < 0).any():
        if prior.is_proper:
            return None
        row = int(np.argmax(rows[level.rows] < 0))
        raise DataError(
            f"{level.label}: {level.name_rows([row])} was not run at the level below, and the "
            f"{prior.name} prior needs a nested design. Use {option('prior', 'jointly_robust')}."
        )
    exact = _exact_rows(below, options[t - 1])
    if (among_exact := find(x, below.x[exact][:, active])).min() >= 0:
        return below.y[exact[among_exact]]
    # Among repeats no run is the partner.
    inherits_noise = options[t].noisy and counts[rows].max() == 1 and may_share_noise(below, level)
    if prior.is_proper and not inherits_noise:
        return None
    totals = np.zeros((len(inputs), below.y.shape[1]))
    np.add.at(totals, group.ravel(), below.y)
    return totals[rows] / counts[rows, None]


def may_share_noise(below: Level, level: Level) -> bool:
    """Noise that is stated is independent of that at any other level."""
    return below.sd is None and level.sd is None


def level_model(
    level: Level,
    inputs: Inputs,
    options: LevelOptions,
    w: Array,
    covariance: Array | None = None,
    *,
    on_partners: bool = False,
) -> LevelModel:
    """The model of a level, given the level below at its inputs: its values w, (n, p), or its
    predictive mean w and `covariance`. Of that, a level in blocks is given the diagonal alone,
    and so is one that builds `on_partners`, whose values and stated variances these are."""
    x, gamma = level.x, options.gamma or 0.0
    scale = options.scale(x) if options.gamma is None else np.empty((len(x), 0))
    weights = _weights(level, options)
    regression = reduce(level.label, options.trend(x), scale, w, level.y, gamma, level.sd, weights)
    # When X fits y exactly, φ has no effect and only a proper prior can say where it lies.
    is_exact = not regression.spread.any()
    prior = NAMED["jointly_robust"] if is_exact and not options.prior.is_proper else options.prior
    centre, spread = 0.0, np.inf
    if (covariance is None or on_partners) and w.shape[1] == 1 and regression.has_scale:
        centre, spread = (w.max() + w.min()) / 2, np.ptp(w)
    design = _design(level, inputs, options.prior.is_proper, prior, (w[:, 0] - centre) / spread)
    if level.sd is not None:
        stated = (level.sd[:, 0] / regression.spread[0]) ** 2
        design = replace(design, stated=stated)
        if options.weighs_noise and len(options.nuggets) > 1:
            runs = Triangle(replace(design.runs, run=level.find(level.x, inputs.active)))
            design = replace(design, pairs=runs, sparing=Sparing.of(stated, weights))
    prior.check(level.label, design.geometry, regression.q, options.noisy)

    inheritance = None
    unrelated = options.gamma is None and regression.blind.all()
    if covariance is not None and covariance.any() and not is_exact and not unrelated:
        if covariance.ndim == 1:
            [b] = regression.coefficients(np.zeros_like(regression.centre))
            gammas = gamma + scale @ b[len(regression.trend) :]
            design = replace(design, inherited=covariance * (gammas / regression.spread[0]) ** 2)
        else:
            variance = _variance(level, options, regression)
            inheritance = Inheritance.of(design, regression, scale, gamma, variance, w, covariance)
    parts = design, regression, inheritance, (centre, spread)
    return LevelModel(level, inputs, options, prior, *parts, on_partners=on_partners)


def _weights(level: Level, options: LevelOptions) -> Array:
    if level.sd is None or not options.weighs_noise:
        return np.ones(len(level.y))
    return noise_weights(level.y[:, 0], level.sd[:, 0])


def _variance(level: Level, options: LevelOptions, regression: Regression) -> float:
    """The centre of the prior of a σ² that is sampled."""
    own = weighted_variance(level.y[:, 0], _weights(level, options))
    return float(max(own, regression.spread[0] ** 2 / len(level.y)))


def _design(
    level: Level, inputs: Inputs, keep_constant: bool, prior: Prior, below: Array
) -> Design:
    """A proper prior can keep the range of an input that is constant at this level, and so carry
    its uncertainty into the intervals."""
    varying = varies(level.x)
    columns = np.setdiff1d(inputs.active[varying[inputs.active] | keep_constant], level.lacks)
    if not len(columns):
        raise DataError(f"{level.label} has all its runs at one input. Add runs at other inputs.")
    z = _standardise(level.x, inputs, columns)
    counts = {i: inputs.count(i) for i in inputs.active.tolist() if i in inputs.labels}
    labels = {k: counts[i] for k, i in enumerate(columns.tolist()) if i in counts}
    extent = np.where((varying & ~inputs.is_label)[columns], np.ptp(z, axis=0), 1.0)
    unit = inputs.spread[np.searchsorted(inputs.active, columns)]
    geometry = Geometry(len(z), extent, unit, columns, len(inputs.names), counts)
    return Design(Triangle(Points(z, below, labels)), geometry, prior)


def _standardise(x: Array, inputs: Inputs, columns: Index) -> Array:
    z = inputs.standardise(x)
    return z if len(columns) == z.shape[1] else z[:, np.searchsorted(inputs.active, columns)]
