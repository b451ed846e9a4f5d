"""Optima under scatter, beside brute force on the true code."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import table
from scipy import optimize, special, stats

import bayes_arcokrig as bac

SEEDS, BATCHES = range(3), 3


@dataclass(frozen=True)
class Problem:
    """Choose `a` and `b`. The formula gives the aim, and then what must be at most 1."""

    formula: Callable[..., list[Any]]
    bounds: dict[str, tuple[float, float]]
    scatter: dict[str, Any]
    inputs: dict[str, Any] = field(default_factory=dict)
    confidence: float = 0.95

    def expensive(self, x: pd.DataFrame) -> np.ndarray:
        return np.column_stack(self.formula(**x))

    def cheap(self, x: pd.DataFrame) -> np.ndarray:
        a, b = (
            (x[[name]].to_numpy() - low) / (high - low) for name, (low, high) in self.bounds.items()
        )
        return self.expensive(x) * (0.9 + 0.05 * np.sin(2 * a + b))

    @cached_property
    def _sample(self) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Sobol points that are spread 1.5 times too widely, and their importance weights."""
        random = self.scatter | self.inputs
        scores = 1.5 * special.ndtri(stats.qmc.Sobol(len(random), seed=1).random(2**18))
        weights = special.softmax((scores**2).sum(axis=1) * (1 / 1.5**2 - 1) / 2)
        shares = special.ndtr(scores).clip(1e-15, 1 - 1e-15).T
        return {k: v.ppf(u) for (k, v), u in zip(random.items(), shares, strict=True)}, weights

    def truth(self, design: Any, count: int | None = None) -> tuple[float, float, float]:
        """The aim's mean, the chance of failure, and the quantile of the worst constraint."""
        draws, weights = self._sample
        x, weights = (
            {k: v[:count] for k, v in draws.items()},
            weights[:count] / weights[:count].sum(),
        )
        x |= {k: v + x.get(k, 0 * weights) for k, v in zip("ab", design, strict=True)}
        aim, *limited = self.formula(**x)
        worst = np.max([0 * weights, *limited], axis=0)
        order = np.argsort(worst)
        quantile = np.interp(self.confidence, weights[order].cumsum(), worst[order])
        return weights @ aim, weights @ (worst > 1), quantile

    @cached_property
    def least(self) -> float:
        ends = np.array([*self.bounds.values()])
        grid = list(product(*np.linspace(*ends.T, 21).T))
        rough = np.array([self.truth(each, 2**12) for each in grid])
        start = grid[np.where(rough[:, 2] > 1, np.inf, rough[:, 0]).argmin()]
        found = optimize.minimize(
            lambda v: self.truth(v)[0],
            start,
            method="COBYLA",
            bounds=ends,
            constraints={"type": "ineq", "fun": lambda v: 1 - self.truth(v)[2]},
            options={"rhobeg": np.ptp(ends, axis=1).min() / 20, "tol": 1e-4, "maxiter": 80},
        )
        return found.fun

    def solved(self, seed: int) -> np.ndarray:
        """From 10 cheap and 3 expensive runs for each input, and then batches of four."""
        inputs, codes = self.bounds | self.inputs, (self.cheap, self.expensive)
        xs = bac.nested_design(inputs, [10 * len(inputs), 3 * len(inputs)], seed=seed)
        limits = dict.fromkeys(range(1, self.cheap(xs[1]).shape[1]), (None, 1))
        aim = {k: getattr(self, k) for k in ("bounds", "scatter", "inputs", "confidence")}
        aim |= {"goal": "minimize", "output": 0, "constraints": limits}
        for batches_left in range(BATCHES, -1, -1):
            levels = [(x, code(x)) for x, code in zip(xs, codes, strict=True)]
            fit = bac.fit(levels, seed=seed, progress=False)
            if batches_left:
                rows = fit.suggest(4, cost=[1, 10], seed=seed, **aim)
                new = [rows.loc[rows.to_run.str.contains(str(t)), list(inputs)] for t in range(2)]
                xs = [pd.concat(pair, ignore_index=True) for pair in zip(xs, new, strict=True)]
        return fit.optimum(**aim)[["a", "b"]].to_numpy()[0]


def _beam(a, b, load):
    return [a * b, 3e6 * load / (b * a**2) * (1.15 + 0.1 * np.tanh(a / b - 1.5)) / 250]


def _youn_choi(a, b):
    ellipse = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return [a + b, 2 - a**2 * b / 20, 2 - ellipse, (a**2 + 8 * b + 5) / 80]


def _cantilever(a, b, across, down, strength):
    stress = 600 * down / (a * b**2) + 600 * across / (a**2 * b)
    sag = 4e6 / (2.9e7 * a * b) * np.hypot(down / b**2, across / a**2)
    return [a * b, stress / strength, sag / 2.2535]


def _column(a, b, force, moment, strength):
    return [a * b, 4 * moment / (a * b**2 * strength) + (force / (a * b * strength)) ** 2]


def _wells(a, b):
    narrow, broad = np.hypot(a - 0.25, b - 0.3) / 0.2, np.hypot(a - 0.7, b - 0.65) / 0.4
    return [2 - 1.1 * np.exp(-(narrow**2)) - np.exp(-(broad**2))]


def _resonator(a, b):
    pitch = np.sqrt(a / b)
    return [1 / a + b + a / 4, pitch / 1.2, 1.05 / pitch]


def _normal(*sds: float) -> dict[str, Any]:
    return {name: stats.norm(0, sd) for name, sd in zip("ab", sds, strict=True)}


PROBLEMS = {
    "Beam": Problem(
        _beam,
        {"a": (30, 50), "b": (15, 30)},
        _normal(0.8, 0.6),
        {"load": stats.gumbel_r(1.6, 0.15)},
        0.9999,
    ),
    "Youn and Choi": Problem(_youn_choi, {"a": (1, 8), "b": (1, 8)}, _normal(0.3, 0.3), {}, 0.99),
    "Cantilever": Problem(
        _cantilever,
        {"a": (1.5, 4), "b": (2, 5)},
        _normal(0.02, 0.02),
        {
            "across": stats.norm(500, 100),
            "down": stats.norm(1000, 100),
            "strength": stats.norm(4e4, 2e3),
        },
        0.999,
    ),
    "Short column": Problem(
        _column,
        {"a": (5, 15), "b": (15, 25)},
        {},
        {
            "force": stats.norm(500, 100),
            "moment": stats.norm(2000, 400),
            "strength": stats.lognorm(0.1, scale=5),
        },
        0.99,
    ),
    "Two wells": Problem(_wells, {"a": (0, 1), "b": (0, 1)}, _normal(0.15, 0.15)),
    "Resonator": Problem(
        _resonator, {"a": (0.5, 3), "b": (0.5, 3)}, dict.fromkeys("ab", stats.uniform(-0.1, 0.2))
    ),
}


def robust(figures: Path) -> str:
    rows = []
    for name, problem in PROBLEMS.items():
        means, risks, _ = np.transpose([problem.truth(problem.solved(seed)) for seed in SEEDS])
        gaps, allowed = np.sort(means / problem.least - 1), 1 - problem.confidence
        shares = (
            f"{risks.min() / allowed:.2f} to {risks.max() / allowed:.2f}" if risks.any() else "–"
        )
        rows.append([name, problem.confidence, f"{np.median(gaps):.2%}", f"{gaps[-1]:.2%}", shares])
        print(rows[-1], flush=True)
    return table(
        ["Problem", "Confidence", "Median gap", "Most", "Failures over those allowed"], rows
    )
