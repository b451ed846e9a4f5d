"""Sobol indices of the top level, with the emulator's uncertainty."""

from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import ARITHMETIC_ERROR, Array, Index
from bayes_arcokrig._support.picks import as_seed, sobol
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.inputs.bounds import region
from bayes_arcokrig.analysis.inputs.joint import InputDistribution, SampleTable, warn_if_beyond
from bayes_arcokrig.analysis.inputs.reading import read_inputs
from bayes_arcokrig.analysis.monte_carlo import (
    BATCHES,
    PATH_CENTRES,
    VALUES_AT_ONCE,
    error_variates,
)
from bayes_arcokrig.analysis.outputs import OutputFunction, chosen_outputs
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.fitting.constant_outputs import constant_outputs
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import of_outputs
from bayes_arcokrig.posterior.solver import WORK_DOUBLES
from bayes_arcokrig.posterior.solver_kinds import MANY_RUNS
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.predictive.prediction import interval_ends
from bayes_arcokrig.runs.arrays import span

ALONG = "bayes_arcokrig.along"  # under this key, a frame's `attrs` say where its outputs lie


class _WorkBudget(NamedTuple):
    """Work is counted in one input of one covariance between a point and a run or centre."""

    work: float
    fewest: int
    most: int

    def size(self, each: float) -> int:
        """The largest power of two that the work allows, within the limits."""
        return 2 ** int(np.log2(np.clip(self.work / each, self.fewest, self.most)))


_DRAWS = _WorkBudget(2e9, 32, 128)  # of each level's θ
_PAIRS = _WorkBudget(6e7, 256, 1024)  # of points, for every path
_FINE_PAIRS = _WorkBudget(4e8, 4096, 32768)  # for the control variate
_FIXED_WORK = 4  # of a covariance, beside that of its inputs
_PATHS, _FEWER_PATHS = 8, 4  # at each draw
_MANY_OUTPUTS = 8  # more than these get the fewer

# A function from points to values (paths, p, m), and how many points it should get at once.
_Response = tuple[Callable[[Array], Array], int]


def sensitivity(
    fitted: FitState,
    bounds: Any,
    inputs: Any,
    seed: Any,
    prob: float,
    output: Any,
    effort: float = 1,
) -> pd.DataFrame:
    """As `Fit.sensitivity`. Each posterior path, without its nugget, has its own indices.
    `effort` is a factor on the work of the paths, which sets the intervals' Monte Carlo error."""
    quantiles = [0.5, *interval_ends(prob)]
    inputs = region(fitted, bounds) if inputs is None else _independent(fitted, bounds, inputs)
    seed = as_seed(seed)
    if function := OutputFunction.read(fitted, output):
        names = order = list(function.names)
        at_runs = [function.of_runs(t).T for t in range(len(fitted.runs.levels))]
        noise = ARITHMETIC_ERROR * np.nanmax(np.abs(at_runs[-1]))
        constant = set(compress(names, np.all([span(each) <= noise for each in at_runs], axis=0)))
    else:
        chosen, order = chosen_outputs(fitted, output), list(fitted.runs.outputs)
        names = [emulator.runs.outputs[j] for emulator, outputs in chosen for j in outputs]
        constant = set(compress(order, constant_outputs(fitted)))
    if not (varying := [name for name in names if name not in constant]):
        raise DataError(
            f"{fitted.runs.levels[-1].label}: {names[0]!r} is the same in every run, so there is "
            "no variance to share among the inputs. Add runs, or choose another output."
        )
    with one_thread():
        if function:
            own = function.only(np.flatnonzero(np.isin(names, varying)))
            parts = [_of_function(own, inputs, seed, effort)]
        else:
            groups = chosen_outputs(fitted, varying)
            parts = [_of_group(fitted, *each, inputs, len(groups), seed, effort) for each in groups]
    ends = np.zeros((3, 2, len(names), len(fitted.runs.inputs.names)))  # a constant's stay zero
    ends[:, :, [name not in constant for name in names]] = np.concatenate(
        [np.quantile(each, quantiles, axis=3) for each in parts], axis=2
    )
    columns = {
        kind + end: ends[e, k].ravel()
        for k, kind in enumerate(["first", "total"])
        for e, end in enumerate(["", "_lower", "_upper"])
    }
    index = pd.MultiIndex.from_product([names, fitted.runs.inputs.names], names=["output", "input"])
    table = pd.DataFrame(columns, index=index if len(names) > 1 else index.droplevel("output"))
    if len(names) > 1:  # they came group by group
        table = table if function else table.loc[sorted(names, key=order.index)]
    if len(names) > 1 and (runs := fitted.runs.whole).is_curve and runs.axis.coordinates is None:
        positions = dict(zip(runs.outputs, runs.axis.positions.tolist(), strict=True))
        table.attrs[ALONG] = runs.axis.name, {name: positions[name] for name in names}
    return table


