"""What other tools spend to find a front. Their costs are kept in front_peers.json.

python benchmarks/front_peers.py botorch|smt [problem ...]
"""

import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from front_problems import COST, PATIENCE, PROBLEMS, REACHED, Problem
from scipy.spatial.distance import cdist
from scipy.stats import qmc

RECORD = Path(__file__).with_suffix(".json")
SEEDS = range(3)
_SAFE_SD = 1.645  # a design must meet each constraint with 95% confidence

# After each round: what has been spent, and the predicted front with the expensive runs.
Rounds = Iterator[tuple[int, np.ndarray]]


def cost_of_front(problem: Problem, rounds: Rounds) -> tuple[float, float]:
    """The cost at which the score is reached, or else infinity, and the score then."""
    score = 0.0
    for spent, designs in rounds:
        if spent > PATIENCE:
            break
        if (score := problem.score(designs)) >= REACHED:
            return spent, score
    return np.inf, score


def botorch(problem: Problem, seed: int) -> Rounds:
    """qLogNEHVI on the expensive level, from 2d + 2 runs, which it is told have no noise."""
    import torch
    from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
    from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from botorch.sampling import SobolQMCNormalSampler
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    torch.set_num_threads(1)
    aims, box = problem.aims, torch.tensor([[0.0], [1.0]]).double().expand(2, problem.inputs)
    x = qmc.Sobol(problem.inputs, seed=seed).random(2 * problem.inputs + 2)
    while True:
        y = -torch.tensor(problem.expensive(x))
        model = SingleTaskGP(torch.tensor(x), y, 1e-6 * y.var(dim=0).expand_as(y))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

        def predict(points: np.ndarray, model=model) -> np.ndarray:
            with torch.no_grad():
                found = model.posterior(torch.tensor(points))
            is_limit = np.arange(model.num_outputs) >= aims
            margins = _SAFE_SD * found.variance.sqrt().numpy() * is_limit
            return margins - found.mean.numpy()

        yield COST[1] * len(x), np.vstack([problem.front_of(predict), x])
        gain = qLogNoisyExpectedHypervolumeImprovement(
            model,
            (-problem.reference).tolist(),
            torch.tensor(x),
            SobolQMCNormalSampler(torch.Size([32])),
            IdentityMCMultiOutputObjective(list(range(aims))),
            [lambda z, j=j: -z[..., j] for j in range(aims, y.shape[1])] or None,
            prune_baseline=True,
        )
        settings = {"num_restarts": 4, "raw_samples": 128, "options": {"maxiter": 40}}
        x = np.vstack([x, optimize_acqf(gain, box, 2, sequential=True, **settings)[0].numpy()])


def smt(problem: Problem, seed: int) -> Rounds:
    """NSGA-II on SMT's cokriging, from 4d + 4 cheap and d + 2 expensive runs. Each round runs the
    eight designs of the front that are furthest from any run, and two of them at both levels."""
    from smt.applications import MFK

    d = problem.inputs
    cheap = qmc.Sobol(d, seed=seed).random(4 * d + 4)
    x = cheap[: d + 2]
    while True:
        models = []
        for below, y in zip(problem.cheap(cheap).T, problem.expensive(x).T, strict=True):
            models.append(model := MFK(theta0=[1.0], n_start=1, print_global=False))
            model.set_training_values(cheap, below, name=0)
            model.set_training_values(x, y)
            model.train()

        def predict(points: np.ndarray, models=models) -> np.ndarray:
            y = np.hstack([each.predict_values(points) for each in models])
            for j in range(problem.aims, len(models)):
                y[:, j] += _SAFE_SD * np.sqrt(models[j].predict_variances(points).clip(0))[:, 0]
            return y

        front = problem.front_of(predict)
        yield COST[0] * len(cheap) + COST[1] * len(x), np.vstack([front, x])
        for k in range(8):
            if cdist(front, cheap).min(axis=1).max(initial=0) < 1e-3:
                front = np.random.default_rng([seed, len(cheap)]).random((100, d))
            new = front[[cdist(front, cheap).min(axis=1).argmax()]]
            cheap, x = np.vstack([cheap, new]), np.vstack([x, new]) if k < 2 else x


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tool, *names = sys.argv[1:]
    for name in names or PROBLEMS:
        rounds = [{"botorch": botorch, "smt": smt}[tool](PROBLEMS[name], seed) for seed in SEEDS]
        found = [cost_of_front(PROBLEMS[name], each) for each in rounds]
        print(name, found, flush=True)
        record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
        record[f"{tool}: {name}"] = [None if np.isinf(cost) else cost for cost, _ in found]
        lines = (f"{json.dumps(k, ensure_ascii=False)}: {json.dumps(v)}" for k, v in record.items())
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
