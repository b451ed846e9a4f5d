"""Runs as they come: with known noise, with labels, and with failures."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from cases import SHARED
from markdown_table import table
from scipy.stats import qmc

import bayes_arcokrig as bac

Z95 = 1.959964
DESIGNS = 20


def _fit(levels: Any, **options: Any) -> bac.Fit:
    return bac.fit(levels, seed=0, progress=False, **options)


def _covered(prediction: bac.Prediction, truth: np.ndarray) -> np.ndarray:
    lower, upper = prediction.interval()
    return (lower <= truth) & (truth <= upper)


def _real(folder: str, name: str) -> pd.DataFrame | None:
    path = SHARED / "data" / folder / f"{name}.csv"
    if not path.exists():
        print(f"Skipping {folder}: set BAYES_ARCOKRIG_SHARED to the shared folder.")
        return None
    return pd.read_csv(path)


def _wave(x: np.ndarray, t: int) -> np.ndarray:
    cheap = np.sin(7 * x[:, 0]) + x[:, -1] * np.cos(3 * x[:, -1])
    return 1.5 * cheap + np.exp(x[:, 0] * x[:, -1]) if t else cheap


def _forrester(x: np.ndarray, t: int) -> np.ndarray:
    return (6 * x[:, 0] - 2) ** 2 * np.sin(12 * x[:, 0] - 4)


def _bump(x: np.ndarray, t: int) -> np.ndarray:
    cheap = 3 * np.exp(-8 * ((x - 0.45) ** 2).sum(axis=1)) + np.sin(6 * x[:, 0] * x[:, 1])
    return 1.5 * cheap + np.cos(4 * x.sum(axis=1)) if t else cheap


_NOISY = [
    ("Forrester, 1 input", _forrester, 1, [50]),
    ("A bump, 2 inputs", _bump, 2, [80]),
    ("A bump, 2 inputs", _bump, 2, [100, 40]),
    ("A sum of waves, 2 inputs", _wave, 2, [80]),
]


def noise(figures: Path) -> str:
    """The sd is 0.005 where the first input is below a half, and 0.5 above."""
    rows = []
    for problem, response, d, sizes in _NOISY:
        found: dict[str, list[list[float]]] = {"Stated": [], "`nugget=True`": []}
        for seed in range(DESIGNS):
            rng = np.random.default_rng([14, seed])
            x, new = rng.random((sizes[0], d)), rng.random((400, d))
            sd, quiet = np.where(x[:, 0] < 0.5, 0.005, 0.5), new[:, 0] < 0.5
            levels = [
                (x[:n], response(x[:n], t) + rng.normal(0, sd[:n]), sd[:n])
                for t, n in enumerate(sizes)
            ]
            pooled = _fit([level[:2] for level in levels], nugget=True).predict(new, noise=False)
            for name, prediction in zip(found, [_fit(levels).predict(new), pooled], strict=True):
                inside = _covered(prediction, response(new, len(sizes) - 1))
                length = -np.subtract(*prediction.interval())
                found[name].append(
                    [v[part].mean() for v in (inside, length) for part in (quiet, ~quiet)]
                )
        for name, values in found.items():
            runs = " + ".join(map(str, sizes))
            rows.append([problem, runs, name, *(f"{v:.3f}" for v in np.mean(values, axis=0))])
    parts = [f"{what}, {where}" for what in ("Coverage", "Length") for where in ("quiet", "noisy")]
    return table(["Problem", "Runs", "Noise", *parts], rows)


def heavy_ion(figures: Path, sizes: tuple[int, int] = (150, 50)) -> str | None:
    """Each output in turn. A test run has noise of its own, which the stated model is told."""
    frames = [_real("heavy_ion", name) for name in ("level0", "level1", "test")]
    if frames[0] is None:
        return None
    *tables, test = frames
    inputs = [name for name in test if not name.startswith(("y_", "sd_"))]
    rows, rng = [], np.random.default_rng(0)
    for name in (column[2:] for column in test if column.startswith("y_")):
        y, sd = test[f"y_{name}"].to_numpy(), test[f"sd_{name}"].to_numpy()
        levels = [
            (each[inputs][:n], each[f"y_{name}"][:n], each[f"sd_{name}"][:n])
            for each, n in zip(tables, sizes, strict=True)
        ]
        stated, pooled = _fit(levels), _fit([level[:2] for level in levels], nugget=True)
        runs = stated.simulate(test, 8000, seed=0) + rng.normal(0, sd, (8000, len(y)))
        lower, upper = np.quantile(runs, [0.025, 0.975], axis=0)
        with_noise = np.mean(
            upper - lower + 40 * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))
        )
        bare, unit = (bac.score(each.predict(test), y) for each in (stated, pooled))
        ratios = with_noise / unit.interval_score, bare.interval_score / unit.interval_score
        rows.append([f"`{name}`", *ratios, bare.rmse / unit.rmse])
        print(rows[-1], flush=True)
    rows.append(["Geometric mean", *np.exp(np.log([row[1:] for row in rows]).mean(axis=0))])
    header = ["Output", "Interval score, with the test run's sd", "The same, without it", "RMSE"]
    return table(header, [[name, *(f"{v:.2f}" for v in values)] for name, *values in rows])


def _one_hot(x: pd.DataFrame, kinds: dict[str, list[str]]) -> pd.DataFrame:
    columns = {f"{name}={k}": x[name] == k for name, labels in kinds.items() for k in labels}
    return x.drop(columns=list(kinds)).assign(**columns).astype(float)


def _smt(levels: Any, new: pd.DataFrame, kinds: dict[str, list[str]]) -> tuple[Any, Any]:
    """SMT's mixed-input kriging of the top level. It has no such model of several levels."""
    from smt.applications.mixed_integer import MixedIntegerKrigingModel
    from smt.design_space import CategoricalVariable, DesignSpace, FloatVariable
    from smt.surrogate_models import KRG, MixIntKernelType

    def coded(x: pd.DataFrame) -> np.ndarray:
        return x.assign(**{n: x[n].map(k.index) for n, k in kinds.items()}).to_numpy(float)

    (x, y), both = levels[-1], pd.concat([levels[0][0], new])
    space = DesignSpace(
        [
            CategoricalVariable(kinds[n])
            if n in kinds
            else FloatVariable(both[n].min(), both[n].max())
            for n in x
        ]
    )
    kernel = MixIntKernelType.CONT_RELAX
    model = MixedIntegerKrigingModel(
        KRG(design_space=space, categorical_kernel=kernel, print_global=False)
    )
    model.set_training_values(coded(x), np.asarray(y))
    model.train()
    variance = model.predict_variances(coded(new)).ravel()
    return model.predict_values(coded(new)).ravel(), np.sqrt(np.maximum(variance, 0))


