"""The chain of levels, and the one walk up it from which every prediction comes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.coupling.base import Coupling, LevelBelow
from bayes_arcokrig.coupling.dependence import CHAIN, Dependence
from bayes_arcokrig.posterior.bases import UserBasis
from bayes_arcokrig.posterior.level_model import LevelModel
from bayes_arcokrig.posterior.solver import (
    CACHE_DOUBLES,
    FEWEST_AT_ONCE,
    POINTS_AT_ONCE,
    WORK_DOUBLES,
)
from bayes_arcokrig.predictive.conditional import Conditional
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.jump_smoothing import JumpSmoother, smoothers_of
from bayes_arcokrig.predictive.level_prediction import LevelPrediction, LevelSum
from bayes_arcokrig.predictive.smearing import Smearing
from bayes_arcokrig.predictive.stencil import Stencil
from bayes_arcokrig.predictive.thinning import probes
from bayes_arcokrig.runs.levels import Runs

# The slopes that a level above draws on are differences over this share of an input's spread. They
# are terms of its mean and need not be exact, while a shorter step would magnify rounding errors.
_SLOPE_STEP = 0.02
_MOST_AT_ONCE = 2048  # points, where the runs are few enough for the memory


@dataclass(frozen=True, eq=False)
class Emulator(Caching):
    """The fitted levels of outputs that share their ranges. It predicts the highest of them.

    Points are (m, d) in the user's units, as `Runs.as_held` leaves them. Results are on the
    outputs' scales.
    """

    runs: Runs
    levels: tuple[FittedLevel, ...]

    @property
    def top(self) -> FittedLevel:
        return self.levels[-1]

    @cached_property
    def lower(self) -> "Emulator":
        """The one on which the top level was fitted, if it serves, with all that it has cached."""
        known, levels = self.top.lower, self.levels[:-1]
        if isinstance(known, Emulator) and known.runs is self.runs and known.levels == levels:
            return known
        return Emulator(self.runs, levels)

    def up_to(self, t: int) -> "Emulator":
        return self if t + 1 == len(self.levels) else self.lower.up_to(t)

    def walk(
        self,
        x: Array,
        *,
        spread: bool = False,
        noise: bool = False,
        smooth: bool = True,
        rough: bool = True,
    ) -> list[LevelPrediction]:
        """Predict each level at x from the levels below it, lowest first, as the top one sees them.

        Without `spread` the predictions have no pointwise variance, which takes most of the time.
        With `noise` the top level's is that of a new run. Without `smooth` the means keep their
        jumps at the runs, as the likelihood of a level above takes them. Without `rough` they are
        of the response beneath any roughness, which has no jumps.
        """
        if not self.levels:
            return []
        model, coupling, at_runs = self.top.model, self.top.model.coupling, self._below_at_runs
        below = self.lower.read(
            coupling.dependence,
            x,
            spread=spread,
            noise=noise and coupling.shares_noise,
            smooth=smooth,
            rough=rough or bool(at_runs),  # it must be read as it was at the runs
        )
        with_runs = at_runs.covariance(below)[0] if at_runs else np.empty((0, len(x)))
        variance = below.variance if spread and at_runs else None
        sites = model.sites(
            x, LevelBelow(below.mean, with_runs, variance, below.terms), rough=rough
        )
        shift = self.shift if smooth and rough else None
        here = LevelPrediction(self.top, x, sites, below, at_runs, spread, noise, shift)
        return [*below.levels, here]

    def read(
        self, dependence: Dependence, x: Array, *, rough: bool = True, **how: bool
    ) -> LevelSum:
        """What a level above draws on, from a `walk`."""
        levels = self.walk(x, rough=rough and not dependence.smooth, **how)
        weights = dependence.weights_of(len(levels), self.runs.outputs)
        terms = [levels[s].mean for s in weights][1:] if dependence.has_terms else []
        if dependence.shifted:
            terms += [*self.slopes_of(dependence, x)]
        shape = len(self.runs.outputs), len(x)
        return LevelSum(tuple(levels), weights, shape, np.stack(terms, axis=1) if terms else None)

    def slopes_of(self, dependence: Dependence, x: Array) -> Array:
        """Those of the parents' smooth sum in its `shifted` standardised inputs, (k, p, m)."""
        parents = replace(dependence, shifted=(), smooth=True)
        around = Stencil(self.runs.inputs, x, dependence.shifted, _SLOPE_STEP)
        return around.slopes(np.hstack([self.read(parents, v).mean for v in self._split(around.x)]))

    def reads_roughness(self, t: int) -> bool:
        """Whether the top level's `walk` has the roughness of level t."""
        return not any(level.model.coupling.dependence.smooth for level in self.levels[t + 1 :])

    def response(self, x: Array, *, spread: bool = False, smooth: bool = True) -> LevelPrediction:
        """The top level without noise, as the user sees it."""
        return self.smeared(self.walk(x, spread=spread, smooth=smooth)[-1])

    def smeared(self, top: LevelPrediction) -> LevelPrediction:
        """Add any `smearing` to the top level's prediction. No level above builds on that."""
        return replace(top, smearing=self.smearing.with_error(top.x)) if self.smearing else top

    def mean(self, x: Array) -> Array:
        """The mean that a level above builds on, (p, m). With no levels it is zero."""
        return self.walk(x)[-1].mean if self.levels else np.zeros((len(self.runs.outputs), len(x)))

    def conditionals(self, x: Array, spread: bool = True, noise: bool = True) -> list[Conditional]:
        """Each level's distribution given the one below. The quantiles come from these."""
        if not self.levels:
            return []
        top = self.walk(x, spread=spread, noise=True)[-1] if noise else None
        return (top or self.response(x, spread=spread)).conditionals

    def chunks(self, x: Array, spread: bool, noise: bool) -> Iterator[list[Conditional]]:
        """`conditionals` for a few points at a time, which bounds the memory."""
        return (self.conditionals(some, spread, noise) for some in self._in_parts(x))

    def marginals(self, x: Array) -> Array:
        """The `response`'s mean and variance, (2, p, m)."""
        return np.dstack([self.response(v, spread=True).marginals for v in self._in_parts(x)])

    def for_level_above(
        self, x: Array, dependence: Dependence = CHAIN, *, smooth: bool = True
    ) -> Array:
        """The mean and variance that a level above builds on, (2, p, m)."""
        parts = (
            self.read(dependence, some, spread=True, smooth=smooth) for some in self._in_parts(x)
        )
        return np.dstack([np.array([each.mean, each.variance]) for each in parts])

    def apart(self, coupling: Coupling, x: Array) -> LevelBelow:
        """The means that a level above draws on, taken to have no error."""
        found = self.read(coupling.dependence, x)
        return coupling.apart(found.mean, found.terms)

    def in_groups(self, x: Array) -> tuple[Array, Array]:
        """The `response`'s mean and covariance within each of g groups of points (g, m, d), with
        no smoothing of jumps: (g, p, m) and (g, p, m, m)."""
        top, (g, m, _) = self.response(x.reshape(-1, x.shape[-1]), smooth=False), x.shape
        mean, covariance = top.mean.reshape(-1, g, m), top.covariance(groups=g).reshape(-1, g, m, m)
        return mean.swapaxes(0, 1), covariance.swapaxes(0, 1)

    def is_top(self, model: LevelModel) -> bool:
        return model.level.name == self.runs.levels[-1].name

    def probed(self, level: FittedLevel) -> list[list[Conditional]]:
        """One more level's `conditionals` at some probes, half of them with noise. There are none
        under a user's basis, which may be undefined at points that the user did not ask about."""
        whole = Emulator(self.runs, (*self.levels, replace(level, lower=self)))
        options = [each.model.options for each in whole.levels]
        if any(isinstance(v, UserBasis) for each in options for v in (each.trend, each.scale)):
            return []
        x = probes(self.runs, len(self.levels))
        walks = (whole.walk(x[k::2], spread=True, noise=bool(k), smooth=False) for k in range(2))
        return [each[-1].conditionals for each in walks]

    @cached_property
    def uncertain_runs(self) -> Array:
        """The inputs of all levels' runs at which the level below is uncertain, lowest first."""
        inputs = [level.model.coupling.correlated_at for level in self.levels]
        return np.vstack([np.empty((0, len(self.runs.inputs.names))), *inputs])

    @cached_property
    def _below_at_runs(self) -> LevelSum | None:
        """The top level's parents at its runs, if they are uncertain there."""
        coupling = self.top.model.coupling
        if not len(runs := coupling.correlated_at):
            return None
        return self.lower.read(replace(coupling.dependence, shifted=()), runs, smooth=False)

    @cached_property
    def points_at_once(self) -> int:
        models = [level.model for level in self.levels]
        per_point = max(level.mixture.size for level in self.levels) * len(self.runs.outputs)
        wanted = max(model.solver_kind.workload.points_per_call for model in models)
        runs = max(model.runs_per_point for model in models)
        most = np.clip(WORK_DOUBLES // (FEWEST_AT_ONCE * runs or 1), POINTS_AT_ONCE, _MOST_AT_ONCE)
        fitting = min(CACHE_DOUBLES // per_point, int(most))
        # Each call predicts again at the uncertain runs, so it takes at least as many points.
        return max(
            FEWEST_AT_ONCE,
            fitting,
            min(wanted, WORK_DOUBLES // max(per_point, runs)),
            *(len(model.coupling.correlated_at) for model in models),
        )

    def _in_parts(self, x: Array) -> Iterator[Array]:
        return iter(tracked(self._split(x), "Predicting"))

    def _split(self, x: Array) -> list[Array]:
        return [x[k : k + self.points_at_once] for k in range(0, len(x), self.points_at_once)]

    @cached_property
    def smearing(self) -> Smearing | None:
        """What moves the response beneath a noise to the mean of the runs, if anything must."""
        if not self.levels or not any(scale.is_curved for scale in self.top.model.level.scales):
            return None
        model = self.top.model
        has_noise = model.options.noisy and not model.trusts_sd
        return Smearing(self.top.mixture, self.mean) if has_noise else None

    def shift(self, x: Array, count: int | None = None) -> Array:
        """What the first `count` jump smoothers, or all, add to the top level's mean at each draw.
        It broadcasts to (K, p, m)."""
        total, x = np.zeros((1, 1, len(x))), self.top.model.level.as_seen(x)
        for k, smoother in enumerate(self._smoothers[:count]):
            total = total + smoother.shift(partial(self._mean_after, k), x)
        return total

    def shift_slopes(self, x: Array) -> Array:
        """The derivatives of `shift`'s average in the active inputs, (d, p, m)."""
        total = np.zeros((len(self.runs.inputs.active), len(self.runs.outputs), len(x)))
        for k, smoother in enumerate(self._smoothers):
            total += smoother.slopes(partial(self._mean_after, k), self.top.model.level.as_seen(x))
        return total

    @cached_property
    def _smoothers(self) -> list[JumpSmoother]:
        return smoothers_of([level.model for level in self.levels])

    def _mean_after(self, count: int, x: Array) -> Array:
        """The top level's mean at each draw, with only its first `count` jump smoothers."""
        return replace(
            self.walk(x)[-1], shift=partial(self.shift, count=count)
        ).conditional.location
