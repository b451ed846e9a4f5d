"""One level's model: its runs, its options and what it knows of the level below."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from bayes_arcokrig._support.arrays import Array, Index, is_traced
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig.algebra.regression import Regression
from bayes_arcokrig.coupling.base import Coupling, LevelBelow, MeanFunction
from bayes_arcokrig.covariance.base import Covariance
from bayes_arcokrig.covariance.candidate import Candidate
from bayes_arcokrig.covariance.design import Design, Geometry
from bayes_arcokrig.covariance.excess_noise import ExcessNoise
from bayes_arcokrig.covariance.kernels import Kernel, Matern
from bayes_arcokrig.covariance.nugget import Nugget
from bayes_arcokrig.covariance.parts import stationary
from bayes_arcokrig.covariance.points import Points, Triangle
from bayes_arcokrig.covariance.sampled_variance import SampledVariance
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.posterior.density import Density
from bayes_arcokrig.posterior.exact.deletion import leave_each_out
from bayes_arcokrig.posterior.exact.factors import factorise
from bayes_arcokrig.posterior.exact.solver import ExactSolver
from bayes_arcokrig.posterior.extensions import Extension
from bayes_arcokrig.posterior.options import LevelOptions
from bayes_arcokrig.posterior.priors import NAMED, JointlyRobust, Prior, as_prior
from bayes_arcokrig.posterior.sites import STEP, Sites
from bayes_arcokrig.posterior.solver import Solver, SolverKind
from bayes_arcokrig.posterior.solver_kinds import exact_kind
from bayes_arcokrig.runs.inputs import Inputs, varies
from bayes_arcokrig.runs.level import Level
from bayes_arcokrig.runs.matching import RowLookup

# The outputs' correlation is read at one kernel, with a nugget that keeps any design factorisable.
_REFERENCE_NUGGET = 1e-6
# The level below is clipped to this number of its spreads, so that a small step still registers.
_FARTHEST = 1e6
# The shape of the ranges' prior for a level of few runs. The usual ½ puts much weight on endless
# ranges, under which runs that agree with the level below would vouch for it everywhere.
_FEW_RUNS_SHAPE = 2

# A run's variance is the sum of what was stated, the error below, and a nugget. That is the code's
# roughness, or noise, or noise in excess of a stated one, which spares the most precise runs.
NuggetRole = Literal["roughness", "noise", "excess_noise"]


@dataclass(frozen=True, eq=False)
class LevelModel(Caching):
    """Everything about one level that holds for all θ."""

    level: Level
    inputs: Inputs
    options: LevelOptions
    prior: Prior
    design: Design
    mean: MeanFunction
    coupling: Coupling
    solver_kind: SolverKind
    below_box: tuple[float, float]  # the level below's centre and spread; infinite if not readable
    extensions: tuple[Extension, ...] = ()
    least_dof: float = 0  # ν is raised to this, for a caller that needs a finite variance
    stated_noise_only: bool = False  # so a nugget is the code's roughness

    @cached_property
    def candidates(self) -> tuple[Candidate, ...]:
        """The covariances that the level averages over: the plain ones, then the extensions."""
        noisy = self.options.noisy and not self.stated_noise_only
        own: list[Covariance] = []
        for k in self.options.kernels:
            smooth = stationary(self.design, k) if isinstance(k, Kernel) else k(self.design)
            own += [smooth.plus(Nugget(noisy)) if has else smooth for has in self.options.nuggets]
        own += [each.build(self.design, noisy) for each in self.extensions]
        return tuple(self.coupling.candidate(each, self.mean) for each in own)

    def extended(self, extensions: Sequence[Extension]) -> "LevelModel":
        return replace(self, extensions=tuple(extensions))

    @property
    def nugget_role_is_open(self) -> bool:
        """Whether it has a stated noise, and the user has not said if there is any beyond that."""
        return self.design.sparing is not None

    @property
    def nugget_role(self) -> NuggetRole:
        if self.stated_noise_only or not self.options.noisy:
            return "roughness"
        return "excess_noise" if self.design.sparing else "noise"

    def with_nugget_as(self, role: NuggetRole) -> "LevelModel":
        if not self.nugget_role_is_open:
            return self
        design = replace(self.design, sparing=None) if role == "noise" else self.design
        return replace(self, design=design, stated_noise_only=role == "roughness")

    @property
    def trusts_sd(self) -> bool:
        """Whether its runs have a stated noise, and no more."""
        no_nugget = not any(self.options.nuggets)
        return self.stated_noise_only or (no_nugget and self.level.sd is not None)

    def solved_exactly(self) -> "LevelModel":
        design = replace(self.design, fixed_jitter=None)
        return replace(self, design=design, solver_kind=exact_kind(self.level))

    @property
    def regression(self) -> Regression:
        return self.mean.regression

    @property
    def counted(self) -> Index:
        """The runs whose density is in the likelihood."""
        return self.solver_kind.counted(self.runs)

    @property
    def runs_per_point(self) -> int:
        """How many numbers a prediction holds for each point and draw, beside its result."""
        return self.runs * self.solver_kind.workload.reads_all_runs

    @property
    def remarks(self) -> list[str]:
        return [each for each in (self.coupling.remark, self.solver_kind.remark) if each]

    @property
    def geometry(self) -> Geometry:
        return self.design.geometry

    @property
    def runs(self) -> int:
        return len(self.level.x)

    @cached_property
    def spacing(self) -> float:
        """The median distance from a run to the nearest other, in the standardised inputs."""
        z = self.design.runs.z
        return float(np.median(KDTree(z).query(z, [2])[0]))

    @property
    def exact(self) -> bool:
        """Whether the regression alone fits the runs."""
        return not self.regression.spread.any()

    @cached_property
    def dof(self) -> float:
        """ν. Given σ², a prediction is Gaussian."""
        if isinstance(self.candidates[0], SampledVariance):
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
        reference = Candidate(stationary(self.design, Matern(), Nugget(noisy=True)))
        ranges = self.geometry.extent * np.sqrt(self.design.inputs)
        theta = np.log(np.r_[1 / ranges, _REFERENCE_NUGGET])[None]
        exact = ExactSolver(reference, self.regression, live, self.dof)
        [residual] = self.solver_kind.solver(exact).at(theta).residuals()
        unit = residual[live] / np.linalg.norm(residual[live], axis=1, keepdims=True)
        return live * live.sum() / ((unit.T @ unit) ** 2).sum()

    def solver(self, candidate: int) -> Solver:
        cross_validates = self.options.is_extended and not len(self.coupling.correlated_at)
        parts = self.candidates[candidate], self.regression, self.powers, self.dof
        return self.solver_kind.solver(ExactSolver(*parts, cross_validates))

    def density(self, candidate: int) -> Density:
        return Density(self.solver(candidate))

    def left_out(self, candidate: int, theta: Array, rows: Index) -> Array:
        """Each of some runs, predicted at one θ from the rest of them and the level below.

        The result has the Student-t locations and scales, (2, rows, p). They are not finite where
        the rest cannot identify the trend.
        """
        own, regression = self.candidates[candidate], self.regression
        if len(rows) < self.runs:
            own, regression = own.of_runs(rows), regression.at(rows)
        dof = min(self.dof, len(rows) - regression.q)
        solver = ExactSolver(own, regression, self.powers, dof, cross_validates=True)
        with np.errstate(all="ignore"):
            errors, scales = leave_each_out(factorise(solver, theta[None]))[:, 0].mT
        return np.array([self.level.y[rows] - errors, scales])

    def points(self, x: Array, below: Array) -> Points:
        """Where the level below is `below`, (p, m)."""
        centre, spread = self.below_box
        z = _standardise(x, self.inputs, self.geometry.columns)
        scaled = np.maximum(np.minimum((below[0] - centre) / spread, _FARTHEST), -_FARTHEST)
        return Points(z, scaled, self.design.runs.labels)

    def sites(
        self, x: Array, below: LevelBelow, *, exact: bool = True, rough: bool = True
    ) -> Sites:
        """New points as this level sees them. With `exact`, a point that a deterministic code has
        run is given that run's result. Without `rough`, they are of the smooth response alone."""
        x, exact = self.level.as_seen(x), exact and rough
        exact_rows, lookup = self._exact_rows
        # A traced point equals no other.
        inputs = (np.full(x.shape, np.nan) if is_traced(x) else x).take(self.inputs.active, axis=1)
        scale = self.options.scale(x) if self.regression.has_scale else x[:, :0]
        h, reducing = len(self.regression.trend), self.regression.reducing
        first = self.regression.first_scale_term
        per_unit = reducing[..., first:] @ scale.T
        per_unit[:, -1] += self.options.gamma or 0.0
        terms = reducing[..., :h] @ self.options.trend(x).T + per_unit * below.mean[:, None]
        if first > h:
            terms += reducing[..., h:first] @ below.terms
        run = exact_rows[lookup(inputs)] if exact else np.full(len(x), -1)
        points = self.points(x, below.mean)
        if exact and self.nugget_role_is_open:
            points = replace(points, run=self.any_run_at(inputs))
        return Sites(
            inputs=inputs,
            points=points,
            below=below,
            regression=np.stack([terms, per_unit]),
            known=(known := run >= 0),
            values=self._with_spare[1][run[known]].T,
            step=STEP * self.below_box[1],
            rough=rough,
        )

    @cached_property
    def any_run_at(self) -> RowLookup:
        """For each row of active inputs, one of the runs there, or −1."""
        return RowLookup(self.level.x[:, self.inputs.active])

    @cached_property
    def exact_runs(self) -> tuple[Array, Array]:
        """The inputs and outputs of the runs that a prediction gives back."""
        (x, y), rows = self._with_spare, self._exact_rows[0][:-1]
        return x[rows], y[rows]

    @cached_property
    def _exact_rows(self) -> tuple[Index, RowLookup]:
        """The rows of the `exact_runs`, followed by −1, and the way to find them."""
        x = self._with_spare[0]
        rows = np.r_[self.level.exact_rows(self.options.noisy), self.runs : len(x)]
        return np.r_[rows, -1], RowLookup(x[rows][:, self.inputs.active])

    @cached_property
    def _with_spare(self) -> tuple[Array, Array]:
        return self.level.with_spare


