"""One step of the walk up the levels: a level at some points, given the levels below it there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np

from bayes_arcokrig._support.arrays import Array, Index, pair_ends, pair_inner, transposed
from bayes_arcokrig._support.caching import cached_property
from bayes_arcokrig.coupling.dependence import Weights, weighted_sum
from bayes_arcokrig.posterior.sites import Sites
from bayes_arcokrig.posterior.variates import Variates
from bayes_arcokrig.predictive.allowance import tail_weights
from bayes_arcokrig.predictive.conditional import Conditional, as_chain, variance
from bayes_arcokrig.predictive.fitted_level import FittedLevel
from bayes_arcokrig.predictive.mixture import MixtureKriging
from bayes_arcokrig.predictive.remainder import remainder
from bayes_arcokrig.predictive.run_shrinkage import RunShrinkage


@dataclass(eq=False)
class LevelSum:
    """A weighted sum of levels at m points, such as the w that a level above multiplies by γ."""

    levels: tuple["LevelPrediction", ...]  # from the lowest up, and not only those in the sum
    weights: Weights
    shape: tuple[int, int]  # (p, m)
    terms: Array | None = None  # the further columns of a level above, (p, f, m)

    @cached_property
    def mean(self) -> Array:
        if not self.weights:
            return np.zeros(self.shape)
        return weighted_sum(self.weights, {s: self.levels[s].mean for s in self.weights})

    @cached_property
    def conditionals(self) -> list[Conditional]:
        """A chain that ends in the sum's error."""
        if len(self.weights) == 1:
            return self.levels[min(self.weights)].conditionals
        parents = [*(each.below.weights for each in self.levels), self.weights]
        chain = as_chain([each.conditional for each in self.levels], parents)
        if not (self.weights and any(v.spread and v.below_at_runs for v in self.levels[2:])):
            return chain
        # Such a level also learns of lower ones at its runs, so its slope does not tell how it
        # covaries with them.
        exact, rough = self._variance_by_parents(), variance(chain)
        factor = np.sqrt(np.divide(exact, rough, where=rough > 0, out=np.ones_like(rough)))
        return [each.stretched(factor) for each in chain]

    def _variance_by_parents(self) -> Array:
        total = sum(a**2 * self.levels[s].variance for s, a in self.weights.items())
        for (s, a), (u, b) in combinations(self.weights.items(), 2):
            total += 2 * a * b * self.levels[s].covariance(self.levels[u], self.shape[1])[..., 0]
        return np.maximum(total, 0)

    @cached_property
    def variance(self) -> Array:
        return variance(self.conditionals)

    def covariance(self, other: "LevelSum | None" = None, groups: int = 1) -> Array:
        """As `LevelPrediction.covariance`."""
        other = other or self
        terms = (
            (a * b)[..., None] * self.levels[s].covariance(other.levels[u], groups)
            for s, a in self.weights.items()
            for u, b in other.weights.items()
        )
        return sum(terms, np.zeros((1, 1, 1)))

    def at(self, rows: Index, levels: tuple["LevelPrediction", ...]) -> "LevelSum":
        terms = None if self.terms is None else self.terms[..., rows]
        return LevelSum(levels, self.weights, (self.shape[0], len(rows)), terms)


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
    below: LevelSum  # its parents, with every lower level at the same points
    below_at_runs: LevelSum | None  # the same at its runs, if they are uncertain there
    spread: bool  # whether the `conditional` has a spread, and so a `variance`
    noise: bool  # whether that spread is a new run's
    shift: Callable[[Array], Array] | None
    smearing: Array | None = None  # a move of the mean, and one sd of its error, (2, p, m)

    @cached_property
    def kriging(self) -> MixtureKriging:
        return self.level.mixture.at(self.sites)

    @cached_property
    def conditional(self) -> Conditional:
        """The distribution at each point and draw, given the level below."""
        own = self.kriging.conditional(self.spread, self.noise, self._shift)
        if own.spread is not None and self._has_allowance:
            own.spread[1] += tail_weights(len(own.location))[:, None, None] * self.allowance  # c₀
        if self._may_shrink:
            own = self._shrinkage.of_conditional(own)
        if self.smearing is None:
            return own
        move, error = self.smearing
        own = replace(own, location=own.location + move)
        return own.widened(error**2 / self._inflation) if self.spread else own

    @property
    def conditionals(self) -> list[Conditional]:
        return [*self.below.conditionals, self.conditional]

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

    @property
    def alone(self) -> LevelSum:
        weights = {len(self.below.levels): np.ones((1, 1))}
        return LevelSum((*self.below.levels, self), weights, self.below.shape)

    def covariance(self, other: "LevelPrediction | None" = None, groups: int = 1) -> Array:
        """With any level at other points, or with itself, without noise. Every level needs ν > 2.

        The result is (p, m, m′), or in `groups` as in `_support.arrays`. Do not write to it.
        """
        other = other or self
        rise = len(self.below.levels) - len(other.below.levels)
        if groups not in (known := other._covariances.setdefault(self, {})):
            if rise < 0 or groups in self._covariances.get(other, ()):
                return transposed(other.covariance(self, groups), groups)
            known[groups] = (self._with_lower if rise else self._with_same)(other, groups)
        return known[groups]

    @cached_property
    def _covariances(self) -> WeakKeyDictionary["LevelPrediction", dict[int, Array]]:
        """Those found so far, since levels that share a parent ask for the same ones."""
        return WeakKeyDictionary()

    def _with_lower(self, other: "LevelPrediction", groups: int) -> Array:
        """An error e of the parents moves this level by slope · e(x) − through_runs @ e(runs)."""
        slope, through_runs = self._response_to_errors
        total = slope[..., None] * self.below.covariance(other.alone, groups)
        total = total + np.zeros(len(other.x) // groups)  # a level may have no parents
        if self.below_at_runs:
            [with_runs] = self.below_at_runs.covariance(other.alone)
            total -= pair_inner(through_runs.T, with_runs, groups)
        return total

    def _with_same(self, other: "LevelPrediction", groups: int) -> Array:
        own, carried = self.kriging.covariance(other.kriging, groups)
        total = own + carried * self.below.covariance(other.below, groups)
        if self._has_allowance:
            total += pair_inner(self._allowed, other._allowed, groups) * self._inflation
        if self._may_shrink or other._may_shrink:
            total = self._shrinkage.of_covariance(total, other._shrinkage, groups)
        here, there = ((v.conditional.location - v.mean).swapaxes(0, 1) for v in (self, other))
        total += pair_inner(here, there, groups) / here.shape[1]  # between the draws
        if self.smearing is not None and other.smearing is not None:
            total += np.multiply(*pair_ends(self.smearing[1], other.smearing[1], groups))
        return total

    @cached_property
    def allowance(self) -> Array | float:
        """What the allowance adds to the squared scale, (p, m)."""
        return np.einsum("pfm,pfm->pm", *[self._allowed] * 2) if self._has_allowance else 0.0

    @property
    def _has_allowance(self) -> bool:
        return bool(self.level.allowance.terms or self.level.model.coupling.dependence.shifted)

    @cached_property
    def _allowed(self) -> Array:
        """Functions with independent coefficients of variance one, (p, functions, m)."""
        allowance, model = self.level.allowance, self.level.model
        found = [allowance.scaled(self.sites.points.z)] if allowance.terms else []
        if model.coupling.dependence.shifted:
            found.append(remainder(model, self.sites)[:, None])
        return np.hstack(found)

    @cached_property
    def _response_to_errors(self) -> tuple[Array, Array]:
        """The slope, (p, m), and through_runs, (m, k) for the k runs at which e is unknown."""
        slope, through_runs = self.kriging.response()
        return self._shrinkage.share * slope, self._shrinkage.share[:, None] * through_runs

    def shift_of(self, draws: slice) -> Array:
        """The shift, averaged over some draws. It broadcasts to (p, m)."""
        shift = self._shift[draws] if len(self._shift) > 1 else self._shift
        return shift.mean(axis=0) if len(shift) > 1 else shift[0]

    def corrected_paths(self, paths: Array, variates: Variates) -> Array:
        """Add the allowance and the shrinkage to shifted paths, (paths, p, m), in place."""
        mixture = self.level.mixture
        if self._has_allowance:
            sd = np.sqrt(tail_weights(mixture.size)[variates.draws(mixture.size)])
            sd *= variates.stretch(self.level.model.dof)
            normal = variates.normal("allowance", self._allowed.shape[1])
            paths += np.einsum(
                "kpf,pfm->kpm", sd[:, None, None] * normal, self._allowed, optimize=True
            )
        return self._shrinkage.of_paths(paths, variates) if self._may_shrink else paths

    def smeared_paths(self, paths: Array, variates: Variates) -> Array:
        if self.smearing is None:
            return paths
        return paths + self.smearing[0] + variates.normal("smearing", 1) * self.smearing[1]

    def at(self, rows: Index) -> "LevelPrediction":
        """The same prediction, before any smearing, at some of its points."""
        found: tuple[LevelPrediction, ...] = ()
        for each in (*self.below.levels, self):
            sites, below = each.sites.at(rows), each.below.at(rows, found)
            found += (replace(each, x=each.x[rows], sites=sites, below=below, smearing=None),)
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