def _independent(fitted: FitState, bounds: Any, given: Any) -> InputDistribution:
    if bounds is not None:
        raise ValueError("Give bounds or inputs, not both. In inputs, (low, high) is uniform.")
    if isinstance(inputs := read_inputs(fitted.runs, given), SampleTable):
        raise DataError(
            "Sobol indices are defined for independent inputs, and a table of samples may be "
            "dependent. Give each input its own distribution."
        )
    warn_if_beyond(fitted.runs, inputs)
    return inputs


def _of_function(
    function: OutputFunction, inputs: InputDistribution, seed: int, effort: float
) -> Array:
    """As `_posterior`. Each point costs a whole curve, so it gets the fewest."""
    rng, d = np.random.default_rng(seed), len(inputs.free)
    centres = inputs.from_unit(sobol(d, PATH_CENTRES, rng))
    size = (_DRAWS.fewest if effort >= 1 else _PATHS) * _FEWER_PATHS
    paths = function.paths(centres, size, rng, rough=False)
    coarse, fine = (sobol(2 * d, each.fewest, rng) for each in (_PAIRS, _FINE_PAIRS))
    mean = (lambda x: function.at_mean(x)[None]), VALUES_AT_ONCE
    at_once = min(VALUES_AT_ONCE, 4 * WORK_DOUBLES // (size * len(function.names)))
    return _posterior((paths, at_once), mean, coarse, fine, inputs)


def _of_group(
    fitted: FitState,
    emulator: Emulator,
    outputs: Index,
    inputs: InputDistribution,
    groups: int,
    seed: int,
    effort: float,
) -> Array:
    """As `_posterior`, for some outputs that share their ranges."""
    rng, d = np.random.default_rng(seed), len(inputs.free)
    runs, levels = sum(min(s.model.runs, MANY_RUNS) for s in emulator.levels), len(emulator.levels)
    per_pair = 2 * (d + 1) * (d + _FIXED_WORK)
    work = per_pair * (runs + levels * PATH_CENTRES) / effort
    fine_work = per_pair * runs / (effort if len(outputs) > _MANY_OUTPUTS else 1)
    pairs = _PAIRS.size(work)
    draws = _DRAWS.size(work * pairs * groups)
    paths = _PATHS if len(outputs) <= _MANY_OUTPUTS else _FEWER_PATHS

    few = of_outputs(fitted, fitted.runs.places_of(emulator.runs)[outputs], draws)
    centres = inputs.from_unit(sobol(d, PATH_CENTRES, rng))
    [functions] = few.path_functions(centres, draws * paths, rng, rough=False)
    [typical] = of_outputs(few, np.arange(len(outputs)), 1).emulators

    def mean(x: Array) -> Array:
        return typical.runs.in_user_units(typical.response(x, smooth=False).mean)[None]

    coarse, fine = (sobol(2 * d, n, rng) for n in (pairs, _FINE_PAIRS.size(fine_work)))
    step = max(VALUES_AT_ONCE // len(outputs), typical.points_at_once)
    of_paths = functions.in_user_units, functions.points_at_once
    return _posterior(of_paths, (mean, step), coarse, fine, inputs)


def _posterior(
    paths: _Response, mean: _Response, coarse: Array, fine: Array, inputs: InputDistribution
) -> Array:
    """Draws of the first-order and total indices, (2, p, d, paths). The paths are evaluated at the
    `coarse` pairs of points, and their mean at the `fine` ones too."""
    found, _ = _indices(*paths, coarse, inputs)
    if np.isnan(found).any():
        raise DataError(
            "The top level does not vary measurably within bounds, so there is no variance to "
            "share among the inputs. Use bounds nearer to the box of the runs."
        )
    # The paths are alike, and so are their errors of integration. So one mean is a control variate.
    parts = [_indices(*mean, each, inputs) for each in (coarse, *np.split(fine, BATCHES))]
    indices, variances = (np.nan_to_num(each) for each in zip(*parts, strict=True))
    # From all the batches, and then without each in turn, for the jackknife.
    weights = np.vstack([np.ones(BATCHES), 1 - np.eye(BATCHES)])
    sums = np.tensordot(weights, indices[1:] * variances[1:, None, :, None], 1)
    totals = np.tensordot(weights, variances[1:], 1)[:, None, :, None]
    whole, *without = sums / np.where(totals > 0, totals, np.inf)
    error = np.std(without, axis=0) * np.sqrt(BATCHES - 1) * error_variates(found.shape[-1])
    first, total = found - indices[0] + whole + error
    total = total.clip(0, 1)
    return np.array([first.clip(0, total), total])


def _indices(
    paths: Callable[[Array], Array], at_once: int, pairs: Array, inputs: InputDistribution
) -> tuple[Array, Array]:
    """Each path's first-order and total indices, (2, p, inputs, paths), and its variance, or NaN if
    it has none. They are from pairs of points of the free inputs' unit cube.

    Exchanging input i between two points changes the path at both. Half the product of the two
    changes estimates the first-order variance, and half their mean square the total one. The
    errors of both shrink with the input's own effect.
    """
    d = pairs.shape[1] // 2
    exchanged = np.eye(d + 1, d, -1, dtype=bool)[:, None]
    step = max(1, at_once // (2 * d + 2))
    sums, moments, centre = np.zeros(1), np.zeros(1), None
    for start in tracked(range(0, len(pairs), step), "Sobol indices"):
        ends = pairs[start : start + step].reshape(-1, 2, d).swapaxes(0, 1)[:, None]
        unit = np.where(exchanged, ends[::-1], ends)  # (2, 1 + d, m, d)
        values = paths(x := inputs.from_unit(unit.reshape(-1, d)))
        values = values.reshape(*values.shape[:2], *unit.shape[:-1])
        a, b = np.moveaxis(values[:, :, :, 1:] - values[:, :, :, :1], 2, 0)
        sums = sums + np.array([-np.vecdot(a, b), (np.vecdot(a, a) + np.vecdot(b, b)) / 2])
        # Moments about a point near the mean, which keeps their digits.
        plain = values[:, :, :, 0].reshape(*values.shape[:2], -1)
        centre = plain.mean(axis=2, keepdims=True) if centre is None else centre
        moments = moments + np.array([((plain - centre) ** k).sum(axis=2) for k in (1, 2)])
    mean, square = moments / (2 * len(pairs))
    variance = square - mean**2
    variance = np.where(np.isfinite(variance) & (variance > 0), variance, np.nan)
    indices = np.zeros((*sums.shape[:3], x.shape[1]))
    indices[..., inputs.free] = sums / (2 * len(pairs) * variance[..., None])
    return indices.transpose(0, 2, 3, 1), variance.T
