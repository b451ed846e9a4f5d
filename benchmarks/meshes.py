"""The limit of a mesh: of one study, and at any inputs."""

from collections.abc import Iterator
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from markdown_table import table
from scipy.stats import gmean, qmc
from solvers import SOLVERS, Solver

import bayes_arcokrig as bac

DATA = cases.SHARED / "data"


def _interval_score(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return upper - lower + 40 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0))


def _converged(solver: Solver, x: np.ndarray) -> np.ndarray:
    """Two very fine meshes, extrapolated at the first order, which is the least that any has."""
    return 2 * solver.solve(x, 8192) - solver.solve(x, 4096)


def _coarsest(solver: Solver) -> int:
    return solver.resolutions[0] + solver.resolutions[0] % 2


Sequences = Iterator[tuple[np.ndarray, np.ndarray, float]]  # of h, y and the truth


def _naca() -> Sequences:
    runs, ranges = (pd.read_csv(DATA / "nasa_grids" / f"{v}.csv") for v in ("runs", "reference"))
    truth = ranges.set_index("quantity")[["low", "high"]].mean(axis=1)
    for (_, name), own in runs.query("case == 'naca0012' and N < 1e6").groupby(
        ["series", "quantity"]
    ):
        if len(own) > 2:
            yield own["h"].to_numpy(), own["y"].to_numpy(), truth[name]


def _of_solvers(refinements: list[int]) -> Sequences:
    rng = np.random.default_rng(1)
    for solver in SOLVERS:
        x = rng.uniform(solver.l_bound, solver.u_bound, (20, solver.ndim))
        y = np.transpose([solver.solve(x, _coarsest(solver) * k) for k in refinements])
        yield from (
            (1 / np.array(refinements), *pair)
            for pair in zip(y, _converged(solver, x), strict=True)
        )


def _hidden(meshes: int, is_smooth: bool) -> Sequences:
    """A second-order error, with a smaller one of first order or of no order at all."""
    rng, h = np.random.default_rng(1), 0.5 ** np.arange(meshes)
    for _ in range(100):
        rest = rng.normal() * h if is_smooth else h[-1] * rng.normal(size=meshes)
        yield h, h**2 + 0.4 * h[-1] * rest, 0.0


def _round_off() -> Sequences:
    rng, n = np.random.default_rng(1), 20 * 3.0 ** np.arange(5)
    for _ in range(100):
        yield 1 / n, 1.5 + 2 / n**2 + 1e-12 * n**2 * rng.normal(size=len(n)), 1.5


def mesh_studies(figures: Path) -> str:
    sets = {"NACA 0012": _naca()} if (DATA / "nasa_grids").exists() else {}
    sets |= {
        "Solvers, 3 meshes": _of_solvers([1, 2, 4]),
        "Solvers, 5 meshes": _of_solvers([1, 2, 4, 8, 16]),
        "A slower term, 5 meshes": _hidden(5, is_smooth=True),
        "A floor of noise, 5 meshes": _hidden(5, is_smooth=False),
        "Round-off, 5 meshes": _round_off(),
    }
    rows = []
    for name, sequences in sets.items():
        found = pd.concat(bac.mesh_limit(h, y).summary().assign(truth=v) for h, y, v in sequences)
        truth, width = found["truth"], found["gci_width"]
        ends = (found["lower"], found["upper"]), (found["finest"] - width, found["finest"] + width)
        held = [f"{truth.between(*each).mean():.2f}" for each in ends]
        ours, theirs = (_interval_score(*each, truth) for each in ends)
        error = gmean(np.abs((found["limit"] - truth) / (found["finest"] - truth)))
        rows.append(
            [f"{name} ({len(found)})", *held, f"{gmean(ours / theirs):.2f}", f"{error:.2f}"]
        )
    header = ["Sequences", "Coverage", "The GCI's", "Interval score over the GCI's"]
    return table([*header, "Error over the finest mesh's"], rows)


Problems = Iterator[tuple[cases.Levels, np.ndarray, np.ndarray, np.ndarray]]  # with h, x, truth


def _designs_of(solver: Solver) -> Problems:
    bounds, d = list(solver.box), solver.ndim
    x = qmc.scale(qmc.LatinHypercube(d, seed=0).random(100), solver.l_bound, solver.u_bound)
    cells, truth = _coarsest(solver) * np.array([1, 2, 4]), _converged(solver, x)
    for seed in range(3):
        xs = bac.nested_design(bounds, [20 * d, 10 * d, 5 * d], seed=seed)
        yield [(v, solver.solve(v, n)) for v, n in zip(xs, cells, strict=True)], 1 / cells, x, truth


def _poisson() -> Problems:
    runs, exact = (pd.read_csv(DATA / "poisson_fem" / f"{v}.csv") for v in ("runs", "truth"))
    for _, own in runs.query("level < 3").groupby("design"):
        levels = [(each["a"].to_numpy(), each["y"].to_numpy()) for _, each in own.groupby("level")]
        yield levels, own.groupby("level")["h"].first().to_numpy(), *exact.to_numpy().T


def mesh_levels(figures: Path) -> str:
    sets, rows = {each.name.title(): _designs_of(each) for each in SOLVERS}, []
    if (DATA / "poisson_fem").exists():
        sets["Poisson"] = _poisson()
    for name, problems in sets.items():
        found = []
        for seed, (levels, h, x, truth) in enumerate(problems):
            fit = bac.fit(levels, seed=seed, progress=False)
            limit, top = fit.limit(x, h), fit.predict(x)
            held = [
                np.mean((a <= truth) & (truth <= b)) for a, b in (limit.interval(), top.interval())
            ]
            squares = [np.mean((each - truth) ** 2) for each in (limit.value, top.mean)]
            found.append([*held, limit.too_coarse.mean(), *squares])
        *shares, ours, theirs = np.mean(found, axis=0)
        rows.append([name, *(f"{v:.2f}" for v in [*shares, np.sqrt(ours / theirs)])])
        print(rows[-1], flush=True)
    header = ["Solver", "Coverage", "The top level's", "Too coarse to tell"]
    return table([*header, "RMSE over the top level's"], rows)
