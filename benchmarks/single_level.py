"""Accuracy on one level of runs, beside libKriging and OpenTURNS's sparse polynomial chaos."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import cases
import hard
import numpy as np
import rule_cases
from cases import Case
from markdown_table import table
from measure import timed
from peers import LibKriging
from quality import OURS, Scores, gaussian_scores, ours, side_by_side
from scipy import stats

LIBKRIGING, CHAOS = "libKriging", "Sparse chaos"
_SEEDS = range(100, 103)
_MOST_DEGREE, _MOST_TERMS = 14, 1000  # of the polynomials that the chaos selects from
_NORMS = 0.5, 0.75, 1.0  # of their degrees; the lower ones leave out more interactions


def _cases() -> list[Case]:
    found = []
    for function in cases.FUNCTIONS:
        n = max(12, 10 * function.ndim)
        case = cases.generate(function, n, n, 0)
        found.append(replace(case, levels=case.levels[1:], family="Test functions and solvers"))
    additive, ridges = (dict(rule_cases.FAMILIES[name]) for name in ("additive", "ridges"))
    ishigami = {"90 runs": additive.pop("Ishigami")}
    del ridges["noisy"]  # libKriging's plain model is for exact runs
    families = {"Ishigami": ishigami, "Additive": additive, "Ridges": ridges}
    return found + hard.generated(_SEEDS, families)


def _in_unit_box(case: Case) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The runs' x and y, and the held-out x, with all those inputs in [0, 1]."""
    [(x, y)] = case.levels
    both = np.vstack([x, case.x])
    low, width = both.min(axis=0), np.ptp(both, axis=0)
    return (x - low) / width, y, (case.x - low) / width


def libkriging(case: Case) -> Scores:
    x, y, new = _in_unit_box(case)
    model, seconds = timed(LibKriging, x, y)
    mean, variance = model.moments(new)
    return gaussian_scores(case.y - mean, np.sqrt(variance)) | {"seconds": seconds}


def _best_chaos(x: np.ndarray, y: np.ndarray) -> Any:
    """Least-angle regression on Legendre polynomials. The corrected leave-one-out error picks the
    terms, and then the basis that they are taken from."""
    import openturns as ot

    d, results = x.shape[1], []
    inputs = ot.JointDistribution([ot.Uniform(0, 1)] * d)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    for norm in _NORMS:
        order = ot.HyperbolicAnisotropicEnumerateFunction(d, norm)
        basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * d, order)
        for degree in range(1, _MOST_DEGREE + 1):
            if (size := order.getBasisSizeFromTotalDegree(degree)) > _MOST_TERMS:
                break
            strategies = ot.FixedStrategy(basis, size), ot.LeastSquaresStrategy(selection)
            algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], inputs, *strategies)
            algorithm.run()
            results.append(algorithm.getResult())
    return min(results, key=lambda each: np.nanmin(each.getErrorHistory())).getMetaModel()


def chaos(case: Case) -> Scores:
    x, y, new = _in_unit_box(case)
    model, seconds = timed(_best_chaos, x, y)
    rmse = np.sqrt(np.mean((case.y - np.ravel(model(new))) ** 2))
    return {"rmse": rmse, "coverage": np.nan, "seconds": seconds}


def single_level(figures: Path) -> str:
    found = {case.name: case for case in _cases()}
    scores = side_by_side([*found.values()], {OURS: ours, LIBKRIGING: libkriging, CHAOS: chaos})
    rows = []
    for family in dict.fromkeys(case.family for case in found.values()):
        names = [name for name, case in found.items() if case.family == family]
        sd = [found[name].y.std() for name in names]
        errors = {v: (scores.rmse[v][names] / sd).clip(1e-4) for v in (OURS, LIBKRIGING, CHAOS)}
        rows.append(
            [
                f"{family} ({len(names)})",
                *(f"{stats.gmean(each):.2g}" for each in errors.values()),
                *(f"{(errors[OURS] / errors[v]).max():.2g}" for v in (LIBKRIGING, CHAOS)),
                *(f"{scores.coverage[v][names].mean():.2f}" for v in (OURS, LIBKRIGING)),
            ]
        )
    worst = [f"Worst over {name}" for name in (LIBKRIGING, "the chaos")]
    header = ["Cases", OURS, LIBKRIGING, CHAOS, *worst, "Coverage", "libKriging's coverage"]
    return table(header, rows)
