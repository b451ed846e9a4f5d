"""The cost of finding a front, beside the peers' recorded costs, and the time that it takes."""

import json
from pathlib import Path
from time import process_time

import numpy as np
from front_peers import RECORD, SEEDS, Rounds, cost_of_front
from front_problems import COST, PATIENCE, PROBLEMS, SIZE, Problem
from markdown_table import table

import bayes_arcokrig as bac


def _rounds(problem: Problem, seed: int, times: list[list[float]]) -> Rounds:
    """From 4d + 4 cheap and 3 expensive runs, in batches that grow from two."""
    d, codes = problem.inputs, (problem.cheap, problem.expensive)
    xs = bac.nested_design([(0, 1)] * d, [4 * d + 4, 3], seed=seed)
    limited = range(problem.aims, problem.expensive(xs[1]).shape[1])
    aim = {"goal": dict.fromkeys(range(problem.aims), "minimize"), "bounds": [(0, 1)] * d}
    aim["constraints"] = dict.fromkeys(limited, (None, 0))
    while True:
        clock = [process_time()]
        levels = [(x, code(x)) for x, code in zip(xs, codes, strict=True)]
        fit = bac.fit(levels, seed=seed, progress=False)
        fit.predict(xs[1]).interval()
        clock.append(process_time())
        try:
            front = fit.pareto(size=SIZE, **aim).to_numpy()[:, :d]
        except bac.DataError:
            front = np.empty((0, d))
        clock.append(process_time())
        spent = COST[0] * len(xs[0]) + COST[1] * len(xs[1])
        rows = fit.suggest(max(2, spent // 30), cost=COST, seed=seed, **aim)
        times.append(np.diff([*clock, process_time()]).tolist())
        yield spent, np.vstack([front, xs[1]])
        new = [rows[rows.to_run.str.contains(str(t))].iloc[:, :d] for t in range(2)]
        xs = [np.vstack(pair) for pair in zip(xs, new, strict=True)]


def _in_words(costs: list[float | None]) -> str:
    ordered = sorted(np.inf if each is None else each for each in costs)
    low, median, high = (f"{v:.0f}" if np.isfinite(v) else f">{PATIENCE}" for v in ordered)
    return f"{median} ({low} to {high})" if low != high else low


def fronts(figures: Path) -> str:
    peers, rows = json.loads(RECORD.read_text("utf-8")), []
    for name, problem in PROBLEMS.items():
        times: list[list[float]] = []
        own = [cost_of_front(problem, _rounds(problem, seed, times))[0] for seed in SEEDS]
        costs = map(_in_words, [own, peers[f"botorch: {name}"], peers[f"smt: {name}"]])
        fit, front, batch = np.median(times, axis=0)
        rows.append([name, problem.inputs, *costs, f"{front / fit:.1f}", f"{batch / fit:.1f}"])
        print(rows[-1], flush=True)
    header = ["Problem", "Inputs", "This package", "BoTorch", "pymoo on SMT"]
    return table([*header, "A front, in fits", "A batch, in fits"], rows)
