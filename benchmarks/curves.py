"""Outputs that are a curve: whole curves in their bands, and a cheap level on a coarser grid."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import cases
import numpy as np
import pandas as pd
from cases import Case
from markdown_table import table
from scipy.stats import qmc

import bayes_arcokrig as bac

DATA = cases.SHARED / "data"
Problems = Iterator[tuple[Case, np.ndarray]]  # with the positions
Code = Callable[[np.ndarray, np.ndarray, bool], np.ndarray]  # of x, positions and being cheap


def _ringing(x: np.ndarray, t: np.ndarray, is_cheap: bool) -> np.ndarray:
    """A damped oscillator, whose cheap code is a little out of tune and lacks an overtone."""
    size, damping, pitch = (1 + x[:, :1], 0.5 + 1.5 * x[:, 1:2], 9 + 4 * x[:, 2:])
    if is_cheap:
        return size * np.exp(-1.1 * damping * t) * np.cos(0.98 * pitch * t)
    return size * np.exp(-damping * t) * (np.cos(pitch * t) + 0.05 * np.sin(60 * t))


def _front(x: np.ndarray, t: np.ndarray, is_cheap: bool) -> np.ndarray:
    """A front that moves with the inputs, and that the cheap code smears."""
    place, width = 0.35 + 0.3 * x[:, :1], (0.08 + 0.06 * x[:, 1:2]) * (1.3 if is_cheap else 1)
    return (1 + x[:, 2:]) * np.tanh((t - place) / width) + x[:, 1:2] * t**2


def _generated(code: Code, outputs: int = 101) -> Problems:
    t = np.linspace(0.01, 1, outputs)
    for seed in range(5):
        xs = bac.nested_design([(0, 1)] * 3, [60, 15], seed=seed)
        x = qmc.LatinHypercube(3, seed=seed).random(100)
        levels = [(v, code(v, t, level == 0)) for level, v in enumerate(xs)]
        yield Case("", levels, x, code(x, t, False)), t


def _goku() -> Problems:
    data, k = cases.goku(), np.loadtxt(DATA / "goku" / "kf.txt")
    for seed in range(8):
        yield cases.goku_split(data, 120, 20, seed), k


def _power() -> Problems:
    """Random halves of the top level's runs. The test runs are the data's own."""
    names = "level0", "level1", "level2", "test"
    frames = [pd.read_csv(DATA / "mfbox_power" / f"{name}.csv") for name in names]
    *cheap, (x, y), test = (np.split(each.to_numpy(), [5], axis=1) for each in frames)
    k = frames[0].columns[5:].str.removeprefix("y_k").to_numpy(float)
    yield Case("", [*map(tuple, cheap), (x, y)], *test), k
    for seed in range(4):
        kept = np.random.default_rng(seed).permutation(len(x))[: len(x) // 2]
        yield Case("", [*map(tuple, cheap), (x[kept], y[kept])], *test), k


def _scores(case: Case, along: np.ndarray) -> list[float]:
    def predict(y: np.ndarray, grid: np.ndarray) -> bac.Prediction:
        levels = [(case.levels[0][0], y), *case.levels[1:]]
        grids = [grid] + [along] * (len(levels) - 1)
        return bac.fit(levels, along=grids, seed=0, progress=False).predict(case.x)

    y, kept = case.levels[0][1], np.unique(np.r_[0 : len(along) : 5, len(along) - 1])
    full, coarse = predict(y, along), predict(y[:, kept], along[kept])
    by_hand = predict(np.array([np.interp(along, along[kept], row) for row in y[:, kept]]), along)
    ends = full.interval(), full.band(), coarse.band()
    held = [((low <= case.y) & (case.y <= high)).all(axis=1).mean() for low, high in ends]
    found = coarse, by_hand, full
    squares = [np.mean(((v.mean - case.y) / case.y.std(axis=0)) ** 2) for v in found]
    return [*held, np.median(np.ptp(ends[1], axis=0) / np.ptp(ends[0], axis=0)), *squares]


def curves(figures: Path) -> str:
    sets = {"Goku": _goku, "Power spectra": _power} if DATA.exists() else {}
    sets |= {"Ringing": partial(_generated, _ringing), "A front": partial(_generated, _front)}
    rows = []
    for name, problems in sets.items():
        *shares, ours, by_hand, full = np.mean([_scores(*each) for each in problems()], axis=0)
        ratios = np.sqrt(ours / np.array([by_hand, full]))
        rows.append([name, *(f"{v:.2f}" for v in [*shares, *ratios])])
        print(rows[-1], flush=True)
    header = ["Curves", "Within the intervals", "Within the band", "With a coarse cheap level"]
    header += ["Band over intervals", "Coarse: RMSE over that by hand", "Over the full grid's"]
    return table(header, rows)
