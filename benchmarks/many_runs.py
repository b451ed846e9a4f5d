"""Levels in blocks, beside exact fits and GPyTorch's sparse GP."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from cases import SHARED, Case
from markdown_table import table
from measure import alone, in_units, peak_megabytes, sparse_gp
from quality import gaussian_scores

import bayes_arcokrig as bac

FIGURES = ["Seconds", "Units", "MB", "Converged", "RMSE", "Coverage"]


def arm(u: np.ndarray) -> np.ndarray:
    """How far a robot arm reaches, from the angles and lengths of its four segments."""
    angles = np.cumsum(2 * np.pi * u[:, :4], axis=1)
    return np.abs((u[:, 4:] * np.exp(1j * angles)).sum(axis=1))


def piston(u: np.ndarray) -> np.ndarray:
    """The time of a piston's cycle. The eighth input has no effect."""
    low, width = [30, 0.005, 0.002, 1000, 9e4, 290, 340], [30, 0.015, 0.008, 4000, 2e4, 6, 20]
    mass, area, volume, spring, pressure, outside, gas = (low + u[:, :7] * width).T
    force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume / gas
    held = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy * outside) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy * outside / held**2))


def waves(u: np.ndarray) -> np.ndarray:
    return np.sin(3 * u[:, 0] + 2 * u[:, 1]) + u[:, 2] * u[:, 3] + (u[:, 4:] ** 2).mean(axis=1)


def _case(function: Callable[[np.ndarray], np.ndarray], runs: int) -> Case:
    """Its outputs have an sd of one. Smaller designs are subsets of larger ones."""
    new, x = np.split(np.random.default_rng(0).random((1000 + runs, 8)), [1000])
    sd = function(new).std()
    return Case(function.__name__, [(x, function(x) / sd)], new, function(new) / sd)


def _fit(case: Case, solver: str) -> list[str]:
    fit, seconds, units = in_units(bac.fit, case.levels, solver=solver, seed=0, progress=False)
    score = bac.score(fit.predict(case.x), case.y)
    cost = f"{seconds:.0f}", f"{units:,.0f}", f"{peak_megabytes():,.0f}"
    return [*cost, "yes" if fit.converged else "no", f"{score.rmse:.3g}", f"{score.coverage:.3f}"]


def _sparse(case: Case, seconds: float) -> list[str]:
    mean, sd = sparse_gp(*case.levels[0], case.x, seconds)
    scores = gaussian_scores(case.y - mean, sd)
    cost = f"{seconds:.0f}", "", f"{peak_megabytes():,.0f}"
    return [*cost, "", f"{scores['rmse']:.3g}", f"{scores['coverage']:.3f}"]


def many_runs(figures: Path) -> str:
    rows = []
    for function in (arm, piston):
        name = function.__name__.capitalize()
        for runs, solver in [
            (1500, "exact"),
            (1500, "auto"),
            (1500, "blocks"),
            (20_000, "blocks"),
            (100_000, "blocks"),
        ]:
            case = _case(function, runs)
            rows.append([name, f"{runs:,}", solver.capitalize(), *alone(_fit, case, solver)])
            if runs == 20_000 and find_spec("gpytorch"):
                seconds = float(rows[-1][3])
                rows.append([name, f"{runs:,}", "GPyTorch", *alone(_sparse, case, seconds)])
    return table(["Function", "Runs", "Route", *FIGURES], rows)


def nuclear_masses(figures: Path) -> str | None:
    if not (folder := SHARED / "data" / "nuclear_masses").is_dir():
        print("Skipping the nuclear masses: set BAYES_ARCOKRIG_SHARED to the shared folder.")
        return None
    theory, measured, test = (
        pd.read_csv(folder / f"{name}.csv", index_col=["Z", "N"]).iloc[:, 0]
        for name in ("level0", "level3", "test")
    )
    *levels, held_out = (
        (np.array(each.index.tolist(), float), each.to_numpy()) for each in (theory, measured, test)
    )
    alone_rmse = np.sqrt(((theory - test).dropna() ** 2).mean())
    rows = [
        ["The theory under the measurements", *alone(_fit, Case("", levels, *held_out), "auto")],
        ["The measurements alone", *alone(_fit, Case("", levels[1:], *held_out), "auto")],
        ["The theory as it stands", "", "", "", "", f"{alone_rmse:.3g}", ""],
    ]
    return table(["Prediction from", *FIGURES], rows)


def many_noisy_runs(figures: Path) -> str:
    """The coverage of the smooth response on each design, beside what chance alone allows: the
    same figure for paths of the posterior, which are as likely to be the truth."""
    rows = []
    for name, function in {"Robot arm": arm, "Waves": waves}.items():
        for seed in range(4):
            rng = np.random.default_rng([21, seed])
            x, new = rng.random((3000, 8)), rng.random((500, 8))
            y = function(x) + rng.normal(0, sd := 0.1 * function(x).std(), len(x))
            fit = bac.fit([(x, y, sd)], seed=0, progress=False)
            lower, upper = fit.predict(new, noise=False).interval()
            truths = np.vstack([function(new), fit.simulate(new, 200, seed=0, noise=False)])
            found, *others = ((lower <= truths) & (truths <= upper)).mean(axis=1)
            ends = " to ".join(f"{end:.2f}" for end in np.quantile(others, [0.025, 0.975]))
            rows.append([name, seed, f"{found:.2f}", ends])
    return table(["Response", "Design", "Coverage", "By chance"], rows)
