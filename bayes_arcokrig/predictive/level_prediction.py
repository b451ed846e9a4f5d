"""One step of the walk up the levels: a level at some points, given the levels below it there."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, pair_ends, pair_inner
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.allowance import tail_weights
from bayes_arcokrig.predictive.conditional import Conditional, variance
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.run_shrinkage import RunShrinkage


@dataclass(eq=False)
class LevelPrediction:
    """A level at m points, averaged over its draws of θ. Each answer is computed when asked for.

    Every answer is the level's kriging with the same four corrections, in this order: the `shift`
    that smooths its jumps, the allowance's extra variance, the `RunShrinkage` at inputs that were
    run, and the `smearing`.
    """

    level: FittedLevel
    x: Array  # (m, d)
    sites: Sites
    below: tuple["LevelPrediction", ...]  # every lower level at the same points, lowest first
    spread: bool  # whether the `conditional` has a spread, and so a `variance`
    noise: bool  # whether that spread is a new run's
    shift: Callable[[Array], Array] | None
    smearing: Array | None = None  # a move of the mean, and one sd of its error, (2, p, m)

    @cached_property
    def conditional(self) -> Conditional:
        """The distribution at each point and draw, given the level below."""
        mixture = self.level.mixture
        own = mixture.conditional(self.sites, self.spread, self.noise, self._shift)
        if own.spread is not None and self.level.allowance.terms:
            extra = self.level.allowance.variance(self.sites.points.z)
            own.spread[1] += tail_weights(mixture.size)[:, None, None] * extra  # c₀
        if self._may_shrink:
            own = self._shrinkage.of_conditional(own)
        if self.smearing is None:
            return own
        move, error = self.smearing
        own = replace(own, location=own.location + move)
        return own.widened(error**2 / self._inflation) if self.spread else own

    @property
    def conditionals(self) -> list[Conditional]:
        return [each.conditional for each in (*self.below, self)]

    @property
    def mean(self) -> Array:
        """(p, m)."""
        return self.conditional.mean

    @cached_property
    def variance(self) -> Array:
        """(p, m)."""
        return variance(self.conditionals)

    @property
    def marginals(self) -> Array:
        """The mean and the variance, (2, p, m)."""
        return np.array([self.mean, self.variance])

    def covariance(self, other: "LevelPrediction | None" = None, groups: int = 1) -> Array:
        """With the same level at other points, or at these, without noise. Every level needs ν > 2.

        The result is (p, m, m′), or in `groups` as in `_support.arrays`.
        """
        other = other or self
        below = self.below[-1].covariance(other.below[-1], groups) if self.below else 0.0
        return self.covariance_given(other, below, groups)

    def covariance_given(
        self, other: "LevelPrediction", below: Array | float, groups: int = 1
    ) -> Array:
        """`covariance`, where that of the level below is at hand."""
        mixture, allowance = self.level.mixture, self.level.allowance
        own, carried = mixture.covariance(self.sites, other.sites, groups)
        total = own + carried * below
        if allowance.terms:
            here, there = (allowance.scaled(each.sites.points.z) for each in (self, other))
            total += pair_inner(here, there, groups) * self._inflation
        if self._may_shrink or other._may_shrink:
            total = self._shrinkage.of_covariance(total, other._shrinkage, groups)
        here, there = ((v.conditional.location - v.mean).swapaxes(0, 1) for v in (self, other))
        total += pair_inner(here, there, groups) / mixture.size  # between the draws
        if self.smearing is not None and other.smearing is not None:
            total += np.multiply(*pair_ends(self.smearing[1], other.smearing[1], groups))
        return total

    def response_to_errors(self) -> tuple[Array, Array]:
        """How an error e of the level below moves this one: slope · e(x) − through_runs @ e(runs).

        They are (p, m), and (m, k) for the k runs at which e is unknown.
        """
        slope, through_runs = self.level.mixture.response(self.sites)
        return self._shrinkage.share * slope, self._shrinkage.share[:, None] * through_runs

    def shift_of(self, draws: slice) -> Array:
        """The shift, averaged over some draws. It broadcasts to (p, m)."""
        shift = self._shift[draws] if len(self._shift) > 1 else self._shift
        return shift.mean(axis=0) if len(shift) > 1 else shift[0]

    def corrected_paths(self, paths: Array, variates: Variates) -> Array:
        """Add the allowance and the shrinkage to shifted paths, (paths, p, m), in place."""
        mixture, allowance = self.level.mixture, self.level.allowance
        if allowance.terms:
            sd = np.sqrt(tail_weights(mixture.size)[variates.draws(mixture.size)])
            sd *= variates.stretch(self.level.model.dof)
            normal = variates.normal("allowance", allowance.sizes.shape[1])
            paths += allowance.paths(self.sites.points.z, sd[:, None, None] * normal)
        return self._shrinkage.of_paths(paths, variates) if self._may_shrink else paths

    def smeared_paths(self, paths: Array, variates: Variates) -> Array:
        if self.smearing is None:
            return paths
        return paths + self.smearing[0] + variates.normal("smearing", 1) * self.smearing[1]

    def at(self, rows: Index) -> "LevelPrediction":
        """The same prediction, before any smearing, at some of its points."""
        found: tuple[LevelPrediction, ...] = ()
        for each in (*self.below, self):
            sites = each.sites.at(rows)
            found += (replace(each, x=each.x[rows], sites=sites, below=found, smearing=None),)
        return found[-1]

    @cached_property
    def _shift(self) -> Array:
        return self.shift(self.x) if self.shift else np.zeros((1, 1, len(self.x)))

    @property
    def _may_shrink(self) -> bool:
        return RunShrinkage.may_apply(self.level.model, self.sites)

    @cached_property
    def _shrinkage(self) -> RunShrinkage:
        return RunShrinkage(self.level.model, self.sites)

    @property
    def _inflation(self) -> float:
        """The variance of the level's Student-t over its squared scale, where it has one."""
        dof = self.level.model.dof
        return 1 / (1 - 2 / dof) if dof > 2 else 1.0