def level_model(
    level: Level, inputs: Inputs, options: LevelOptions, coupling: Coupling
) -> LevelModel:
    x, w, gamma = level.x, coupling.values, options.gamma or 0.0
    scale = options.scale(x) if options.gamma is None else np.empty((len(x), 0))
    mean = coupling.mean_function(level, options.trend(x), scale, gamma)
    regression = mean.regression
    # When X fits y exactly, φ has no effect and only a proper prior can say where it lies.
    is_exact = not regression.spread.any()
    prior = NAMED["jointly_robust"] if is_exact and not options.prior.is_proper else options.prior
    if coupling.has_proper_prior:
        prior = as_prior(JointlyRobust(a0=_FEW_RUNS_SHAPE - len(inputs.active)))
    centre, spread = 0.0, np.inf
    if w.shape[1] == 1 and regression.has_scale and not coupling.has_proper_prior:
        centre, spread = (w.max() + w.min()) / 2, np.ptp(w)
    design = _design(level, inputs, options.prior.is_proper, prior, (w[:, 0] - centre) / spread)
    if level.sd is not None:
        stated = (level.sd[:, 0] / regression.spread[0]) ** 2
        design = replace(design, stated=stated)
        if len(options.nuggets) > 1:
            runs = Triangle(replace(design.runs, run=level.find(level.x, inputs.active)))
            design = replace(design, pairs=runs, sparing=ExcessNoise.of(stated, level.weights))
    prior.check(level.label, design.geometry, regression.q, options.noisy)
    coupling, design = coupling.under(mean, design)
    kind, design = options.solver_kind.laid_out(design, regression, level.rows_of(level.leading))
    return LevelModel(level, inputs, options, prior, design, mean, coupling, kind, (centre, spread))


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
