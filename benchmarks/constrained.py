"""The search for a constrained optimum, beside BoTorch's constrained expected improvement."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from markdown_table import table

import bayes_arcokrig as bac

FIRST, MORE, SEEDS = 10, 15, range(1, 6)


class Problem(NamedTuple):
    bounds: list[tuple[float, float]]
    code: Callable[..., list[np.ndarray]]  # the value, and then those that must be at most zero
    least: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack(self.code(*x.T))

    def gap(self, x: np.ndarray) -> float:
        """Of the best of some runs that is feasible, as a share of the least value."""
        y = self(x)
        return float(y[(y[:, 1:] <= 0).all(axis=1), 0].min(initial=np.inf) / self.least - 1)


def _gramacy(a, b):
    wave = 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2
    return [a + b, wave, a**2 + b**2 - 1.5]


def _gardner(a, b):
    return [np.sin(a) + b, np.sin(a) * np.sin(b) + 0.95]


def _spring(wire, coil, turns):
    deflection = 1 - coil**3 * turns / (71785 * wire**4)
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil - wire) * wire**3) + 1 / (5108 * wire**2)
    surge = 1 - 140.45 * wire / (coil**2 * turns)
    return [(turns + 2) * coil * wire**2, deflection, shear - 1, surge]


PROBLEMS = {
    "Gramacy et al. (2016)": Problem([(0, 1), (0, 1)], _gramacy, 0.599788),
    "Gardner et al. (2014)": Problem([(0, 6), (0, 6)], _gardner, 0.253236),
    "A coil spring": Problem([(0.05, 0.1), (0.25, 1.3), (2, 15)], _spring, 0.012665),
}


def _by_us(problem: Problem, x: np.ndarray, seed: int) -> np.ndarray:
    y = problem(x)
    options = {"constraints": dict.fromkeys(range(1, y.shape[1]), (None, 0)), "seed": seed}
    fit = bac.fit([(x, y)], seed=seed, progress=False)
    row = fit.suggest(cost=[1], goal="minimize", output=0, bounds=problem.bounds, **options)
    return row.iloc[:, : x.shape[1]].to_numpy()


def _by_botorch(problem: Problem, x: np.ndarray, seed: int) -> np.ndarray:
    import torch
    from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.models.transforms import Normalize
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    y, bounds = torch.tensor(problem(x)), torch.tensor(problem.bounds, dtype=torch.double).T
    exact = 1e-6 * y.var(dim=0).expand_as(y)  # it is told that the code has no noise
    model = SingleTaskGP(
        torch.tensor(x), y, exact, input_transform=Normalize(x.shape[1], bounds=bounds)
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    feasible = (y[:, 1:] <= 0).all(dim=1)
    best = y[feasible, 0].min() if feasible.any() else y[:, 0].max()
    limits = dict.fromkeys(range(1, y.shape[1]), (None, 0.0))
    gain = LogConstrainedExpectedImprovement(model, best, 0, limits, maximize=False)
    return optimize_acqf(gain, bounds, q=1, num_restarts=10, raw_samples=512)[0].numpy()


def constrained(figures: Path) -> str:
    tools, rows = {"This package": _by_us}, []
    if find_spec("botorch"):
        tools["BoTorch"] = _by_botorch
    for name, problem in PROBLEMS.items():
        for tool, choose in tools.items():
            gaps = []
            for seed in SEEDS:
                [x] = bac.nested_design(problem.bounds, [FIRST], seed=seed)
                for _ in range(MORE):
                    x = np.vstack([x, choose(problem, x, seed)])
                gaps.append(problem.gap(x))
            ends = np.quantile(gaps, [0.5, 0, 1], method="nearest")
            rows.append([name, tool, *(f"{v:.2%}" if np.isfinite(v) else "none" for v in ends)])
            print(rows[-1], flush=True)
    return table(["Problem", "Tool", "Median gap", "Least", "Most"], rows)
