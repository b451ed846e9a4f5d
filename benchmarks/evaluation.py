"""One evaluation of the posterior beside that of the last release without compiled loops."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import cases
import numpy as np
from markdown_table import table
from measure import checked_out, cores, timed

import bayes_arcokrig as bac

RELEASE = "d227dc2"
SIZES, KERNELS = (30, 80), ("matern52", "gaussian", "power_exponential")
# It uses public names alone, so that any release can run it.
_TIMING = f"""
import timeit, numpy as np, bayes_arcokrig as bac
rng, found = np.random.default_rng(0), []
for n in {SIZES}:
    x, xi = rng.random((n, 8)), rng.normal(-1, 0.3, (128, 8))
    for kernel in {KERNELS}:
        model = bac.Cokriging([(x, np.sin(3 * x).sum(axis=1))], kernel=kernel, nugget=False)
        log_prob = model.posterior(0).log_prob
        found.append(min(timeit.repeat(lambda: log_prob(xi), number=1, repeat=40)))
print(found)
"""
ROUTES = {
    "Compiled": {},
    "Compiled for AVX2 alone": {
        "NUMBA_CPU_NAME": "haswell",
        "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma",
    },
    "General route": {"NUMBA_DISABLE_JIT": "1"},
}


def _seconds(folder: Path | str, variables: dict[str, str]) -> list[float]:
    env = os.environ | variables | {"OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output([sys.executable, "-c", _TIMING], cwd=folder, env=env))


def evaluation(figures: Path) -> str:
    with checked_out(RELEASE) as old, cores(1):
        turns = [partial(_seconds, old, {})]
        turns += [partial(_seconds, cases.ROOT, variables) for variables in ROUTES.values()]
        before, *now = np.min([[turn() for turn in turns] for _ in range(3)], axis=0)
    cases_ = [(n, kernel) for n in SIZES for kernel in KERNELS]
    rows = [
        [n, f"`{kernel}`", *(f"{each[k] / before[k]:.2f}" for each in now)]
        for k, (n, kernel) in enumerate(cases_)
    ]
    return table(["Runs", "Kernel", *ROUTES], rows)


def objective_prior(figures: Path) -> str:
    levels, rows = cases.borehole().levels, []
    for kernel in KERNELS:
        fit = partial(bac.fit, levels, kernel=kernel, nugget=False, progress=False)
        priors = "jointly_robust", "reference"
        with cores(1):
            times = [[timed(fit, prior=v, seed=seed)[1] for v in priors] for seed in range(3)]
        cheap, costly = np.median(times, axis=0)
        rows.append([f"`{kernel}`", f"{costly / cheap:.0f}"])
    return table(["Kernel", "A fit with the reference prior, over the jointly robust"], rows)
