"""Records a fit whose outputs matched a rounded repeat differently: ``python -m
tests.release.record_3d6e977_repeats FOLDER``, once, with that release installed."""

import json
import sys
from pathlib import Path

import numpy as np

import bayes_arcokrig as bac

X = np.random.default_rng(0).random((20, 2))


def outputs(x, t):
    y = (1 + t) * np.sin(5 * x[:, 0]) + x[:, 1] ** 2 + t * np.cos(3 * x[:, 1])
    return np.c_[y, y**2]


if __name__ == "__main__":
    top = np.r_[X[:10], X[:1].round(6)]
    y = outputs(np.r_[X[:10], X[:1]], 1)
    y[0, 1] = np.nan  # so only the first output took the last run for a repeat
    model = bac.Cokriging([(X, outputs(X, 0)), (top, y)], failed="skip", kernel="matern52")
    fit, folder = model.optimize(seed=0), Path(sys.argv[1])
    fit.save(folder / "repeats.nc")
    new = fit.predict(X[10:] ** 2)
    (folder / "repeats.json").write_text(json.dumps([new.mean.tolist(), new.std.tolist()]))
