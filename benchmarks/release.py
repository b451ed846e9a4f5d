"""Fitting and predicting with the plain model, beside the first release."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from io import BytesIO
from pathlib import Path

import cases
import mf2
import numpy as np
from measure import PLAIN, cores, table, timed

import bayes_arcokrig as bac

RELEASE = "444eeb7"
POINTS, SINGLE_POINTS = 2000, 50


@cache
def problems() -> dict[str, tuple[cases.Levels, int, dict[str, str]]]:
    """Each one's runs, its number of seeds and its further options."""
    small, large = cases.generate(mf2.currin, 30, 10, 0), cases.generate(mf2.borehole, 80, 30, 0)
    park, other = (cases.generate(mf2.park91a, 40, 14, seed).levels for seed in (0, 1))
    several = [(x, np.column_stack([y, np.sqrt(y), np.log(y)])) for x, y in large.levels]
    paper = {"kernel": "power_exponential", "prior": "reference"}
    return {
        "30 + 10 runs, 2 inputs": (small.levels, 15, {}),
        "80 + 30 runs, 8 inputs": (large.levels, 7, {}),
        "300 + 40 runs, 6 inputs": (cases.generate(mf2.hartmann6, 300, 40, 0).levels, 3, {}),
        "40 + 14 runs, not nested": ([park[0], other[1]], 7, {}),
        "80 + 30 runs, 3 outputs": (several, 5, {}),
        "40 + 14 runs, reference prior": (park, 7, paper),
    }


def seconds(name: str, seed: int) -> list[float]:
    """To fit, and then to predict the mean, the mean and interval, and single points in turn."""
    levels, _, options = problems()[name]
    x = levels[0][0]
    new = np.random.default_rng(0).uniform(x.min(axis=0), x.max(axis=0), (POINTS, x.shape[1]))
    fit, fitting = timed(bac.fit, levels, seed=seed, progress=False, **PLAIN | options)
    calls = (
        lambda: fit.predict(new).mean,
        lambda: fit.predict(new[: POINTS // 4]).interval(),
        lambda: [fit.predict(point).mean for point in new[:SINGLE_POINTS]],
    )
    return [fitting, *(timed(call)[1] for call in calls)]


def worker(package: str | Path) -> subprocess.Popen[str]:
    """A process that has this copy of the package, and answers requests for `seconds`."""
    environment = os.environ | {"PYTHONPATH": str(package), "PYTHONWARNINGS": "ignore"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, __file__], env=environment, text=True, **pipes)


def ask(process: subprocess.Popen[str], name: str, seed: int) -> list[float]:
    print(json.dumps([name, seed]), file=process.stdin, flush=True)
    return json.loads(process.stdout.readline())


def release(figures: Path) -> str | None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=cases.ROOT, capture_output=True)
    if archive.returncode:
        print(f"Skipping the first release: this is no git checkout with {RELEASE}.")
        return None

    rows = []
    with tempfile.TemporaryDirectory() as old, tarfile.open(fileobj=BytesIO(archive.stdout)) as tar:
        tar.extractall(old, filter="data")
        with cores(1), worker(cases.ROOT) as now, worker(old) as then:
            for name, (_, seeds, _) in problems().items():
                ratios = [np.divide(ask(now, name, k), ask(then, name, k)) for k in range(seeds)]
                rows.append([name, *(f"{ratio:.2f}" for ratio in np.median(ratios, axis=0))])
    return table(["Problem", "Fit", "Mean", "Mean and interval", "Mean at one point"], rows)


if __name__ == "__main__":
    for request in sys.stdin:
        print(seconds(*json.loads(request)), flush=True)
