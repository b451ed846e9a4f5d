"""Sobol indices of the top level, with the emulator's uncertainty."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from bayes_arcokrig._types import Array, Index
from bayes_arcokrig.analysis.region import chosen_outputs, free, from_unit, region
from bayes_arcokrig.analysis.surfaces import Surfaces, Term
from bayes_arcokrig.errors import DataError
from bayes_arcokrig.predictive.emulator import Emulator
from bayes_arcokrig.state import State, as_seed
from bayes_arcokrig.threads import one_thread

# Pairs of points and grid values per input: for every path, and for the correction of them all.
_COARSE, _FINE = (1024, 64), (32768, 1024)
# Draws of the parameters: as many as this much work allows. Each has several paths.
_WORK, _FEWEST, _MOST, _PATHS = 300_000, 32, 96, 8


def sensitivity(
    state: State, *, bounds: Any = None, seed: Any = None, prob: float = 0.95, output: Any = None
) -> pd.DataFrame:
    """First-order and total Sobol indices of the top level, for independent uniform inputs.

    Each posterior path of the top level, without its nugget, has its own indices. The table
    holds their median and an equal-tail credible interval.

    Parameters
    ----------
    state
        The fit.
    bounds
        `(d, 2)`, or a mapping from some inputs' names to (low, high). By default the runs' box.
        An input whose low equals its high is held there.
    seed
        The same seed gives the same table.
    prob
        The probability that an interval holds.
    output
        The name or index of one output. By default all of them.

    Returns
    -------
    pandas.DataFrame
        `first` and `total`, each with `_lower` and `_upper`, by `input`, or by `output` and
        `input` when there are several outputs.

    Examples
    --------
    >>> import bayes_arcokrig as bac
    >>> [x] = bac.nested_design([(0, 1), (0, 1)], [12], seed=0)
    >>> fit = bac.Cokriging([(x, x[:, 0] + 2 * x[:, 1])]).optimize(seed=0)
    >>> fit.sensitivity(bounds=[(0, 1), (0, 1)], seed=0)["first"].round(2).tolist()
    [0.2, 0.8]
    """
    if not isinstance(prob, Real) or not 0 < float(prob) < 1:
        raise ValueError(f"prob must lie strictly between 0 and 1, as in 0.95, but is {prob!r}.")
    box, chosen, seed = region(state, bounds), chosen_outputs(state, output), as_seed(seed)
    names = [emulator.runs.outputs[j] for emulator, outputs in chosen for j in outputs]
    for name in names:
        if not np.ptp(state.runs.levels[-1].y[:, state.runs.outputs.index(name)]):
            raise DataError(
                f"{state.runs.levels[-1].label}: {name!r} is the same in every run, so there is "
                "no variance to share among the inputs. Add runs, or choose another output."
            )
    runs = sum(len(level.x) + 64 for level in state.runs.levels)
    draws = int(np.clip(_WORK / (runs * len(box) * len(chosen)), _FEWEST, _MOST))
    with one_thread():
        parts = [_posterior(*each, box, draws, np.random.default_rng(seed)) for each in chosen]
    ends = np.quantile(np.concatenate(parts, axis=1), [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=3)
    columns = {
        kind + end: ends[e, k].ravel()
        for k, kind in enumerate(["first", "total"])
        for e, end in enumerate(["", "_lower", "_upper"])
    }
    index = pd.MultiIndex.from_product([names, state.runs.inputs.names], names=["output", "input"])
    return pd.DataFrame(columns, index=index if len(names) > 1 else index.droplevel("output"))


def _posterior(
    emulator: Emulator, outputs: Index, box: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Draws of the first-order and total indices, (2, p, d, draws · paths)."""
    coarse, fine = (_design(box, *size, rng) for size in (_COARSE, _FINE))
    paths = _PATHS if len(outputs) <= 8 else _PATHS // 2
    surfaces = Surfaces(emulator, outputs, paths, coarse[0])
    found = []
    for shares in qmc.LatinHypercube(len(emulator.stages), seed=rng).random(draws):
        terms = surfaces.draw(shares, rng)
        found.append(_indices(terms, *coarse).reshape(2, len(box), -1, paths))
    # The paths are alike, and so are their errors of integration: measure those on the last few.
    error = found[-1] - _indices(terms, *fine).reshape(found[-1].shape)
    first, total = np.concatenate(found, axis=3) - error.mean(axis=3, keepdims=True)
    total = total.clip(0, 1)
    return np.array([first.clip(0, total), total]).swapaxes(1, 2)


