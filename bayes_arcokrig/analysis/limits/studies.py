"""From the results on some meshes, or from a fit whose levels are meshes, to their limit."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayes_arcokrig._support.advice import either, listed, option
from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.picks import sobol
from bayes_arcokrig._support.progress import tracked
from bayes_arcokrig._support.shares import NOTABLE
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.limits import richardson
from bayes_arcokrig.analysis.limits.posterior import ErrorModels
from bayes_arcokrig.analysis.limits.result import MeshLimit, MeshStudy
from bayes_arcokrig.analysis.limits.rounding import MOST_DIGITS, rounding_steps
from bayes_arcokrig.analysis.monte_carlo import PATH_CENTRES, PATH_DRAWS, VALUES_AT_ONCE
from bayes_arcokrig.errors import DataError, warn
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.variants import at_few_draws
from bayes_arcokrig.runs.arrays import as_columns, as_floats
from bayes_arcokrig.runs.labels import as_pandas, check_row_labels, column_names, row_labels

# The number of studies for each quantity, and of the limit's draws from each. The studies differ in
# their rounding errors, and in their paths if they are a fit's.
_FROM_RESULTS, _FROM_PATHS = (64, 512), (512, 8)
_KEPT = np.linspace(0, 1, 401)  # the quantiles that stand for the draws
_MOST_MESHES = 12
_REFUTED = 0.1  # a stated order with a lower probability


def mesh_limit(h: Any, y: Any, *, order: float | None = None) -> MeshLimit:
    """A grid-convergence study of one case: the answer at mesh size zero, with its interval.

    Parameters
    ----------
    h
        The sizes of three or more meshes, in any order and any unit, or of two if `order` is given.
        For N cells in d dimensions, use N^(−1/d). A time step will do too.
    y
        The result on each, `(n,)`, or a column for each of several quantities.
    order
        The method's order, if you know it. Three or more meshes can overrule it, with a warning.

    Examples
    --------
    >>> import bayes_arcokrig as bac
    >>> limit = bac.mesh_limit([0.8, 0.4, 0.2, 0.1], [2.178, 1.307, 1.078, 1.020])
    >>> lower, upper = limit.interval(0.95)
    >>> round(limit.value, 2), lower < 1 < upper, round(limit.order.value)
    (1.0, True, 2)
    """
    sizes, table = _sizes(h, "h", order), as_pandas(y, "y")
    given = as_floats(table, "y")
    if len(given) != len(sizes):
        raise DataError(
            f"There are {len(sizes)} mesh sizes, but {len(given)} results. Give one for each mesh."
        )
    check_row_labels(row_labels(h), row_labels(y), "The meshes", "h and y")
    coarsest_first = np.argsort(-sizes)
    sizes, values = sizes[coarsest_first], as_columns(given)[coarsest_first].T
    names = column_names(table) or (
        [f"y{j}" for j in range(len(values))] if given.ndim > 1 else "y"
    )
    index = pd.Index(list(names), dtype=object, name="quantity")
    if len(same := index[_are_alike(values)]):
        raise DataError(
            f"Every mesh has the same result for {listed([*map(repr, same)])}, which shows no "
            "error to go by. Check that the mesh was changed, and give the results with more "
            "digits. If they still agree, that is the limit."
        )
    rounding = np.array([rounding_steps(each) for each in values])
    study = MeshStudy(sizes, values, rounding, order, index, given.shape[1:], [])
    return _limit(study, values[:, None], _FROM_RESULTS, 0, "")


def of_fit(fitted: FitState, x: Array, mesh: Any, order: float | None, index: Any) -> MeshLimit:
    """As `Fit.limit`. Each joint path of the levels is one study at each point."""
    runs, sizes = fitted.runs, _sizes_of_levels(fitted, mesh, order)

    def means(points: Array) -> Array:
        levels = [fitted.predict(points, t).mean for t in range(len(sizes))]
        return np.stack(levels, axis=-1).reshape(-1, len(sizes))

    if _are_alike(means(runs.levels[-1].given_x)).all():
        raise DataError(
            "Every level has the same results, which shows no error to go by. Check that the mesh "
            "was changed, and give the results with more digits."
        )

    def studies() -> Iterator[Array]:
        count, _ = _FROM_PATHS
        few = at_few_draws(fitted, PATH_DRAWS)
        # Joint paths take a time that grows with the cube of their points.
        step = int(np.clip(VALUES_AT_ONCE // len(runs.outputs), 1, 2 * PATH_CENTRES))
        for start in tracked(range(0, len(x), step), "Extrapolating"):
            rng = np.random.default_rng([fitted.seed, 3])
            paths = few.paths(x[start : start + step], -1, count, rng, noise=False)
            yield from paths.reshape(len(sizes), count, -1).T

    rows = pd.RangeIndex(len(x), name="point") if index is None else index
    shape = (len(x), len(runs.outputs))[: 1 + runs.vector]
    if runs.vector:
        rows = pd.MultiIndex.from_product(
            [rows.to_flat_index(), runs.outputs], names=["point", "output"]
        )
    ends = np.tile([scale.limits for scale in fitted.scales], (len(x), 1))
    results = np.vstack([level.source.y for level in runs.levels]).T
    steps = [np.median(rounding_steps(each[np.isfinite(each)])) for each in results]
    rounding = np.outer(np.tile(steps, len(x)), np.ones(len(sizes)))
    study = MeshStudy(sizes, means(x), rounding, order, rows, shape, [])
    return _limit(study, studies(), _FROM_PATHS, NOTABLE, ", or more runs", ends)


@one_thread()
def _limit(
    study: MeshStudy,
    quantities: Iterable[Array],
    draws: tuple[int, int],
    allowed: float,
    or_else: str,
    ends: Array | None = None,
) -> MeshLimit:
    """Each quantity has some equally likely studies, (·, n), and any `ends` that it cannot pass.
    A warning takes more than the `allowed` share of them, and `or_else` extends its advice."""
    grid, count = ErrorModels.of(study.h, study.order), len(study.y)
    limits, orders = np.empty((2, count, len(_KEPT)))
    too_coarse, is_refuted = np.zeros((2, count), dtype=bool)
    rng = np.random.default_rng(0)
    picks, tails, jitters = sobol(3, draws[0] * draws[1], rng).T.reshape(3, *draws)
    variates = np.array([picks, jitters, special.stdtrit(len(study.h) - 1, tails)])
    variates = np.take_along_axis(variates, picks.argsort()[None], -1)  # which speeds the search
    errors = sobol(len(study.h), draws[0], rng) - 0.5  # of rounding, in its steps
    for k, y in enumerate(quantities):
        *found, is_stated = grid.draws(y + study.rounding[k] * errors, variates)
        limits[k], orders[k] = map(_kept_quantiles, found)
        too_coarse[k] = richardson.is_unsettled(study.h, y).mean() > 0.5
        is_refuted[k] = study.order is not None and is_stated.mean() < _REFUTED

    def where(flags: Array) -> str:
        if allowed:
            return f" for {flags.sum()} of the {count} values"
        return f" for {listed([*map(repr, study.index[flags])])}" if study.shape else ""

    if too_coarse.sum() > allowed * count:
        study.notes.append(
            f"The meshes are too coarse to tell the limit{where(too_coarse)}: the results are not "
            f"settling. Add a finer mesh{or_else}. Check too that the solver's tolerance is tight, "
            f"and that the sizes are not numbers of cells{either('', ', which go in --cells')}.",
        )
    if is_refuted.sum() > allowed * count:
        study.notes.append(
            f"The results do not converge at the stated order of {study.order:g}"
            f"{where(is_refuted)}, so the limit rests on the order that they show. The meshes may "
            "be too coarse for the method's own, or the solution not smooth enough.",
        )
    for note in study.notes:
        warn(note)
    limits = limits if ends is None else limits.clip(ends[:, :1], ends[:, 1:])
    return MeshLimit(study, limits, orders, too_coarse)


def _kept_quantiles(draws: Array) -> Array:
    """As `np.quantile`, which is slow for many quantiles."""
    return np.interp(_KEPT, np.linspace(0, 1, draws.size), np.sort(draws, axis=None))


def _are_alike(values: Array) -> Array:
    return np.ptp(values, axis=-1) <= 10.0**-MOST_DIGITS * np.abs(values).max(axis=-1)


def _sizes(given: Any, name: str, order: Any) -> Array:
    place = either(name, "The table")
    is_number = isinstance(order, Real) and not isinstance(order, bool)
    if order is not None and not (is_number and 0 < order <= richardson.HIGHEST_ORDER):
        raise DataError(f"{option('order')} must be a positive number such as 2, not {order!r}.")
    if (sizes := as_columns(as_floats(given, place))).shape[1] != 1:
        raise DataError(f"{place} has shape {sizes.shape}. Give one size for each mesh.")
    ordered = np.sort(sizes := sizes[:, 0])
    if (sizes <= 0).any():
        raise DataError(
            f"{place} has the mesh size {ordered[0]:g}. Give positive lengths, such as N^(−1/d) "
            "for N cells in d dimensions."
        )
    for size in ordered[1:][np.isclose(ordered[:-1], ordered[1:], atol=0)]:
        raise DataError(
            f"{place} has the mesh size {size:g} twice. Give each mesh once, and study each case "
            "by itself."
        )
    if len(sizes) < (3 if order is None else 2):
        raise DataError(
            f"{place} has {len(sizes)} mesh(es). A limit needs three, or two and the method's "
            f"order, as in {option('order', 2)}."
        )
    if len(sizes) > _MOST_MESHES:
        raise DataError(
            f"{place} has {len(sizes)} meshes, and the limit is {_MOST_MESHES}. Keep the finest, "
            "and others that lie well apart."
        )
    return sizes


def _sizes_of_levels(fitted: FitState, mesh: Any, order: Any) -> Array:
    runs = fitted.runs
    if isinstance(mesh, Mapping):
        by_level = {runs.index(level): size for level, size in mesh.items()}
        mesh = [by_level[t] for t in sorted(by_level)]
    if np.size(mesh) != len(runs.levels):
        raise DataError(
            f"mesh has {np.size(mesh)} size(s), but the fit has {len(runs.levels)} level(s). Give "
            "each level's mesh size, cheapest first."
        )
    if (np.diff(sizes := _sizes(mesh, "mesh", order)) > 0).any():
        raise DataError(
            f"The mesh sizes {sizes.tolist()} must fall from the cheapest level to the top one. If "
            "they are numbers of cells N in d dimensions, give N^(−1/d)."
        )
    return sizes
