"""Where to run a top level that has no run yet."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_arcokrig._support.arrays import Array
from bayes_arcokrig._support.threads import one_thread
from bayes_arcokrig.analysis.design.aims import Aim
from bayes_arcokrig.analysis.design.optimum import best_designs
from bayes_arcokrig.analysis.design.pending import read_pending
from bayes_arcokrig.analysis.design.shortlist import CandidateTable, SearchRegion, levels_run
from bayes_arcokrig.analysis.design.suggest import SuggestRequest, as_table, suggest
from bayes_arcokrig.analysis.inputs.box import Box
from bayes_arcokrig.errors import noting
from bayes_arcokrig.fitting.fitted import FitState
from bayes_arcokrig.fitting.problem import Problem
from bayes_arcokrig.runs.intake import extended
from bayes_arcokrig.runs.matching import is_among


def first_runs(
    fitted: FitState, n: int, cost: Any, request: SuggestRequest, pending: Any, seed: Any
) -> pd.DataFrame:
    """As `suggest`. Later runs are planned as if the first had agreed with the level below."""
    request.check()
    aim = Aim.read(fitted, request) if request.seeks_optimum else None
    box, table = request.where.read(fitted, held=aim.scatter.held if aim else None)
    with one_thread():
        x, index = _first_input(fitted, aim, request.where, box, table)
    given = fitted.runs.inputs.frame(x)
    with noting([]):
        runs = extended(fitted.runs, {-1: (given, fitted.predict(x).mean)})
        supposed = Problem.of(runs, fitted.options, fitted.selector).fit_as(fitted)
    running, levels = read_pending(runs, pending)
    if is_among(x, running).item():
        return suggest(supposed, n, cost, request, pending, seed)
    first = as_table(runs, box, x, index, np.vstack([~levels_run(fitted.runs, x), [True]]))
    pending = (
        pd.concat([first, as_table(runs, box, running, None, levels)]) if len(running) else first
    )
    later = suggest(supposed, n, cost, request, pending, seed)
    return pd.concat([first, later[:-1]], ignore_index=index is None)


def _first_input(
    fitted: FitState, aim: Aim | None, where: SearchRegion, box: Box, table: CandidateTable | None
) -> tuple[Array, pd.Index | None]:
    """The optimum of the level below or the middle of its front, or else its run nearest to the
    middle of the box, with any row label."""
    runs = fitted.runs
    if aim:
        size = 2 * len(aim.signs) - 1
        x, index, _ = best_designs(fitted, replace(aim, confidence=0.5), where, size)
        return x[middle := [len(x) // 2]], None if index is None else index[middle]
    centre = box.from_unit(np.full((1, len(box.free)), 0.5))
    x = runs.levels[-1].x if table is None else table.given
    if table is not None:
        table.inside(box, runs)  # which says so if none is
    elif not box.holds(x, runs.inputs.active).any():
        x = np.vstack([centre, box.from_unit(box.spread(1, np.random.default_rng(0)))])
    inside = box.holds(x, runs.inputs.active)
    distances = np.linalg.norm(box.scaled(x) - box.scaled(centre), axis=1)
    k = np.where(inside, distances, np.inf).argmin()
    return x[[k]], None if table is None else table.index[[k]]