def _design(box: Array, pairs: int, values: int, rng: np.random.Generator) -> tuple[Array, Index]:
    """Each input's grid values (values, d), and pairs of points as rows of it, (2, d, pairs)."""
    net = qmc.Sobol(2 * len(free(box)), seed=rng).random(pairs)
    rows = np.zeros((len(box), 2, pairs), dtype=np.intp)
    rows[free(box)] = (net.T * values).reshape(-1, 2, pairs)
    return from_unit((np.arange(values)[:, None] + 0.5) / values, box), rows.swapaxes(0, 1)


def _indices(terms: list[Term], grid: Array, rows: Index) -> Array:
    """Each path's first-order and total indices, (2, d, c).

    Exchanging input i between two points changes the path at both. Half the product of the two
    changes estimates the first-order variance, and half their mean square the total one. The
    errors of both shrink with the input's own effect.
    """
    tables = [term.tables(grid) for term in terms]
    step = 2 ** int(np.log2(np.clip(40_000 / max(t.shape[2] for t in tables), 32, 256)))
    sums, ends = np.zeros((2, grid.shape[1], len(terms[0].sigma))), []
    for start in range(0, rows.shape[2], step):
        values = _evaluate(terms, tables, grid, rows[..., start : start + step])
        a, b = values[:, 1:] - values[:, :1]
        sums += [-(a * b).sum(axis=1), (a * a + b * b).sum(axis=1) / 2]
        ends.append(values[:, 0].copy())
    sums[:, np.ptp(grid, axis=0) == 0] = 0
    variance = np.hstack(ends).var(axis=(0, 1))
    if not (np.isfinite(variance) & (variance > 0)).all():
        raise DataError(
            "The top level does not vary measurably within bounds, so there is no variance to "
            "share among the inputs. Use bounds nearer to the box of the runs."
        )
    return sums / (2 * rows.shape[2] * variance)


def _evaluate(terms: list[Term], tables: list[Array], grid: Array, rows: Index) -> Array:
    """The paths at both points of m pairs, then with each input exchanged: (2, 1 + d, m, c)."""
    _, d, m = rows.shape
    each = np.arange(d)
    ends = grid[rows, each[:, None]]
    exchanged = np.eye(d + 1, d, -1, dtype=bool)[:, None]
    x = np.where(exchanged, ends[::-1].mT[:, None], ends.mT[:, None]).reshape(-1, d)
    values = np.zeros((len(x), len(terms[0].sigma)))
    for t, (term, table) in enumerate(zip(terms, tables, strict=True)):
        factors = table[each[:, None], rows]  # (2, d, m, J)
        # Running products from either side leave out each input in turn, with no division.
        products = np.empty((2, d + 1, m, table.shape[2]))
        running = np.ones_like(products[:, 0])
        for i in each:
            np.multiply(running, factors[::-1, i], out=products[:, i + 1])
            running *= factors[:, i]
        products[:, 0], running = running, factors[:, -1]
        for i in each[-2::-1]:
            products[:, i + 1] *= running
            running *= factors[:, i]
        if t:
            values *= term.gamma(x)
        values += np.dot(term.model.options.trend(x), term.beta)
        values += products.reshape(len(x), -1) @ term.weights
    return values.reshape(2, d + 1, m, -1)
