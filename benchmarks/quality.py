"""Accuracy, calibration and the time to fit, beside SMT, BoTorch and dgpsi."""

import os
import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from itertools import combinations
from pathlib import Path
from typing import Any

import cases
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from cases import Case
from markdown_table import table
from measure import PLAIN, botorch_model, dgpsi_model, processes, smt_model, timed
from scipy import stats
from threadpoolctl import threadpool_limits

import bayes_arcokrig as bac

OURS, OUR_PLAIN = "This package", "Its plain model"
SMT, BOTORCH, DGPSI = "SMT", "BoTorch", "dgpsi"
SUITES = {
    "Real data": "_real",
    "Simulators": "_simulators",
    "Test functions and real data": "",
    "Not nested": "_not_nested",
}
RECORDED = {"smt_mfk": SMT, "botorch_multitask": BOTORCH}
# A ratio is clipped before it is averaged, so that one nearly exact fit cannot decide the mean.
CLIPS = {"rmse": (0.1, 10), "interval_score": (0.03, 10)}
COLUMNS = ["RMSE", "Worst RMSE", "Interval score", "Worst interval score", "Coverage", "Under 0.80"]

Scores = dict[str, Any]


@cache
def _warm_up(model: Callable[[cases.Levels], Any]) -> None:
    """So that neither an import nor a compiler is timed."""
    model(cases.generate(cases.FUNCTIONS[0], 12, 6, 0).levels)


def ours(case: Case, **options: Any) -> Scores:
    _warm_up(bac.fit)
    fit, seconds = timed(bac.fit, case.levels, seed=0, progress=False, **options)
    scores = vars(bac.score(fit.predict(case.x), case.y))
    return scores | {"seconds": seconds, "unconverged": not fit.converged}


def gaussian_scores(error: np.ndarray, sd: np.ndarray) -> Scores:
    half = stats.norm.ppf(0.975) * sd
    return {
        "rmse": np.sqrt(np.mean(error**2)),
        "coverage": np.mean(np.abs(error) <= half),
        "interval_score": np.mean(2 * half + 40 * np.maximum(np.abs(error) - half, 0)),
    }


def smt(case: Case) -> Scores:
    model = smt_model(case.levels)
    _, seconds = timed(model.train)
    sd = np.sqrt(np.maximum(model.predict_variances(case.x).ravel(), 0))
    return gaussian_scores(case.y - model.predict_values(case.x).ravel(), sd) | {"seconds": seconds}


def _gaussian_tool(model: Callable[[cases.Levels], Any], case: Case) -> Scores:
    _warm_up(model)
    predict, seconds = timed(model, case.levels)
    mean, sd = predict(case.x)
    return gaussian_scores(case.y - mean, sd) | {"seconds": seconds}


def optional(*names: str) -> dict[str, Callable[[Case], Scores]]:
    """Those of these tools that are installed."""
    models = {BOTORCH: botorch_model, DGPSI: dgpsi_model}
    return {v: partial(_gaussian_tool, models[v]) for v in names if find_spec(v.lower())}


def plain(case: Case) -> Scores:
    return ours(case, **PLAIN)


def _in_turn(case: Case, tools: dict[str, Callable[[Case], Scores]]) -> list[Scores]:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        rows = [{"tool": name, "case": case.name} | tool(case) for name, tool in tools.items()]
    each = (f"{r['tool']} {r['rmse']:.3g}, {r['coverage']:.2f}, {r['seconds']:.1f} s" for r in rows)
    print(f"{case.name} (RMSE, coverage, time): {'; '.join(each)}", flush=True)
    return rows


def side_by_side(found: list[Case], tools: dict[str, Callable[[Case], Scores]]) -> pd.DataFrame:
    """Scores by tool and case. The tools take turns on a case, in one process on one core."""
    _warm_up(bac.fit)
    with processes(len(os.sched_getaffinity(0))) as pool:
        results = pool.map(_in_turn, found, [tools] * len(found))
        return pd.DataFrame([row for rows in results for row in rows]).set_index(["tool", "case"])


