"""Accuracy, calibration and the time to fit, beside SMT's MFK."""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Any

import cases
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from cases import Case
from measure import smt_model, table, timed
from scipy import stats

import bayes_arcokrig as bac

SETS: dict[str, Callable[[], list[Case]]] = {
    "Suite, nested": lambda: cases.suite("cases"),
    "Suite, not nested": lambda: cases.suite("cases_not_nested"),
    "Generated, nested": cases.generated,
}
SUITES = {"Suite, nested": "scores", "Suite, not nested": "scores_not_nested"}
RATIOS = ["rmse", "crps", "interval_score"]


def ours(case: Case, **options: Any) -> dict[str, Any]:
    fit, seconds = timed(bac.fit, case.levels, seed=0, progress=False, **options)
    scores = vars(bac.score(fit.predict(case.x), case.y))
    return scores | {"seconds": seconds, "unconverged": not fit.converged}


def smt(case: Case) -> dict[str, Any]:
    model = smt_model(case.levels)
    _, seconds = timed(model.train)
    error = case.y - model.predict_values(case.x).ravel()
    sd = np.sqrt(np.maximum(model.predict_variances(case.x).ravel(), 1e-300))
    z, half = np.clip(error / sd, -40, 40), stats.norm.ppf(0.975) * sd
    crps = error * (2 * stats.norm.cdf(z) - 1) + sd * (2 * stats.norm.pdf(z) - np.pi**-0.5)
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": np.mean(np.abs(error) <= half),
        "crps": crps.mean(),
        "interval_score": np.mean(2 * half + 40 * np.maximum(np.abs(error) - half, 0)),
        "seconds": seconds,
    }


@cache
def side_by_side(name: str) -> tuple[list[Case], pd.DataFrame, pd.DataFrame]:
    """The cases, SMT's results and ours. The two take turns, case by case."""
    found = SETS[name]()
    results = [(smt(case), ours(case)) for case in found]
    return found, *(pd.DataFrame([pair[k] for pair in results]) for k in (0, 1))


def row(mine: pd.DataFrame, theirs: pd.DataFrame) -> list[str]:
    ratios = [f"{stats.gmean(mine[name] / theirs[name]):.3f}" for name in RATIOS]
    return [*ratios, f"{mine.coverage.mean():.3f}", str((mine.coverage < 0.8).sum())]


COLUMNS = ["RMSE", "CRPS", "Interval score", "Coverage", "Cases under 0.80"]


def quality(figures: Path) -> str:
    rows = []
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for name, marker in zip(SETS, "os^", strict=True):
        found, theirs, mine = side_by_side(name)
        if not found:
            continue
        time = mine.seconds / theirs.seconds
        own = [f"{stats.gmean(time):.2f}", f"{time.max():.2f}", mine.unconverged.sum()]
        rows.append([f"{name} ({len(found)})", "This package", *row(mine, theirs), *own])
        rows.append(["", "SMT", "1", "1", "1", *row(theirs, theirs)[3:], "1", "1", ""])
        if (recorded := cases.recorded_smt(SUITES.get(name, ""), found)) is not None:
            rows.append(
                ["", "This package, over SMT as recorded", *row(mine, recorded), "", "", ""]
            )
        left.scatter(theirs.coverage, mine.coverage, marker=marker, alpha=0.7, label=name)
        right.scatter(theirs.seconds, mine.seconds, marker=marker, alpha=0.7)
    left.axhline(0.95, color="0.5", linewidth=0.8)
    left.axvline(0.95, color="0.5", linewidth=0.8)
    left.set(title="Coverage of 95% intervals", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    left.legend(loc="lower left")
    right.set(title="Seconds to fit", xscale="log", yscale="log")
    right.plot([0.05, 20], [0.05, 20], color="0.5", linewidth=0.8, label="Equal time")
    right.legend()
    for ax in (left, right):
        ax.set(xlabel="SMT's MFK", ylabel="This package")
    figure.savefig(figures / "benchmark-quality.png", dpi=100)
    return table(["Cases", "Tool", *COLUMNS, "Time", "Worst time", "Not converged"], rows)


def richest_trend(case: Case, most: str) -> list[str]:
    """For each level above the lowest, the richest trend that leaves ν ≥ 1."""
    d, trends = case.x.shape[1], ["constant"]
    terms = {"constant": 1, "linear": d + 1, "quadratic": (d + 1) * (d + 2) // 2}
    for x, _ in case.levels[1:]:
        varies = all(len(np.unique(column)) > 2 for column in x.T)
        room = min(len(x) - 2, terms[most]) if varies else 1
        trends.append(max((name for name in terms if terms[name] <= room), key=terms.get))
    return trends


VARIANTS: dict[str, Callable[[Case], dict[str, Any]]] = {
    "No nugget": lambda case: {"nugget": False},
    "No nugget above the lowest level": lambda case: {
        "nugget": ["auto", *[False] * len(case.levels[1:])]
    },
    "Linear trend above the lowest level": lambda case: {"trend": richest_trend(case, "linear")},
    "Quadratic trend above the lowest level": lambda case: {
        "trend": richest_trend(case, "quadratic")
    },
}


def variants(figures: Path) -> str:
    rows = []
    for name in ("Suite, nested", "Generated, nested"):
        found, theirs, _ = side_by_side(name)
        for variant, options in VARIANTS.items() if found else ():
            mine = pd.DataFrame([ours(case, **options(case)) for case in found])
            rows.append([name, variant, *row(mine, theirs), mine.unconverged.sum()])
    return table(["Cases", "Change to the default", *COLUMNS, "Not converged"], rows)


def seeds(figures: Path) -> str:
    """How far two fits differ at the median test point, on average over the pairs of 3 seeds."""
    shifts = []
    for case in cases.suite("cases") or cases.generated(1):
        each = [bac.fit(case.levels, seed=k, progress=False).predict(case.x[:50]) for k in range(3)]
        pairs = [
            (np.abs(a.mean - b.mean) / a.std, np.abs(length(a) / length(b) - 1))
            for a, b in combinations(each, 2)
        ]
        shifts.append(np.median(pairs, axis=2).mean(axis=0))
    names = ["The mean, as a share of the predictive sd", "The length of the 95% interval"]
    rows = [
        [name, f"{np.median(values):.1%}", f"{values.max():.1%}"]
        for name, values in zip(names, np.transpose(shifts), strict=True)
    ]
    return table(["Change between two seeds", "Median case", "Worst case"], rows)


def length(prediction: bac.Prediction) -> np.ndarray:
    lower, upper = prediction.interval()
    return upper - lower


def outputs(figures: Path) -> str | None:
    """64 outputs that share their ranges, on 8 random splits into 120 + 20 runs and 16 held out."""
    if (data := cases.goku()) is None:
        return None
    results = []
    for seed in range(8):
        case = cases.goku_split(data, 120, 20, seed)
        j = 8 * seed + 4
        one = ours(Case("", [(x, y[:, j]) for x, y in case.levels], case.x, case.y[:, j]))
        many = ours(case)
        results.append([many["coverage"], one["coverage"], many["seconds"] / one["seconds"]])
    names = ["Coverage, 64 outputs together", "Coverage, one output alone", "Time, 64 over one"]
    rows = [
        [name, *(f"{f(values):.2f}" for f in (np.mean, np.min, np.max))]
        for name, values in zip(names, np.transpose(results), strict=True)
    ]
    return table(["Over 8 splits", "Mean", "Least", "Most"], rows)
