"""The chain of levels, and the one walk up it from which every prediction comes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.caching import Caching, cached_property
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.coupling.base import LevelBelow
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
from bayes_arcokrig.predictive.level_prediction import LevelPrediction
from bayes_arcokrig.predictive.smearing import Smearing
from bayes_arcokrig.runs.levels import Runs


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
        return Emulator(self.runs, self.levels[:-1])

    def up_to(self, t: int) -> "Emulator":
        return self if t + 1 == len(self.levels) else self.lower.up_to(t)

    def walk(
        self, x: Array, *, spread: bool = False, noise: bool = False, smooth: bool = True
    ) -> list[LevelPrediction]:
        """Predict each level at x from the levels below it, lowest first.

        Without `spread` the predictions have no pointwise variance, which takes most of the time.
        With `noise` the top level's is that of a new run. Without `smooth` the means keep their
        jumps at the runs, as the likelihood of a level above takes them.
        """
        found: list[LevelPrediction] = []
        mean = np.zeros((len(self.runs.outputs), len(x)))
        # Between x and the runs of higher levels at which the level below is uncertain, (1, k, m).
        with_runs = np.zeros((1, len(self.uncertain_runs), len(x)))
        for t, level in enumerate(self.levels):
            k = len(level.model.coupling.correlated_at)
            mean = found[-1].mean if found else mean
            below = LevelBelow(mean, with_runs[0, :k], found[-1].variance if spread and k else None)
            here = LevelPrediction(
                level=level,
                x=x,
                sites=level.model.sites(x, below),
                below=tuple(found),
                spread=spread,
                noise=noise and all(v.model.coupling.shares_noise for v in self.levels[t + 1 :]),
                shift=self.up_to(t).shift if smooth else None,
            )
            if (with_runs := with_runs[:, k:]).size:
                with_runs = self._at_runs_above[t].covariance_given(here, with_runs)
            found.append(here)
        return found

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

    def for_level_above(self, x: Array) -> Array:
        """The mean and variance that a level above builds on, (2, p, m)."""
        return np.dstack([self.walk(v, spread=True)[-1].marginals for v in self._in_parts(x)])

    def joint(self, x: Array) -> tuple[Array, Array]:
        """The mean and covariance in the likelihood of a level above, (p, m) and (p, m, m)."""
        top = self.walk(x, smooth=False)[-1]
        return top.mean, top.covariance()

    def in_groups(self, x: Array) -> tuple[Array, Array]:
        """The `response`'s mean and covariance within each of g groups of points (g, m, d), with
        no smoothing of jumps: (g, p, m) and (g, p, m, m)."""
        top, (g, m, _) = self.response(x.reshape(-1, x.shape[-1]), smooth=False), x.shape
        mean, covariance = top.mean.reshape(-1, g, m), top.covariance(groups=g).reshape(-1, g, m, m)
        return mean.swapaxes(0, 1), covariance.swapaxes(0, 1)

    def is_top(self, model: LevelModel) -> bool:
        return model.level.name == self.runs.levels[-1].name

    @cached_property
    def uncertain_runs(self) -> Array:
        """The inputs of all levels' runs at which the level below is uncertain, lowest first."""
        inputs = [level.model.coupling.correlated_at for level in self.levels]
        return np.vstack([np.empty((0, len(self.runs.inputs.names))), *inputs])

    @cached_property
    def _at_runs_above(self) -> list[LevelPrediction]:
        """Each level below the top, at the `uncertain_runs` of the levels above it."""
        runs = self.uncertain_runs
        return [
            each.at(np.arange(len(self.up_to(t).uncertain_runs), len(runs)))
            for t, each in enumerate(self.lower.walk(runs, smooth=False))
        ]

    @cached_property
    def points_at_once(self) -> int:
        models = [level.model for level in self.levels]
        per_point = max(level.mixture.size for level in self.levels) * len(self.runs.outputs)
        wanted = max(model.solver_kind.workload.points_per_call for model in models)
        runs = max(model.runs_per_point for model in models)
        fitting = min(CACHE_DOUBLES // per_point, POINTS_AT_ONCE)
        # Each call predicts again at the uncertain runs, so it takes at least as many points.
        return max(
            FEWEST_AT_ONCE,
            fitting,
            min(wanted, WORK_DOUBLES // max(per_point, runs)),
            *(len(model.coupling.correlated_at) for model in models),
        )

    def _in_parts(self, x: Array) -> Iterator[Array]:
        starts = tracked(range(0, len(x), self.points_at_once), "Predicting")
        return (x[start : start + self.points_at_once] for start in starts)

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
