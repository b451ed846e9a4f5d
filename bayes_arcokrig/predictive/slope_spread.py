"""How uncertain the slopes are, and how the variance changes. Both are by differences."""

from collections.abc import Callable, Iterator

import numpy as np

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig.posterior.solver import POINTS_AT_ONCE
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.runs.levels import Runs

# Steps are shares of the spacing of an even design, over which a prediction's error turns about.
# Shorter ones would magnify its rounding. They are not round, so that none lands on a run.
_STEP = 0.0173
_STEP_OF_QUANTILES = 0.0713  # for a variance that is worked out from those, and is far less exact
_APART = 1e-6  # of two steps that count as the same


def variance_gradient(runs: Runs, x: Array, variance: Callable[[Array], Array]) -> Array:
    """(m, p, d), from the function that gives (m, p). It is infinite where the variance is."""
    result = np.zeros((len(x), len(runs.outputs), x.shape[1]))
    step = _STEP if all(scale.is_identity for scale in runs.scales) else _STEP_OF_QUANTILES
    for i, moves in _moves(runs, x, step):
        values = variance(np.vstack([x + k * moves for k in (-2, -1, 1, 2)]))
        values = values.reshape(4, len(x), -1)
        is_finite = np.isfinite(values).all(axis=0)
        change = np.tensordot([1, -8, 8, -1], np.where(is_finite, values, 0), 1)
        result[..., i] = np.where(is_finite, change / (12 * moves[:, [i]]), np.inf)
    return result


def slope_sd(emulator: Emulator, x: Array) -> Array:
    """The root-mean-square error of the mean's slopes as those of the smooth response, on the
    outputs' scales, (m, p, d).

    A difference's variance would take in the roughness of its two points. Its covariance with a
    second one, whose points are an instant away, does not.
    """
    result = np.zeros((len(x), len(emulator.runs.outputs), x.shape[1]))
    has_variance = all(level.model.dof > 2 for level in emulator.levels)
    for i, moves in _moves(emulator.runs, x, _STEP):
        if not has_variance:
            result[..., i] = np.inf
            continue
        for start in tracked(range(0, len(x), POINTS_AT_ONCE), "Slopes"):
            rows = slice(start, start + POINTS_AT_ONCE)
            offsets = moves[rows, None] * np.array([[1], [-1]])  # each point's two ends, (m, 2, d)
            ends, others = (
                emulator.walk(np.vstack(x[rows, None] + size * offsets), smooth=False)[-1]
                for size in (1, 1 + _APART)
            )
            by_end = ends.covariance(others, len(offsets)).reshape(-1, len(offsets), 2, 2)
            variance = (by_end @ [1, -1] @ [1, -1]).clip(0)
            # The shift that takes a rough code's mean through its runs is an error of the slope.
            shift = (emulator.mean(ends.x) - ends.mean).reshape(by_end.shape[:-1]) @ [1, -1]
            result[rows, :, i] = (np.sqrt(variance + shift**2) / (2 * moves[rows, i])).T
    return result


def _moves(runs: Runs, x: Array, step: float) -> Iterator[tuple[int, Array]]:
    """Each input that is a number, and a step along it at each point, (m, d)."""
    inputs, count = runs.inputs, max(len(level.x) for level in runs.levels)
    for i in inputs.numeric.tolist() if len(x) else []:
        moves, spacing = np.zeros_like(x), count ** (-1 / len(inputs.numeric))
        moves[:, i] = step * spacing / inputs.rates(x)[:, inputs.active.searchsorted(i)]
        yield i, moves