def row(scores: pd.DataFrame, tool: str) -> list[str]:
    mine, cells = scores.loc[tool], []
    for name, clip in CLIPS.items():
        ratio = mine[name] / scores.loc[SMT][name]
        cells += [f"{stats.gmean(ratio.clip(*clip)):.3f}", f"{ratio.max():.3g}"]
    return [*cells, f"{mine.coverage.mean():.3f}", str((mine.coverage < 0.8).sum())]


def generated(figures: Path) -> str:
    tools = {OURS: ours, OUR_PLAIN: plain, SMT: smt} | optional(BOTORCH, DGPSI)
    scores = side_by_side(cases.generated(), tools)
    draw(scores, figures / "benchmark-quality.png")
    rows = []
    for tool in tools:
        time = scores.loc[tool].seconds / scores.loc[SMT].seconds
        failures = scores.loc[tool].unconverged.sum() if tool in (OURS, OUR_PLAIN) else ""
        rows.append([tool, *row(scores, tool), f"{stats.gmean(time):#.2g}", failures])
    return table(["Tool", *COLUMNS, "Time", "Not converged"], rows)


def suite(figures: Path) -> str | None:
    rows = []
    for title, suffix in SUITES.items():
        if not (found := cases.suite(f"cases{suffix}")):
            return None
        mine = side_by_side(found, {OURS: ours} | optional(DGPSI))
        scores = pd.concat([mine, cases.recorded(f"scores{suffix}").rename(RECORDED, level=0)])
        failures = mine.loc[OURS].unconverged.sum()
        rows.append([f"{title} ({len(found)})", OURS, *row(scores, OURS), failures])
        rows += [
            ["", tool, *row(scores, tool), ""]
            for tool in (SMT, BOTORCH, DGPSI)
            if tool in scores.index
        ]
    return table(["Cases", "Tool", *COLUMNS, "Not converged"], rows)


def fit_times(figures: Path) -> str | None:
    if not (found := cases.suite("cases")):
        return None
    tools = {OURS: ours, OUR_PLAIN: plain, SMT: smt} | optional(BOTORCH, DGPSI)
    seconds, rows = side_by_side(found, tools).seconds, []
    for tool, other in [(OUR_PLAIN, SMT), *((OURS, other) for other in list(tools)[2:])]:
        ratio = seconds[tool] / seconds[other]
        figures_ = (
            stats.gmean(ratio),
            ratio.min(),
            ratio.max(),
            seconds[tool].sum() / seconds[other].sum(),
        )
        rows.append([f"{tool}, over {other}", *(f"{value:.2f}" for value in figures_)])
    return table(["Time to fit", "Geometric mean", "Least", "Most", "All cases together"], rows)


def draw(scores: pd.DataFrame, path: Path) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for tool, mine in scores.groupby(level="tool", sort=False):
        left.ecdf(mine.loc[tool].coverage, label=tool)
        right.ecdf((mine.loc[tool].rmse / scores.loc[SMT].rmse).clip(1e-3, 1e3))
    left.axvline(0.95, color="0.5", linewidth=0.8)
    left.set(xlabel="Coverage of 95% intervals", ylabel="Share of cases at or below")
    left.legend(loc="upper left")
    right.set(xlabel="RMSE over SMT's, clipped at the ends", xscale="log")
    figure.savefig(path, dpi=100)


def seeds(figures: Path) -> str:
    """How far two fits differ at the median test point, on average over the pairs of 3 seeds."""
    shifts, fit = [], partial(bac.fit, progress=False, **PLAIN)
    for case in cases.suite("cases") or cases.generated(1):
        each = [fit(case.levels, seed=k).predict(case.x[:50]) for k in range(3)]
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
        one = plain(Case("", [(x, y[:, j]) for x, y in case.levels], case.x, case.y[:, j]))
        many = plain(case)
        results.append([many["coverage"], one["coverage"], many["seconds"] / one["seconds"]])
    names = ["Coverage, 64 outputs together", "Coverage, one output alone", "Time, 64 over one"]
    rows = [
        [name, *(f"{f(values):.2f}" for f in (np.mean, np.min, np.max))]
        for name, values in zip(names, np.transpose(results), strict=True)
    ]
    return table(["Over 8 splits", "Mean", "Least", "Most"], rows)