Labelled = tuple[list[tuple[pd.DataFrame, np.ndarray]], pd.DataFrame, np.ndarray]


def materials(count: int, sizes: list[int], seed: int) -> Labelled:
    """Each label has a phase, a gain and an offset of its own, which follow no common order."""
    rng, names = np.random.default_rng([count, seed]), [f"m{k}" for k in range(count)]
    phase, gain, offset = rng.uniform([[0], [0.7], [-0.5]], [[2], [1.3], [0.5]], (3, count))

    def response(x: pd.DataFrame, t: int) -> np.ndarray:
        k, u, v = x.material.map(names.index).to_numpy(int), x.u.to_numpy(), x.v.to_numpy()
        cheap = gain[k] * np.sin(5 * u + phase[k]) * (1 + v) + offset[k] + v**2
        return 1.3 * cheap + np.cos(2 * u * v + offset[k]) if t else cheap

    bounds = {"u": (0, 1), "v": (0, 1), "material": names}
    [new] = bac.nested_design(bounds, [300], seed=1000 + seed)
    designs = bac.nested_design(bounds, sizes, seed=seed)
    return [(x, response(x, t)) for t, x in enumerate(designs)], new, response(new, len(sizes) - 1)


def _cloud(output: str, sizes: list[int], seed: int) -> Labelled:
    """The largest training set, above the second smallest. No test input is in any level."""
    tables = [_real("cloud_cnn_training", f"level{t}") for t in (1, 4)][-len(sizes) :]
    inputs = ["n_workers", "learning_rate", "batch_size", "synchronism", "vm_flavor"]
    order = np.random.default_rng(seed).permutation(len(tables[0]))
    tables = [each.sort_values(inputs).iloc[order] for each in tables]
    levels = [(e[inputs][:n], e[output][:n].to_numpy()) for e, n in zip(tables, sizes, strict=True)]
    return levels, tables[-1][inputs][sizes[0] :], tables[-1][output][sizes[0] :].to_numpy()


