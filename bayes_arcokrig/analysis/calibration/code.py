"""The emulator at the measured points, for many values of the unknowns at once.

It is taken as Gaussian in the user's units. Each output has a covariance between the points, with
the root L. Two outputs then have the covariance C·L L′ᵀ, where C is their errors' correlation.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special, stats

from bayes_arcokrig._support.arrays import EPS, Array, Index
from bayes_arcokrig.algebra.cholesky import of_stack
from bayes_arcokrig.analysis.calibration.measurements import OutputCells
from bayes_arcokrig.analysis.monte_carlo import FEW_DRAWS, LIGHT_DRAWS, VALUES_AT_ONCE
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import lightened, of_outputs
from bayes_arcokrig.predictive.emulator import Emulator

# What a lighter emulator takes to be the same for all values of the unknowns, cheapest first.
Lightness = Literal["one covariance", "one correlation", "nothing"]

PROBES = 16  # typical values of the unknowns, at which an emulator's errors are measured
_RUNS_FOR_ONE_DRAW = 600  # in a search; half as many runs get four draws
THINNED_DRAWS = 256  # of a posterior or its paths, which stand for all
RIDGE = 1e-9  # on the diagonal of a correlation


@dataclass(frozen=True)
class EmulatorMoments:
    """For B values of the unknowns, p outputs and m points."""

    mean: Array  # (B, p, m)
    roots: Array  # (B, p, m, m)
    between_outputs: Array  # C, (p, p)

    def at(self, cells: OutputCells) -> Array:
        return self.mean[:, cells.output, cells.point]

    def variance(self, cells: OutputCells) -> Array:
        return np.vecdot(self.roots, self.roots)[:, cells.output, cells.point]

    def covariance(self, a: OutputCells, b: OutputCells) -> Array:
        products = self.roots[:, a.output, a.point] @ self.roots[:, b.output, b.point].mT
        return products * self.between_outputs[a.output[:, None], b.output]


@dataclass(frozen=True, eq=False)
class GaussianEmulator:
    fitted: FitState  # of the outputs in hand, with few draws
    outputs: Index  # their places in the whole fit
    between_outputs: Array
    widening: Array | float = 1.0  # of each output's sd, for the draws that it lacks, (p, 1)
    fixed_root: Array | None = None  # of one correlation that serves for all unknowns, (p, m, m)
    fixed_sd: Array | None = None  # that serves with it, so that only the mean is predicted, (p, m)

    @classmethod
    def of(
        cls, fitted: FitState, outputs: Index, x: Array, rng: np.random.Generator
    ) -> "GaussianEmulator":
        """The emulator of some outputs. `x` are typical points, (B, m, d)."""
        some = _lightened(of_outputs(fitted, outputs, FEW_DRAWS), FEW_DRAWS)
        return cls(some, outputs, _between_outputs(some, x, rng))

    def for_a_search(self, x: Array) -> "GaussianEmulator":
        """A lighter one, sized at the points x. Many runs make draws costly, and alike."""
        runs = max(len(level.x) for level in self.fitted.runs.levels)
        draws = int(np.clip((_RUNS_FOR_ONE_DRAW / runs) ** 2, 1, LIGHT_DRAWS))
        few = replace(self, fitted=_lightened(self.fitted, 2 ** int(np.log2(draws))))
        return few.lighter(x, self(x), "one correlation")

    def lighter(self, x: Array, exact: EmulatorMoments, kind: Lightness) -> "GaussianEmulator":
        """With fewer draws. At the points `x`, where this one's moments are `exact`, its errors
        have the right size on average."""
        is_fixed = kind == "one covariance"
        light = replace(self, fitted=_lightened(self.fitted, 1 if is_fixed else LIGHT_DRAWS))
        mean, sd = light._marginals(x, spread=not is_fixed)
        gaps = (exact.mean - mean)[..., None]
        missed = exact.roots @ exact.roots.mT + gaps * gaps.mT
        total = missed.diagonal(0, -2, -1)
        if is_fixed:
            common = of_stack(_correlation(missed.mean(axis=0)))
            return replace(light, fixed_root=common, fixed_sd=np.sqrt(total.mean(axis=0)))
        ratios = total / np.maximum(sd**2, total * RIDGE**0.5)
        root = of_stack(_correlation(missed).mean(axis=0)) if kind == "one correlation" else None
        return replace(light, widening=np.sqrt(ratios.mean(axis=(0, 2)))[:, None], fixed_root=root)

    def __call__(self, x: Array) -> EmulatorMoments:
        """The moments at points (B, m, d)."""
        if (roots := self.fixed_root) is not None:
            mean, sd = self._marginals(x, spread=self.fixed_sd is None)
            sd = sd if self.fixed_sd is None else np.broadcast_to(self.fixed_sd, sd.shape)
        else:
            step = max(VALUES_AT_ONCE // x.shape[1], 1)
            parts = np.split(x, range(step, len(x), step))
            found = [[*map(each.in_groups, parts)] for each in self.fitted.emulators]
            mean, covariance = (
                self.fitted.gathered([np.vstack([v[k] for v in own]) for own in found], axis=1)
                for k in (0, 1)
            )
            mean, sd = self._in_user_units(mean, covariance.diagonal(0, -2, -1))
            roots = of_stack(_correlation(covariance))
        return EmulatorMoments(mean, (self.widening * sd)[..., None] * roots, self.between_outputs)

    def on_scales(self, x: Array, spread: bool = True) -> Array:
        """The mean and variance on the outputs' scales, (2, B, p, m). Without `spread`, the
        variance is zero."""

        def moments(emulator: Emulator, points: Array) -> Array:
            top = emulator.response(points, spread=spread, smooth=False)
            return top.marginals if spread else np.array([top.mean, np.zeros_like(top.mean)])

        flat = x.reshape(-1, x.shape[-1])
        parts = np.split(flat, range(VALUES_AT_ONCE, len(flat), VALUES_AT_ONCE))
        found = [np.dstack([moments(each, v) for v in parts]) for each in self.fitted.emulators]
        return self.fitted.gathered(found, axis=1).reshape(2, -1, *x.shape[:2]).swapaxes(1, 2)

    def _marginals(self, x: Array, spread: bool) -> tuple[Array, Array]:
        return self._in_user_units(*self.on_scales(x, spread))

    def _in_user_units(self, mean: Array, var: Array) -> tuple[Array, Array]:
        """The mean and sd of the two values that lie one sd to either side."""
        mean, sd = mean.copy(), np.sqrt(var.clip(0))
        for j, scale in enumerate(self.fitted.scales):
            if not scale.is_identity:
                low, high = (scale.inverse(mean[:, j] + sign * sd[:, j]) for sign in (-1, 1))
                mean[:, j], sd[:, j] = (high + low) / 2, (high - low) / 2
        return mean, np.maximum(sd, EPS * np.abs(mean) + 1e-150)


def _lightened(fitted: FitState, draws: int) -> FitState:
    return replace(fitted, emulators=tuple(lightened(each, draws) for each in fitted.emulators))


def _correlation(covariance: Array) -> Array:
    """A point with no variance is correlated with no other."""
    variances = covariance.diagonal(0, -2, -1)
    inverse = np.where(variances > 0, variances, np.inf) ** -0.5
    correlation = (covariance * inverse[..., None] * inverse[..., None, :]).clip(-1, 1)
    own = np.arange(covariance.shape[-1])
    correlation[..., own, own] = 1 + RIDGE
    return correlation


def _between_outputs(fitted: FitState, x: Array, rng: np.random.Generator) -> Array:
    """The correlation between outputs of the paths' normal scores. A few runs would leave some sums
    of outputs with no error at all, so it is shrunk, as by Schäfer and Strimmer (2005)."""
    if (p := len(fitted.runs.outputs)) == 1:
        return np.ones((1, 1))
    flat = x.reshape(-1, x.shape[-1])
    points = flat[rng.permutation(len(flat))[:PROBES]]
    paths = fitted.paths(points, -1, THINNED_DRAWS, rng, noise=False)[-1]
    scores = special.ndtri((stats.rankdata(paths, axis=0) - 0.5) / THINNED_DRAWS).reshape(-1, p)
    correlation = _correlation(scores.T @ scores)
    apart = correlation[~np.eye(p, dtype=bool)]
    dof = max(min(len(level.x) for level in fitted.runs.levels) - 2, 1)
    share = min(((1 - apart**2) ** 2).sum() / dof / ((apart**2).sum() + EPS), 1)
    return (1 - share) * correlation + share * np.eye(p)
