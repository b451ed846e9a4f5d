"""The benchmark cases: the shared suite where it is present, and generated ones."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

import mf2
import numpy as np
import pandas as pd
from scipy.stats import qmc
from solvers import SOLVERS, Solver

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT / os.environ.get("BAYES_ARCOKRIG_SHARED", "../shared")

Levels = list[tuple[np.ndarray, np.ndarray]]

# Six functions that the suite does not have, nine that it has on other designs, and five solvers.
FUNCTIONS = [
    mf2.bohachevsky,
    mf2.booth,
    mf2.adjustable.branin(0.3),
    mf2.adjustable.paciorek(0.5),
    mf2.adjustable.hartmann3(0.6),
    mf2.adjustable.trid(0.4),
    mf2.forrester,
    mf2.currin,
    mf2.branin,
    mf2.himmelblau,
    mf2.six_hump_camelback,
    mf2.park91a,
    mf2.park91b,
    mf2.hartmann6,
    mf2.borehole,
    *SOLVERS,
]


@dataclass(frozen=True)
class Case:
    name: str
    levels: Levels
    x: np.ndarray  # held out
    y: np.ndarray
    family: str = ""


def suite(name: str) -> list[Case]:
    """The cases of one of the suite's files; none if the shared folder is absent."""
    path = SHARED / "suite" / f"{name}.jsonl"
    if not path.exists():
        print(f"Skipping the suite's {name}: set BAYES_ARCOKRIG_SHARED to the shared folder.")
        return []
    cases = []
    for row in map(json.loads, path.read_text().splitlines()):
        levels = [(np.array(level["x"]), np.array(level["y"])) for level in row["levels"]]
        held_out = np.array(row["x_test"]), np.array(row["y_test"])
        cases.append(Case(row["name"], levels, *held_out, row.get("family", "")))
    return cases


def recorded(name: str) -> pd.DataFrame:
    """Other tools' scores by tool and case, from a table that comes with the suite."""
    scores = pd.read_csv(SHARED / "suite" / f"{name}.csv", index_col=["method", "case"])
    return scores.rename(columns=lambda column: column.removesuffix("95"))


def generate(
    function: mf2.MultiFidelityFunction | Solver, cheap: int, costly: int, seed: int
) -> Case:
    """A Latin hypercube, a random subset of it for the expensive runs, and 200 points held out."""
    rng, d = np.random.default_rng([2020, seed]), function.ndim
    x, new = (
        qmc.scale(qmc.LatinHypercube(d, seed=rng).random(n), function.l_bound, function.u_bound)
        for n in (cheap, 200)
    )
    levels = [(x, function.low(x).ravel()), (x[:costly], function.high(x[:costly]).ravel())]
    return Case(f"{function.name}-{seed}", levels, new, function.high(new).ravel())


def generated(designs: int = 2) -> list[Case]:
    return [
        generate(f, max(12, 10 * f.ndim), max(6, 3 * f.ndim + 2), seed)
        for seed in range(designs)
        for f in FUNCTIONS
    ]


def borehole() -> Case:
    """80 and 30 runs in 8 inputs: the paper's design if it is there, and else a generated one."""
    return (suite("cases") or [generate(mf2.borehole, 80, 30, 0)])[0]


def goku() -> Levels | None:
    """1,128 and 36 N-body runs, with 10 inputs and 64 outputs."""
    folder = SHARED / "data" / "goku"
    if not folder.is_dir():
        print("Skipping the goku data: set BAYES_ARCOKRIG_SHARED to the shared folder.")
        return None

    def read(side: str, t: int) -> np.ndarray:
        return np.loadtxt(folder / f"train_{side}_fidelity_{t}.txt")

    return [(read("input", t), read("output", t)) for t in (0, 1)]


def goku_split(data: Levels, cheap: int, costly: int, seed: int) -> Case:
    """A nested subset. The other expensive runs are held out, and leave the cheap level too."""
    (x0, y0), (x1, y1) = data
    rng = np.random.default_rng(seed)
    kept, held = np.split(rng.permutation(len(x1)), [costly])
    partner = np.array([np.flatnonzero((x0 == row).all(axis=1))[0] for row in x1])
    others = rng.permutation(np.setdiff1d(np.arange(len(x0)), partner))
    low = np.r_[partner[kept], others[: cheap - costly]]
    return Case(f"goku-{seed}", [(x0[low], y0[low]), (x1[kept], y1[kept])], x1[held], y1[held])