def _compared(levels: Any, new: pd.DataFrame, y: np.ndarray) -> list[float]:
    kinds = {n: sorted(set(new[n])) for n in new if not pd.api.types.is_numeric_dtype(new[n])}
    fit = _fit(levels)
    ours = bac.score(fit.predict(new), y)
    coded = _fit([(_one_hot(x, kinds), y) for x, y in levels]).predict(_one_hot(new, kinds))
    mean, sd = _smt(levels, new, kinds)
    over = ours.rmse / bac.score(coded, y).rmse, ours.rmse / np.sqrt(np.mean((mean - y) ** 2))
    return [*over, ours.coverage, np.mean(np.abs(mean - y) <= Z95 * sd), fit.converged]


def labels(figures: Path, seeds: int = 4) -> str:
    problems: list[tuple[str, Callable[..., Labelled], Any, list[int]]] = [
        ("3 labels", materials, 3, [36]),
        ("3 labels", materials, 3, [45, 15]),
        ("10 labels", materials, 10, [80]),
        ("10 labels", materials, 10, [100, 30]),
    ]
    if _real("cloud_cnn_training", "level0") is not None:
        for name, output in [("Cloud, time", "y_training_time"), ("Cloud, accuracy", "y_acc")]:
            problems += [(name, _cloud, output, sizes) for sizes in ([80], [120, 40])]
    rows = []
    for name, make, which, sizes in problems:
        found = np.array([_compared(*make(which, sizes, seed)) for seed in range(seeds)])
        figures_ = [*np.exp(np.log(found[:, :2]).mean(axis=0)), *found[:, 2:4].mean(axis=0)]
        runs = " + ".join(map(str, sizes))
        rows.append([name, runs, *(f"{v:.2f}" for v in figures_), int(seeds - found[:, 4].sum())])
        print(rows[-1], flush=True)
    ratios = ["RMSE over one-hot's", "RMSE over SMT's"]
    return table(["Problem", "Runs", *ratios, "Coverage", "SMT's coverage", "Not converged"], rows)


_FAILS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "A corner": lambda x: (x[:, 0] > 0.5) & (x[:, 1] > 0.5),
    "A slab": lambda x: x[:, 0] > 0.75,
    "A disc in the middle": lambda x: np.hypot(x[:, 0] - 0.5, x[:, 1] - 0.5) < 0.5 / np.sqrt(np.pi),
}


def failures(figures: Path, seeds: int = 5) -> str:
    """40 runs are suggested after 15d cheap and 5d expensive ones, at once or in five batches."""
    rows = []
    for d in (2, 4):
        for name, fails in _FAILS.items():

            def results(x: np.ndarray, t: int, fails: Any = fails) -> tuple[Any, Any]:
                return x, np.where(fails(x), np.nan, _wave(x, t) + np.sin(3 * x.sum(axis=1)))

            shares = np.empty((2, seeds))
            for seed in range(seeds):
                x = qmc.LatinHypercube(d, seed=seed).random(15 * d)
                fit = _fit([results(x, 0), results(x[: 5 * d], 1)], failed="skip")
                where = {"cost": [1, 5], "bounds": [(0, 1)] * d, "seed": seed}
                shares[0, seed] = fails(fit.suggest(40, **where).iloc[:, :d].to_numpy()).mean()
                lost = 0
                for _ in range(5):
                    batch = fit.suggest(8, **where)
                    x = batch.iloc[:, :d].to_numpy()
                    lost += fails(x).sum()
                    fit = fit.update([results(x[batch.level >= t], t) for t in (0, 1)])
                shares[1, seed] = lost / 40
            rows.append([name, d, *(f"{v.mean():.1%} ({v.max():.1%})" for v in shares)])
            print(rows[-1], flush=True)
    return table(["Where runs fail", "Inputs", "40 at once", "5 batches of 8"], rows)
