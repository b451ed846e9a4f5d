"""Do suggested runs pay, and are Sobol indices right? Prints Markdown tables.

    python benchmarks/design.py [--seeds 10] [--only currin minimum ...]

A cheap run costs 1 and an expensive one 10. Every fit is of the plain model. The test functions
come from the mf2 package, in the `benchmark` extra.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence

import mf2
import numpy as np
import pandas as pd
from measure import PLAIN
from scipy.stats import qmc

import bayes_arcokrig as bac

Code = Callable[[np.ndarray], np.ndarray]

COST = (1, 10)
BUDGETS = {
    "forrester": 140,
    "currin": 168,
    "branin": 168,
    "park91a": 280,
    "borehole": 280,
}
# Cheap runs for each expensive one, in the one-shot designs. The suggestions start from the middle.
RATIOS = (2, 4, 10)
ROUNDS = 4  # of suggesting and refitting, about
# The Forrester function's least value, how near a run must come to it, and when to give up.
MINIMUM, TOLERANCE, PATIENCE = -6.02074, 0.01, 300


class Study:
    """Runs of some codes, each paid for once, and their fit."""

    def __init__(self, codes: Sequence[Code], cost: Sequence[int], designs: list[np.ndarray]):
        self.codes, self.cost, self.x = codes, cost, list(designs)

    @property
    def spent(self) -> int:
        return sum(price * len(x) for price, x in zip(self.cost, self.x, strict=True))

    def fit(self, seed: int) -> bac.Fit:
        levels = [(x, code(x).ravel()) for code, x in zip(self.codes, self.x, strict=True)]
        return bac.fit(levels, seed=seed, progress=False, **PLAIN)

    def run(self, row: pd.Series, budget: float = np.inf) -> bool:
        """Make the runs that a suggested row asks for, if the budget covers them."""
        point, top = row.iloc[: self.x[0].shape[1]].to_numpy(float), row["level"]
        missing = [t for t in range(top + 1) if not (self.x[t] == point).all(axis=1).any()]
        if self.spent + sum(self.cost[t] for t in missing) > budget:
            return False
        for t in missing:
            self.x[t] = np.vstack([self.x[t], point])
        return True


def design(box: np.ndarray, budget: int, ratio: int, seed: int) -> list[np.ndarray]:
    expensive = round(budget / (COST[1] + ratio * COST[0]))
    return bac.nested_design(box, [(budget - COST[1] * expensive) // COST[0], expensive], seed=seed)


def accuracy(function: mf2.MultiFidelityFunction, budget: int, seed: int) -> list[float]:
    """The RMSE after suggested runs, that of each one-shot design, and the runs suggested."""
    box, codes = function.bounds.T, (function.low, function.high)
    test = qmc.scale(qmc.Sobol(len(box), seed=12345).random(1024), *box.T)

    def rmse(study: Study) -> float:
        error = study.fit(seed).predict(test).mean - function.high(test).ravel()
        return float(np.sqrt(np.mean(error**2)))

    study = Study(codes, COST, design(box, budget // 2, RATIOS[1], seed))
    rng, price = np.random.default_rng(seed), float(sum(COST))
    while (before := study.spent) < budget:
        # A batch is sized to cost one round's share, if its rows cost what the last batch's did.
        n = int(np.ceil(min(budget / 2 / ROUNDS, budget - before) / price))
        rows = study.fit(seed).suggest(n, cost=COST, bounds=box, seed=rng)
        if not (made := sum(study.run(row, budget) for _, row in rows.iterrows())):
            break
        price = (study.spent - before) / made
    one_shot = [rmse(Study(codes, COST, design(box, budget, ratio, seed))) for ratio in RATIOS]
    return [rmse(study), *one_shot, *map(len, study.x)]


def cost_of_minimum(codes: Sequence[Code], sizes: list[int], seed: int) -> float:
    """What has been spent, the first design included, once an expensive run is at the minimum."""
    box, rng = np.array([[0.0, 1.0]]), np.random.default_rng(seed)
    study = Study(codes, COST[-len(codes) :], bac.nested_design(box, sizes, seed=seed))
    while codes[-1](study.x[-1]).min() > MINIMUM + TOLERANCE:
        if study.spent >= PATIENCE:
            return np.inf
        rows = study.fit(seed).suggest(cost=study.cost, goal="minimize", bounds=box, seed=rng)
        study.run(rows.iloc[0])
    return study.spent


def print_row(*cells: object) -> None:
    print(
        "|",
        " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells),
        "|",
        flush=True,
    )


def print_head(*cells: str) -> None:
    print_row(*cells)
    print("|---" * len(cells) + "|")


def variance_table(names: Sequence[str], seeds: range) -> None:
    one_shot = [f"One-shot {ratio}:1" for ratio in RATIOS]
    print_head("Function", "Inputs", "Cost", "Suggested", *one_shot, "Seeds won", "Runs made")
    for name in names:
        function, budget = getattr(mf2, name), BUDGETS[name]
        results = np.array([accuracy(function, budget, seed) for seed in seeds])
        *errors, cheap, expensive = np.median(results, axis=0)
        won = f"{(results[:, 0] < results[:, 2]).sum()} of {len(seeds)}"
        runs = f"{cheap:.0f} + {expensive:.0f}"
        print_row(function.name, function.ndim, budget, *errors, won, runs)


def minimum_table(seeds: range) -> None:
    print_head("Codes", "First design", "Median cost", "Least", "Most")
    both, alone = (mf2.forrester.low, mf2.forrester.high), (mf2.forrester.high,)
    for codes, sizes in [
        (both, [10, 3]),
        (both, [10, 4]),
        (alone, [3]),
        (alone, [4]),
        (alone, [5]),
    ]:
        costs = [float(cost_of_minimum(codes, sizes, seed)) for seed in seeds]
        name = "Both" if codes is both else "Expensive alone"
        print_row(name, " + ".join(map(str, sizes)), np.median(costs), min(costs), max(costs))


def ishigami(x: np.ndarray, a: float = 7.0, b: float = 0.1) -> np.ndarray:
    return np.sin(x[:, 0]) * (1 + b * x[:, 2] ** 4) + a * np.sin(x[:, 1]) ** 2


def ishigami_table(seeds: range) -> None:
    def cheap(x: np.ndarray) -> np.ndarray:
        return ishigami(x, 6.0, 0.08) + 0.5 * x[:, 0] + 0.3 * np.cos(x[:, 2])

    box, codes = [(-np.pi, np.pi)] * 3, (cheap, ishigami)
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 7**2 / 8, 8 * 0.1**2 * np.pi**8 / 225
    exact = np.array([[v1, v1 + v13], [v2, v2], [0, v13]]) / (v1 + v2 + v13)
    print_head("Design", "Median error", "Largest error", "Mean width", "Intervals that hold")
    for kind in ["Nested", "Random, nested", "Not nested"]:
        found = []
        for seed in seeds:
            designs = bac.nested_design(box, [150, 50], seed=seed)
            x = np.random.default_rng(seed).uniform(-np.pi, np.pi, (150, 3))
            designs = {"Nested": designs, "Not nested": [x, designs[1]]}.get(kind, [x, x[:50]])
            table = Study(codes, COST, designs).fit(seed).sensitivity(bounds=box, seed=seed)
            found.append([table[["first" + e, "total" + e]] for e in ["", "_lower", "_upper"]])
        centre, lower, upper = np.swapaxes(found, 0, 1)
        errors = np.abs(centre - exact).max(axis=(1, 2))
        # An index of zero lies at the end of its range, outside any equal-tail interval.
        holds = ((lower <= exact) & (exact <= upper))[:, exact > 0]
        width, share = (upper - lower).mean(), f"{holds.sum()} of {holds.size}"
        print_row(kind, np.median(errors), errors.max(), width, share)


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmark suggested runs.")
    parser.add_argument("--seeds", type=int, default=10)
    parts = [*BUDGETS, "minimum", "ishigami"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    # The smallest first designs are meant to be too small for a finite variance.
    warnings.simplefilter("ignore", bac.ModelWarning)
    if names := [name for name in arguments.only if name in BUDGETS]:
        variance_table(names, range(arguments.seeds))
        print()
    for name, table in [("minimum", minimum_table), ("ishigami", ishigami_table)]:
        if name in arguments.only:
            table(range(arguments.seeds))
            print()


if __name__ == "__main__":
    main()
