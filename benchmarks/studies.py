"""Does a study beat a fixed design, keep its workers busy, and bear 10,000 runs?

python benchmarks/studies.py [--seeds 3] [--only accuracy workers many]
"""

import argparse
import json
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markdown_table import table
from measure import smt_model
from scipy.stats import gmean, qmc
from solvers import SOLVERS, Solver

import bayes_arcokrig as bac

COST = (1, 10)
RATIOS = (2, 4, 10)  # cheap runs for each expensive one, in the fixed designs
BUDGETS = (60, 150)  # for each input


def one_run(code: Callable[[np.ndarray], np.ndarray], seconds: float, inputs: dict) -> float:
    time.sleep(seconds)
    return code(np.array([list(inputs.values())])).item()


def study(solver: Solver, folder: str, seconds: float = 0, **options: Any) -> bac.Fit:
    codes = {name: partial(one_run, getattr(solver, name), seconds) for name in ("low", "high")}
    options = {"cost": COST, "seed": 0, "report": False, "progress": False} | options
    return bac.study(codes, solver.box, folder=folder, **options)


def figures(solver: Solver, budget: int, seeds: range) -> list[float]:
    """The study's RMSE over ours and over SMT's on the best fixed design, and its coverage."""
    x = qmc.scale(qmc.Sobol(solver.ndim, seed=1).random(1024), solver.l_bound, solver.u_bound)
    y, scores = solver.high(x), []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            scores.append(bac.score(study(solver, folder, budget=budget, seed=seed).predict(x), y))

    def fixed(ratio: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
        count = round(budget / (COST[1] + ratio))
        low, high = bac.nested_design(solver.box, [budget - COST[1] * count, count], seed=seed)
        return [(low, solver.low(low)), (high, solver.high(high))]

    def ours(ratio: int, seed: int) -> float:
        return bac.score(bac.fit(fixed(ratio, seed), seed=seed, progress=False).predict(x), y).rmse

    def theirs(ratio: int, seed: int) -> float:
        (model := smt_model(fixed(ratio, seed))).train()
        return np.sqrt(np.mean((model.predict_values(x).ravel() - y) ** 2))

    least, best = min((gmean([ours(ratio, seed) for seed in seeds]), ratio) for ratio in RATIOS)
    own, smt = gmean([each.rmse for each in scores]), gmean([theirs(best, k) for k in seeds])
    return [own / least, own / smt, np.mean([each.coverage for each in scores])]


def accuracy(seeds: int) -> str:
    rows = []
    for each in BUDGETS:
        found = np.array([figures(solver, each * solver.ndim, range(seeds)) for solver in SOLVERS])
        means = [*gmean(found[:, :2]), found[:, 2].mean()]
        ends = zip(means, found.min(axis=0), found.max(axis=0), strict=True)
        rows.append([each, *("{:.2f} ({:.2f} to {:.2f})".format(*cell) for cell in ends)])
    return table(
        ["Budget per input", "RMSE over the fixed design's", "Over SMT's", "Coverage"], rows
    )


def workers(_: int) -> str:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        study(SOLVERS[0], folder, 10, budget=500, workers=8)
        seconds, runs = time.perf_counter() - start, pd.read_csv(Path(folder, "runs.csv"))
    row = [len(runs), f"{seconds:.0f}", f"{runs.seconds.sum() / 8 / seconds:.0%}"]
    return table(["Runs of 10 s", "Seconds", "Share of 8 workers' time in runs"], [row])


def many(_: int) -> str:
    def rough(x: np.ndarray, steps: int) -> np.ndarray:
        return np.abs(np.sin(4 * x.sum(axis=1))) + np.cos(9 * x[:, 0] * x[:, 1]) / steps

    solver, times = Solver("rough", rough, [(0, 1)] * 4, (3, 30)), [time.process_time()]
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            fit = study(solver, folder, budget=17_000, cost=(1, 20))
            times.append(time.process_time())
        lines = Path(folder, "ledger.jsonl").read_text().splitlines()
    bac.fit(fit.runs, seed=0, progress=False)
    seconds = np.diff([*times, time.process_time()])
    fits = sum(json.loads(line)["event"] == "fitting" for line in lines)
    runs = " + ".join(f"{len(x):,}" for x, _ in fit.runs.values())
    header = ["Runs", "Fits", "CPU-seconds", "To resume", "One fit of all the runs"]
    return table(header, [[runs, fits, *(f"{each:.1f}" for each in seconds)]])


def main() -> None:
    parts = {each.__name__: each for each in (accuracy, workers, many)}
    parser = argparse.ArgumentParser(description="Benchmark whole studies.")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.only:
        print(parts[name](arguments.seeds), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
