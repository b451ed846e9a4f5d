"""Small fits, one for each thing that a fit can have."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import special
from scipy.stats import qmc

import bayes_arcokrig as bac


def points(count, seed, inputs=2):
    return qmc.LatinHypercube(inputs, seed=seed).random(count)


def cheap(x):
    return np.sin(5 * x[:, 0]) + x[:, 1] ** 2


def fine(x):
    return 1.5 * cheap(x) + 0.4 * np.cos(3 * x[:, 0] * x[:, 1])


def noise(x, sd):
    return sd * np.random.default_rng(len(x)).normal(size=len(x))


X, FEW, APART = points(24, 0), points(24, 0)[:10], points(9, 1)
NESTED = [(X, cheap(X)), (FEW, fine(FEW))]


def labelled():
    table = pd.DataFrame(
        {"width": 28 + 22 * X[:, 0], "metal": np.resize(["steel", "=1+1", "<b>"], 24)}
    )
    y = np.sin(5 * X[:, 0]) + np.resize([0, 0.3, 1], 24)
    return [(table, y), (table[:12], 2 * y[:12] + X[:12, 0])], {}


def only_labels():
    table = pd.DataFrame([(a, b) for a in "pqrs" for b in "uvwx"][1:], columns=["a", "b"])
    return [(table, np.arange(15) // 4 + noise(table, 0.5))], {}


def sources():
    x, other = points(30, 2), lambda x: np.exp(2 * x[:, 1]) * np.cos(4 * x[:, 0] * x[:, 1])
    top = x[:12]
    return [(x, cheap(x)), (x, other(x)), (top, cheap(top) + other(top) + top[:, 0] / 9)], {}


def shifted():
    def peak(x, place):
        return 1 / np.hypot(1 - ((0.5 + x[:, 0]) / (place + 0.2 * x[:, 1])) ** 2, 0.2)

    x = points(60, 0)
    return [(x, peak(x, 0.95)), (x[:12], peak(x[:12], 0.93))], {"transform": "none"}


def curve():
    t = np.linspace(0, 1, 15)
    y = np.sin(3 * t * (1 + X[:, :1])) * np.exp(-t * X[:, 1:])
    return [(X, y), (FEW, 1.1 * y[:10] + 0.1 * t * FEW[:, :1])], {"along": t}


def front():
    t = np.linspace(0, 1, 80)
    return [(X, (1 + X[:, 1:]) * np.tanh((t - 0.25 - 0.5 * X[:, :1]) / 0.03))], {"along": t}


def curves_that_end():
    times = [np.linspace(0, 1 + a * a + b / 3, 30) for a, b in X]
    pairs = [(t, 4 - (1 + b) * (t / t[-1]) ** 3) for t, (_, b) in zip(times, X, strict=True)]
    return [(X, pairs)], {}


def field():
    u, v = (places := points(700, 8)).T
    y = special.ndtr(np.sin(3 * u * (1 + X[:, :1])) * np.exp(-v * X[:, 1:]))
    return [(X, y)], {"along": places, "transform": "probit"}


def blanks():
    [(table, y), _], options = labelled()
    return [(table.assign(fin=np.where(table.metal == "steel", np.nan, X[:, 1])), y)], options


def in_cells():
    x = points(1030, 4)
    y = np.abs(cheap(x)) + noise(x, 0.01)
    return [(x, y), (APART, np.abs(cheap(APART)) + APART[:, 0] ** 2)], {
        "solver": ["blocks", "exact"],
        "kernel": "matern52",
        "nugget": [True, False],
    }


def kernel(name):
    return lambda: (NESTED, {"kernel": name})


CASES = {
    "nested": lambda: (NESTED, {}),
    "not nested": lambda: ([NESTED[0], (APART, fine(APART))], {}),
    "three apart": lambda: (
        [NESTED[0], (x := points(14, 5), fine(x)), (APART, fine(APART) + np.sin(4 * APART[:, 1]))],
        {"kernel": "matern52", "nugget": False},
    ),
    "two runs": lambda: ([NESTED[0], (FEW[:2], fine(FEW[:2]))], {}),
    "link": lambda: ([NESTED[0], (X[:16], np.sin(2 * cheap(X[:16])))], {}),
    "sources": sources,
    "shifted": shifted,
    "labels": labelled,
    "only labels": only_labels,
    "factorial": lambda: ([(x := np.indices((3, 3)).reshape(2, -1).T / 2, fine(x))], {}),
    "rough": lambda: ([(X, cheap(X) + noise(X, 0.05)), NESTED[1]], {}),
    "precise runs of a rough code": lambda: ([(X, cheap(X) + noise(X, 0.2), 1e-6)], {}),
    "cheap factorial": lambda: (
        [(x := np.indices((5, 5)).reshape(2, -1).T / 4, cheap(x)), (x[::3], fine(x[::3]))],
        {},
    ),
    "stated noise": lambda: ([NESTED[0], (FEW, fine(FEW) + noise(FEW, 0.05), 0.05)], {}),
    "noisy on a log scale": lambda: (
        [(x := points(50, 6), np.exp(cheap(x) + noise(x, 0.4)))],
        {"nugget": True, "transform": "log"},
    ),
    "log inputs": lambda: ([(10 ** (3 * X), fine(X))], {"log_inputs": [0, 1]}),
    "probit": lambda: ([(X, special.ndtr(2 * cheap(X)))], {"transform": "probit"}),
    "logit": lambda: ([(X, special.expit(2 * cheap(X)))], {"transform": "logit"}),
    "limit": lambda: ([(X, np.maximum(cheap(X), -0.5))], {"limits": (-0.5, None)}),
    "angle": lambda: ([(X, (200 * X[:, 0] + 30 * cheap(X) + 250) % 360)], {"transform": "degrees"}),
    "outputs": lambda: ([(X, np.c_[fine(X), np.exp(3 * cheap(X)), 0 * fine(X) + 2])], {}),
    "curve": curve,
    "front": front,
    "curves that end": curves_that_end,
    "field": field,
    "blanks": blanks,
    "bases": lambda: (NESTED, {"trend": "linear", "scale": "linear", "prior": "reference"}),
    "in cells": in_cells,
    **{
        name: kernel(name)
        for name in ["exponential", "power_exponential", "rational_quadratic", "spherical"]
    },
    "matern32": kernel("matern32"),
}


@cache
def fit_of(name):
    levels, options = CASES[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bac.fit(levels, seed=0, **options)
