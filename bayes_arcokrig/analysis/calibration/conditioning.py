"""What the measurements say of the parts that the density integrates out, at given draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.algebra.cholesky import of_stack
from bayes_arcokrig.analysis.calibration.code import RIDGE, EmulatorMoments, GaussianEmulator
from bayes_arcokrig.analysis.calibration.density import CalibrationDensity
from bayes_arcokrig.analysis.calibration.measurements import OutputCells
from bayes_arcokrig.predictive.conditional import Conditional

_NEW_POINTS = 24  # at a time, or as many as were measured


class WhitenedResiduals:
    """S(y − code) for the cells' means y, whose covariance is S⁻¹S⁻ᵀ, at a few draws."""

    def __init__(
        self, density: CalibrationDensity, scores: Array, moments: EmulatorMoments
    ) -> None:
        correlation, sd = density.scaled_covariance(scores, moments)
        self.code = moments.at(density.cells)
        self.inverse_root = np.linalg.inv(of_stack(correlation)) / sd[:, None]  # S
        self.residuals = (self.inverse_root @ density.residuals(moments)[..., None])[..., 0]

    def explained(self, covariance: Array) -> tuple[Array, Array]:
        """For things that have this covariance with the cells, (B, cells, k): what the
        measurements add to their mean, and a root of what they take from their covariance."""
        root = self.inverse_root @ covariance
        return (self.residuals[:, None] @ root)[:, 0], root


def _in_turn(
    density: CalibrationDensity, scores: Array
) -> Iterator[tuple[Array, WhitenedResiduals]]:
    for some in density.in_parts(scores):
        yield some, WhitenedResiduals(density, some, density.moments(some))


def discrepancies(density: CalibrationDensity, scores: Array, rng: np.random.Generator) -> Array:
    """A draw of the discrepancy in each cell, for each of the scores."""
    measured, found = density.measured, []
    if not density.discrepancy:
        return np.zeros((len(scores), len(measured.cells)))
    for some, white in _in_turn(density, scores):
        prior = density.discrepancy_covariance(some, white.code)
        mean, root = white.explained(prior)
        left = of_stack(prior * (1 + RIDGE * np.eye(len(measured.cells))) - root.mT @ root)
        found.append(mean + np.vecdot(left, rng.standard_normal(mean.shape)[:, None]))
    return np.vstack(found)


def left_out(density: CalibrationDensity, scores: Array) -> tuple[Array, Array]:
    """Each measurement's mean and variance, given all the others: (B, n)."""
    measured, means, variances = density.measured, [], []
    cell, weights = measured.cell, measured.weights
    others = measured.totals[cell] - weights  # the weight of its repeats
    their_sum = (measured.totals * measured.means)[cell] - weights * measured.y
    for some, white in _in_turn(density, scores):
        precision, noise = (white.inverse_root**2).sum(axis=1), density.noise_variances(some)
        mean = measured.means - (white.residuals[:, None] @ white.inverse_root)[:, 0] / precision
        var = 1 / precision - noise / measured.totals  # of reality, if the noise is independent
        mean, var, noise = mean[:, cell], var[:, cell], noise[:, cell]
        gain = var / (var * others + noise)
        means.append(mean + gain * (their_sum - others * mean))
        variances.append(gain * noise + noise / weights)
    return np.vstack(means), np.vstack(variances)


def reality(
    density: CalibrationDensity, code: GaussianEmulator, scores: Array, x: Array
) -> Iterator[Conditional]:
    """The code plus the discrepancy, given the measurements, at a few of the points `x` at a time.
    It is in the user's units, and `code` has all the outputs."""
    measured, p = density.measured, len(code.outputs)
    whole, m = replace(density, code=code), len(measured.points)
    step = max(_NEW_POINTS, m) if p == 1 else max(_NEW_POINTS // p, m, 4)
    for start in tracked(range(0, len(x), step), "Predicting"):
        # The measured points come first, so their roots are those that the likelihood had.
        points = np.vstack([measured.points, x[start : start + step]])
        output, point = np.indices((p, len(points) - m)).reshape(2, -1)
        new, found = OutputCells(m + point, output), []
        for some in whole.in_parts(scores, len(new) + 3 * m):
            own = whole.split(some)[2]
            moments = code(whole.unknowns.placed(some, points))
            shared, var = moments.covariance(measured.cells, new), moments.variance(new)
            if gap := whole.discrepancy:
                at_old, at_new = moments.at(measured.cells), moments.at(new)
                shared += gap.covariance(own, points, measured.cells, at_old, new, at_new)
                var += gap.variance(own, new, at_new)
            shift, root = WhitenedResiduals(whole, some, moments).explained(shared)
            found.append([moments.at(new) + shift, np.maximum(var - (root**2).sum(axis=1), 0)])
        yield _gaussian(*np.hstack(found).reshape(2, len(scores), p, -1))


def code_alone(
    density: CalibrationDensity, code: GaussianEmulator, scores: Array, x: Array
) -> Iterator[Conditional]:
    """The emulator by itself at a few of the points `x` at a time, on the outputs' scales."""
    for start in tracked(range(0, len(x), _NEW_POINTS), "Predicting"):
        points = density.unknowns.placed(scores, x[start : start + _NEW_POINTS])
        yield _gaussian(*code.on_scales(points))


def _gaussian(mean: Array, var: Array) -> Conditional:
    zero = np.zeros_like(var)
    return Conditional(mean, np.inf, np.array([zero, var, zero, zero]))
