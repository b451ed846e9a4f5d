"""Whether intervals hold on the hard cases, beside other tools."""

from collections.abc import Callable
from pathlib import Path

import cases
import hard
import numpy as np
import pandas as pd
from cases import Case
from markdown_table import table
from quality import BOTORCH, OURS, SMT, Scores, optional, ours, side_by_side, smt
from scipy import stats

import bayes_arcokrig as bac

# The model's constants were set on seeds below 60.
SEEDS = range(100, 110)


def _by_family(found: list[Case], tools: dict[str, Callable[[Case], Scores]]) -> pd.DataFrame:
    """Scores over each output's sd."""
    facts = pd.DataFrame(
        [(c.name, c.family, c.y.std()) for c in found], columns=["case", "family", "sd"]
    )
    scores = side_by_side(found, tools).reset_index().merge(facts)
    return scores.assign(rmse=scores.rmse / scores.sd, score=scores.interval_score / scores.sd)


def _cells(scores: pd.DataFrame) -> list[str]:
    return [
        f"{stats.gmean(scores.rmse):.2g}",
        f"{stats.gmean(scores.score):.2g}",
        f"{scores.coverage.mean():.2f}",
    ]


def hard_generated(figures: Path) -> str:
    tools = {OURS: ours, SMT: smt} | optional(BOTORCH)
    scores, rows = _by_family(hard.generated(SEEDS), tools), []
    for family, own in [*scores.groupby("family", sort=False), ("all", scores)]:
        mine = own[own.tool == OURS]
        others = [" / ".join(_cells(own[own.tool == tool])) for tool in tools if tool != OURS]
        low = f"{(mine.coverage < 0.8).sum()}, {(mine.coverage < 0.5).sum()}"
        rows.append([f"{family.capitalize()} ({len(mine)})", *_cells(mine), low, *others])
    header = ["Family", "RMSE", "Interval score", "Coverage", "Under 0.80, 0.50"]
    return table([*header, *list(tools)[1:]], rows)


def hard_suite(figures: Path) -> str | None:
    if not (found := cases.suite("cases_hard")):
        return None
    rows = [
        [f"{family.capitalize()} ({len(own)})", *_cells(own), f"{own.coverage.min():.2f}"]
        for family, own in _by_family(found, {OURS: ours}).groupby("family", sort=False)
    ]
    return table(["Family", "RMSE", "Interval score", "Coverage", "Least coverage"], rows)


def crowds(figures: Path) -> str:
    """100 runs that fill a box of 4 inputs, and 20,000 more around its centre."""
    kinds = {"None": (0, 0), "Tight": (0.01, 0), "Wide": (0.05, 0), "Tight and noisy": (0.01, 0.01)}
    results = []
    for seed in SEEDS[:5]:
        rng = np.random.default_rng(seed)
        code, spread, new = hard.response(rng, 4), hard.spread(rng, 100, 4), rng.random((400, 4))
        for kind, (radius, noise) in kinds.items():
            x = np.r_[spread, 0.5 + radius * rng.normal(size=(20_000 if radius else 0, 4))]
            errors = noise * code(new).std() * rng.normal(size=len(x)) * (np.arange(len(x)) >= 100)
            fit = bac.fit([(x, code(x) + errors)], seed=0, progress=False)
            score = bac.score(fit.predict(new), code(new))
            results.append([kind, score.rmse / code(new).std(), score.coverage])
    scores = pd.DataFrame(results, columns=["kind", "rmse", "coverage"])
    rows = [
        [
            kind,
            f"{stats.gmean(own.rmse):.2g}",
            f"{own.coverage.mean():.2f}",
            f"{own.coverage.min():.2f}",
        ]
        for kind, own in scores.groupby("kind", sort=False)
    ]
    return table(["Crowd", "RMSE", "Coverage", "Least coverage"], rows)


_NOISES = {
    "Rising 50-fold": lambda u: 0.01 * np.exp(4 * u),
    "A 20-fold step": lambda u: np.where(u < 0.5, 0.02, 0.4),
    "A 20-fold peak": lambda u: 0.02 + 0.4 * np.exp(-30 * (u - 0.5) ** 2),
}


def unstated_noise(figures: Path) -> str:
    """Three runs at each of 30 places in 2 inputs, judged in the quietest and noisiest fifths."""
    rows = []
    for name, noise in _NOISES.items():
        results = []
        for seed in SEEDS:
            rng = np.random.default_rng(seed)
            code, x, new = (
                hard.response(rng, 2),
                hard.spread(rng, 30, 2).repeat(3, 0),
                rng.random((500, 2)),
            )
            fit = bac.fit([(x, rng.normal(code(x), noise(x[:, 0])))], seed=0, progress=False)
            (lower, upper), sd = fit.predict(new).interval(), noise(new[:, 0])
            [held] = np.diff(stats.norm.cdf([lower, upper], code(new), sd), axis=0)
            order, excess = np.argsort(sd, kind="stable"), (upper - lower) / (3.92 * sd)
            results.append(
                [v[k].mean() for v in (held, excess) for k in (order[:100], order[-100:])]
            )
        rows.append([name, *(f"{value:.2f}" for value in np.mean(results, axis=0))])
    columns = [
        f"{what}, {where}" for what in ("Coverage", "Length") for where in ("quiet", "noisy")
    ]
    return table(["The noise's sd", *columns], rows)
