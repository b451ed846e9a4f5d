"""Probabilities of failure, from a first design and batches of suggested runs."""

from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from limit_states import COST_RATIO, PROBLEMS, Formula, LimitState
from markdown_table import table
from scipy import stats

import bayes_arcokrig as bac

SEEDS = range(1, 4)
WITHIN = 0.05


class Step(NamedTuple):
    cost: float  # in runs of the top level
    error: float  # as a share of the reference
    holds: bool


def _first_and_batch(problem: LimitState) -> tuple[int, int]:
    return (16, 8) if len(problem.distributions) <= 3 else (24, 16)


def _study(
    problem: LimitState,
    codes: Sequence[Formula],
    sizes: list[int],
    batch: int,
    budget: float,
    seed: int,
) -> Iterator[Step]:
    inputs, costs = problem.inputs, [1 / COST_RATIO, 1][-len(codes) :]
    designs = bac.nested_design(inputs, sizes, seed=seed)
    while True:
        levels = [(x, g(*x.to_numpy().T)) for x, g in zip(designs, codes, strict=True)]
        fit = bac.fit(levels, seed=seed, progress=False)
        found = fit.propagate(inputs, seed=seed).probability(below=0)
        (lower, upper), cost = found.interval(), np.dot(costs, [*map(len, designs)])
        error = abs(found.value / problem.probability - 1)
        yield Step(cost, error, lower <= problem.probability <= upper)
        if cost >= budget:
            return
        rows = fit.suggest(batch, cost=costs, goal="threshold", below=0, inputs=inputs, seed=seed)
        for t, x in enumerate(designs):
            is_wanted = [str(t) in each.split(" + ") for each in rows["to_run"]]
            designs[t] = pd.concat([x, rows.loc[is_wanted, list(inputs)]], ignore_index=True)


def _cost_to_settle(steps: Sequence[Step]) -> float:
    """From which the error stays within 5% to the end."""
    last_miss = max((k for k, step in enumerate(steps) if step.error > WITHIN), default=-1)
    return steps[last_miss + 1].cost if last_miss + 1 < len(steps) else np.inf


def _shown(cost: float) -> str:
    return f"{cost:.3g}" if np.isfinite(cost) else "never"


def reliability(figures: Path) -> str:
    rows, every = [], list[bool]()
    for name, problem in PROBLEMS.items():
        first, batch = _first_and_batch(problem)
        study = partial(_study, problem, [problem.g], [first], batch, problem.budget)
        studies = [list(study(seed)) for seed in SEEDS]
        errors = [steps[-1].error for steps in studies]
        every += (holds := [step.holds for steps in studies for step in steps])
        settled = _shown(float(np.median([*map(_cost_to_settle, studies)])))
        cells = (
            f"{np.median(errors):.1%} ({max(errors):.1%})",
            settled,
            f"{sum(holds)} of {len(holds)}",
        )
        rows.append([name, len(problem.distributions), f"{problem.probability:.1e}", *cells])
        print(rows[-1], flush=True)
    rows.append(["All", "", "", "", "", f"{np.mean(every):.0%}"])
    header = ["Problem", "Inputs", "Probability", "Last error", "Runs to stay within 5%"]
    return table([*header, "Intervals that hold"], rows)


def _by_uqpy(problem: LimitState, seed: int) -> float:
    """Its AK-MCS with the U function and its own kriging, in the inputs' normal scores. The
    probability is that of the kriging mean, over a million quasi-random points."""
    import UQpy as uq
    from UQpy.utilities.kernels.euclidean_kernels import RBF
    from UQpy.utilities.MinimizeOptimizer import MinimizeOptimizer

    def g(scores: np.ndarray) -> np.ndarray:
        pairs = zip(problem.distributions, stats.norm.cdf(scores).T, strict=True)
        return problem.g(*(each.ppf(shares) for each, shares in pairs))

    class Runs(uq.RunModel):
        """In place of its own, which wants the model in a file."""

        def __init__(self) -> None:
            self.qoi_list: list[float] = []

        def run(self, samples: Any = None, append_samples: bool = True) -> None:
            self.qoi_list += g(np.atleast_2d(samples)).tolist()

    class Kriging(uq.GaussianProcessRegression):
        """A few points at a time, since it forms the covariance of them all."""

        def predict(self, points: np.ndarray, return_std: bool = False) -> Any:
            predict = partial(super().predict, return_std=return_std)
            parts = np.array_split(points, len(points) // (100 if return_std else 4096))
            if not return_std:
                return np.concatenate([*map(predict, parts)])
            return [*map(np.concatenate, zip(*map(predict, parts), strict=True))]

    (first, batch), d = _first_and_batch(problem), len(problem.distributions)
    [start] = bac.nested_design([stats.norm()] * d, [first], seed=seed)
    kriging = Kriging(
        kernel=RBF(),
        hyperparameters=[1.0] * (d + 1),
        optimizer=MinimizeOptimizer(method="L-BFGS-B"),
        bounds=[[1e-2, 1e2]] * (d + 1),
        normalize=True,
        optimizations_number=3,
        random_state=seed,
    )
    normals = [uq.Normal() for _ in range(d)]
    search = uq.AdaptiveKriging(
        distributions=normals,
        runmodel_object=Runs(),
        surrogate=kriging,
        learning_function=uq.UFunction(u_stop=10**9),  # so that it spends the whole budget
        samples=start,
        learning_nsamples=20_000,
        n_add=batch,
        random_state=seed,
    )
    search.run(nsamples=first + (problem.budget - first) // batch)  # which counts batches
    assert len(search.samples) == problem.budget
    scores = stats.norm.ppf(stats.qmc.Sobol(d, seed=seed).random_base2(20).clip(1e-12))
    return float(np.mean(kriging.predict(scores) < 0))


def adaptive_kriging(figures: Path) -> str | None:
    if not find_spec("UQpy"):
        return print("Skipping UQpy, which is not installed.")
    rows = []
    for name, problem in PROBLEMS.items():
        errors = [abs(_by_uqpy(problem, seed) / problem.probability - 1) for seed in SEEDS]
        rows.append([name, f"{np.median(errors):.1%} ({max(errors):.1%})"])
        print(rows[-1], flush=True)
    return table(["Problem", "UQpy's last error"], rows)


def two_levels(figures: Path) -> str:
    rows = []
    for name, problem in PROBLEMS.items():
        if not problem.cheap:
            continue
        ways = {"One": ([problem.g], [8]), "Two": ([problem.cheap, problem.g], [15, 5])}
        for levels, (codes, sizes) in ways.items():
            studies = [list(_study(problem, codes, sizes, 4, 44, seed)) for seed in range(1, 6)]
            costs = np.quantile([*map(_cost_to_settle, studies)], [0.5, 0, 1], method="nearest")
            holds = np.mean([step.holds for steps in studies for step in steps])
            error = max(steps[-1].error for steps in studies)
            rows.append([name, levels, *map(_shown, costs), f"{error:.1%}", f"{holds:.0%}"])
            print(rows[-1], flush=True)
    header = ["Problem", "Levels", "Median cost", "Least", "Most", "Worst last error"]
    return table([*header, "Intervals that hold"], rows)
