"""Records the second release, as record.py did the first: ``python -m tests.release.record_d227dc2
FOLDER``, once, with that release installed."""

import json
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_arcokrig as bac
from tests.release.record import flags, signature, surface

RNG = np.random.default_rng(227)
X, APART, MANY = (RNG.random((n, 2)) for n in (30, 10, 1600))
# Within the runs, beyond them, and at one of them.
NEW = np.r_[RNG.random((5, 2)), [[1.3, 0.5], [-0.2, 1.4]], X[:1]]
METALS = {"steel": 0.0, "iron": 0.1, "brass": 0.8, "copper": 1.0}
SHORT = {"chains": 2, "target_ess": 100}


def wave(x):
    return np.sin(5 * x[:, 0] + 2 * x[:, 1]) + x[:, 1]


def edge(x):
    return np.sin(4 * np.exp(-5 * x[:, 0])) + np.cos(3 * x[:, 1])


def decades(x):
    return np.exp(3 * wave(x) + 4 * x[:, 0])


def with_metal(x):
    return pd.DataFrame({"load": x[:, 0], "metal": np.resize(list(METALS), len(x))})


def of_metal(table):
    return np.sin(5 * table.load + 2 * table.metal.map(METALS)).to_numpy()


def nested(cheap, costly, top=12):
    return [(X, cheap(X)), (X[:top], costly(X[:top]))]


def sampled(levels, **options):
    return bac.fit(levels, seed=1, **SHORT, **options)


def fits():
    """Each fit, the points at which it is recorded, and words that show it is of its kind."""

    def both(x):
        return np.column_stack([decades(x), decades(x[:, ::-1])])

    table, sd = with_metal(X), np.where(X[:, 0] < 0.5, 0.0, 0.05)
    noisy = wave(X) + sd * RNG.normal(size=30)
    steady = wave(X) + 0.002 * RNG.normal(size=30)
    gaps = np.where([[i % 7 == 3, i % 9 == 3] for i in range(30)], np.nan, np.c_[wave(X), edge(X)])
    grid = np.array([*product([0, 0.5, 1], [0, 0.3, 0.7, 1])])
    return {
        "warp": (sampled(nested(edge, lambda x: 1.2 * edge(x) + x[:, 1])), NEW, "quicker"),
        "polynomial": (
            sampled(nested(wave, lambda x: wave(x) + 9 * x.prod(axis=1) - 4 * x[:, 1] ** 2, 9)),
            NEW,
            "quadratic",
        ),
        "varying_scale": (
            sampled(nested(wave, lambda x: wave(x) * (1 + 2 * x[:, 0]))),
            NEW,
            "factor that varies",
        ),
        "link": (sampled(nested(wave, lambda x: np.sin(2 * wave(x)))), NEW, "nonlinear"),
        "log": (sampled(nested(decades, lambda x: decades(x) ** 1.1 * (2 + x[:, 1]))), NEW, "log"),
        "log_outputs": (sampled([(X, both(X)), (APART, both(APART) ** 1.1)]), NEW, "log"),
        "labels": (
            sampled([(table, of_metal(table)), (table[:14], (2 * of_metal(table) + edge(X))[:14])]),
            with_metal(NEW),
            "more alike",
        ),
        "noise": (sampled([(X, noisy, sd), (X[:12], 2 * wave(X[:12]) + X[:12, 0])]), NEW, "stated"),
        "on_partners": (
            sampled([(X, steady, 0.002), (X[:12], 2 * wave(X[:12]) + X[:12, 0] ** 2)]),
            NEW,
            "stated",
        ),
        "failed": (sampled([(X, gaps)], failed="skip"), NEW, "failed"),
        "blocks": (
            bac.Cokriging([(MANY, wave(3 * MANY)), (MANY[:12], edge(MANY[:12]))]).optimize(
                seed=1, effort=1
            ),
            NEW,
            "in blocks",
        ),
        "factorial": (sampled([(grid, np.exp(grid[:, 0]) + grid[:, 1] ** 0.5)]), NEW, "12 runs"),
        "spelled_out": (sampled(nested(decades, decades), prior=bac.JointlyRobust()), NEW, "12"),
    }


def said(prediction):
    found = {name: getattr(prediction, name) for name in ("mean", "std", "gradient")}
    return found | {"interval": np.array(prediction.interval())}


def answers(fit, x):
    levels = [said(fit.predict(x, level)) for level in range(len(fit.weights))]
    numbers = fit.draws.drop_vars("kernel")
    return {
        "x": x.to_dict("list") if isinstance(x, pd.DataFrame) else x,
        "levels": levels,
        "weights": fit.weights,
        "converged": fit.converged,
        "seed": fit.seed,
        "transform": fit.transform,
        "draws": {name: v.median(["chain", "draw"]).values for name, v in numbers.items()},
        "summary": list(fit.summary().columns),
    }


def main(folder, fits=fits, answers=answers):
    from bayes_arcokrig.io.config import KEYS
    from bayes_arcokrig.sklearn import CokrigingRegressor

    record = {"names": surface(), "flags": flags(), "fits": {}}
    record["names"]["sklearn.CokrigingRegressor"] = signature(CokrigingRegressor)
    record["regressor"] = list(CokrigingRegressor().get_params())
    record["config"] = {table: list(keys) for table, keys in KEYS.items()}
    with warnings.catch_warnings(action="ignore", category=bac.ModelWarning):
        for name, (fit, x, words) in fits().items():
            assert words in repr(fit), (name, fit)
            fit.save(folder / f"{name}.nc")
            record["fits"][name] = answers(fit, x)
    text = json.dumps(record, default=np.ndarray.tolist, separators=(",", ":"))
    (folder / "record.json").write_text(text + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
