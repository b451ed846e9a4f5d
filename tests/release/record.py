"""Records a release: its public surface, and fits that it saved with what it said of them.

Run it once, with that release installed: ``python record.py FOLDER``. Never write a folder again,
because every later release must agree with it as it is.
"""

import inspect
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import bayes_arcokrig as bac

RNG = np.random.default_rng(444)
X, APART, TRIALS = (RNG.random((n, 2)) * [1, 50] + [0, 100] for n in (22, 9, 200))


def cheap(x):
    return np.sin(9 * x[:, 0]) * np.cos(x[:, 1] / 9) + 0.05 * np.sin(300 * x[:, 0])


def costly(x):
    return 2 * cheap(x) + np.cos(7 * x[:, 0] + x[:, 1] / 8)


def three(code, x):
    return pd.DataFrame({"lift": code(x), "drag": 1e3 * code(x) ** 2, "twist": np.exp(code(x))})


def frame(x):
    return pd.DataFrame(x, columns=["speed", "angle"])


class Cauchy(bac.Kernel):
    def log_correlation(self, u):
        return -np.log1p(u**2)

    def log_slope(self, u):
        return -2 * u**2 / (1 + u**2)


def lognormal(phi):
    return -np.sum(np.log(phi / [0.3, 15]) ** 2 / 2 + np.log(phi))


def ramp(x):
    return np.column_stack([np.ones(len(x)), x[:, 0]])


OWN = {"kernel": Cauchy(), "prior": lognormal, "trend": ramp, "scale": ramp}


def fits():
    nested, apart = [(X, cheap(X)), (X[:10], costly(X[:10]))], (APART, costly(APART))
    noisy = (np.r_[X, X[:4]], cheap(np.r_[X, X[:4]]) + RNG.normal(0, 0.1, 26))
    last_digit = (np.r_[X, X[:1]], np.r_[cheap(X), cheap(X[:1]) * (1 + 1e-15)])
    outputs = {"low": (frame(X), three(cheap, X)), "high": (frame(X[:10]), three(costly, X[:10]))}
    own_ranges = outputs | {"high": (frame(APART), three(costly, APART))}
    return {
        "default": bac.fit(nested, seed=1),
        "not_nested": bac.fit([nested[0], apart], scale="linear", seed=2),
        "noisy": bac.fit([noisy, nested[1]], seed=3),
        "outputs": bac.fit(outputs, seed=4),
        "outputs_apart": bac.Cokriging(own_ranges).optimize(seed=5),
        "mode": bac.Cokriging(nested, prior="reference").optimize(seed=6),
        "given": bac.Cokriging(nested, kernel="matern32").condition([[0.3, 20], [0.5, 9, 0.1]]),
        "last_digit": bac.Cokriging([last_digit, nested[1]], kernel="matern32").optimize(seed=7),
        "own": bac.Cokriging(nested, **OWN).optimize(seed=8),
    }


def clear_of_the_runs():
    """Points beyond half the spacing of every run. Nearer, the mean of 444eeb7 had a jump."""
    clear = np.ones(len(TRIALS), dtype=bool)
    for runs in (X, X[:10], APART):
        z, trials = runs / [1, 50], TRIALS / [1, 50]
        clear &= (cdist(trials, z) > 0.6 * np.sort(cdist(z, z))[:, 1]).all(axis=1)
    return TRIALS[clear][:6]


def answers(fit):
    x, levels = np.r_[clear_of_the_runs(), X[:1]], []
    for level in (0, 1):
        prediction = fit.predict(x, level)
        ends = np.array(prediction.interval())
        levels.append({"mean": prediction.mean, "std": prediction.std, "interval": ends})
    numbers = fit.draws.drop_vars("kernel")
    return {
        "x": x,
        "levels": levels,
        "weights": fit.weights,
        "converged": fit.converged,
        "seed": fit.seed,
        "draws": {name: v.median(["chain", "draw"]).values for name, v in numbers.items()},
        "summary": list(fit.summary().columns),
    }


def signature(call):
    parameters = inspect.signature(call).parameters.values()
    return [[each.name, each.kind.name, repr(each.default)] for each in parameters]


def surface():
    """Each public name, with the arguments of those that are called."""
    found = {}
    for prefix, module in [("", bac), ("plots.", bac.plots), ("report.", bac.report)]:
        for name in module.__all__:
            value = getattr(module, name)
            is_class = inspect.isclass(value)
            made_by_us = name in ("Fit", "Prediction", "LevelPosterior", "Kernel")
            plain = not callable(value) or made_by_us or name.endswith(("Error", "Warning"))
            found[prefix + name] = None if plain else signature(value)
            for member, each in vars(value).items() if is_class else []:
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = signature(each) if callable(each) else None
    return found


def flags():
    from bayes_arcokrig.cli.arguments import parser

    [commands] = parser()._subparsers._group_actions
    return {
        name: [flag for action in command._actions for flag in action.option_strings]
        for name, command in commands.choices.items()
    }


def main(folder):
    from bayes_arcokrig.io.config import KEYS

    record = {"names": surface(), "flags": flags(), "fits": {}}
    record["config"] = {table: list(keys) for table, keys in KEYS.items()}
    with warnings.catch_warnings(action="ignore", category=bac.ModelWarning):
        for name, fit in fits().items():
            fit.save(folder / f"{name}.nc")
            record["fits"][name] = answers(fit)
    text = json.dumps(record, default=np.ndarray.tolist, separators=(",", ":"))
    (folder / "record.json").write_text(text + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
