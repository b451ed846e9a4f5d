"""Records the third release, which wrote format 3: ``python -m tests.release.record_3d6e977
FOLDER``, once, with that release installed."""

import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

import bayes_arcokrig as bac
from tests.release import record_d227dc2 as second
from tests.release.record_d227dc2 import (
    APART,
    MANY,
    NEW,
    X,
    decades,
    edge,
    nested,
    of_metal,
    sampled,
    wave,
    with_metal,
)

RNG = np.random.default_rng(3697)
DENSE = RNG.random((70, 2))


def fraction(x):
    return 1 / (1 + np.exp(-5 * wave(x) + 1))


def with_floor(x):
    return np.maximum(np.exp(2.5 * wave(x)) - 0.5, 0)


def steep(x):
    return np.exp(-25 * x[:, 0]) * (1 + x[:, 1]) + 0.1 * x[:, 0]


def planes(x):
    return np.maximum(x[:, 0] + x[:, 1] - 1.2, 0) + 0.3 * x[:, 2]


def three(x):
    return pd.DataFrame({"lift": wave(x), "drag": decades(x), "twist": edge(x)})


def swing(x, t):
    return np.exp(-(1 + x[:, :1]) * t) * np.cos((3 + x[:, 1:]) * t)


def over_decades(x):
    return np.column_stack([10 ** (6 * x[:, 0] - 3), x[:, 1]])


def mode(levels, **options):
    """A fit with one draw, whose file is small."""
    return bac.Cokriging(levels, **options).optimize(seed=1, effort=1)


def on_scales():
    waits = [(DENSE, np.exp(2 * wave(DENSE) + 0.3 * RNG.normal(size=70)))]
    limited = nested(fraction, lambda x: fraction(x) ** 1.3)
    clipped = nested(lambda x: wave(x).clip(0), lambda x: (1.2 * wave(x)).clip(0))
    rates = [(over_decades(x), y) for x, y in nested(wave, lambda x: 2 * wave(x) + x[:, 0])]
    return {
        "guessed_logit": (sampled([(X, 100 * fraction(X))]), NEW, "between 0 and 100"),
        "shifted_log": (sampled([(X, with_floor(X))]), NEW, "shifted log"),
        "limits": (sampled(limited, limits=(0, 1)), NEW, "at least 0 and at most 1"),
        "open_limit": (mode(clipped, limits=(0, None)), NEW, "at least 0"),
        "noisy_log": (sampled(waits, nugget=True), NEW, "on a log scale"),
        "log_inputs": (mode(rates), over_decades(NEW), "by its logarithm"),
    }


def with_noise():
    growing = wave(DENSE) + 0.5 * np.exp(-6 * DENSE[:, 0]) * RNG.normal(size=70)
    sd = np.where(np.arange(30) == 20, 1e6, 0.05)
    stated = [
        (X, wave(X) + sd * RNG.normal(size=30), sd),
        (X[:12], 2 * wave(X[:12]) + X[:12, 0] + 0.01 * RNG.normal(size=12), 0.01),
    ]
    understated = [(DENSE, wave(DENSE) + 0.2 * RNG.normal(size=70), 0.01 + 0.01 * DENSE[:, 0])]
    return {
        "varying_noise": (sampled([(DENSE, growing)], nugget=True), NEW, "noise that changes"),
        "stated_noise": (sampled(stated), NEW, "too large to tell anything"),
        "understated_noise": (mode(understated), NEW, "noise"),
    }


def with_several_outputs():
    outputs = {"low": (X, three(X)), "high": (X[:12], 1.5 * three(X[:12] ** 1.05))}
    few, many = np.linspace(0, 1, 5), np.linspace(0, 1, 7)
    curves = [(X, swing(X, few)), (X[:12], swing(1.1 * X[:12], many))]
    return {
        "shared_ranges": (sampled(outputs), NEW, "drag is modelled on a log scale"),
        "own_ranges": (mode(outputs, share_ranges=False, transform={"drag": "log"}), NEW, "log"),
        "curve": (mode(curves, along=[few, many]), NEW, "interpolated"),
    }


def with_warps():
    """The second has a warp of a = 97, and predicts badly."""
    warped = sampled([(X, steep(X))], transform="none", log_inputs=[])
    cube = qmc.LatinHypercube(3, seed=0).random(70)
    return {
        "warp": (warped, NEW, "quicker"),
        "strong_warp": (sampled([(cube, planes(cube))]), RNG.random((8, 3)), "quicker"),
    }


def on_awkward_designs():
    crowd = np.r_[X[:20], 0.4 + 0.01 * RNG.random((40, 2))]
    crowded = np.r_[MANY[:300], 0.4 + 0.002 * RNG.random((1500, 2))]
    rough = wave(crowded) + 0.01 * RNG.normal(size=1800)
    grid = np.array([*product([0, 0.5, 1], repeat=2)])
    steps = [0, 0.2, 0.4, 0.6, 0.8, 1]
    sweeps = np.array([(v, 0.5) for v in steps] + [(0.5, v) for v in steps])
    one_input = [(X * [1, 0], wave(X * [1, 0])), (APART, wave(APART))]
    table = with_metal(X)
    return {
        "crowd": (mode([(crowd, wave(crowd))]), NEW, "in a crowd"),
        "crowd_in_blocks": (mode([(crowded, rough)]), NEW, "in blocks"),
        "factorial": (mode([(grid, wave(grid))]), NEW, "9 runs"),
        "sweeps": (mode([(sweeps, wave(sweeps))]), NEW, "12 runs"),
        "lacking_input": (mode(one_input), NEW, "never varies x1"),
        "labels": (mode([(table, of_metal(table))]), with_metal(NEW), "30 runs"),
    }


def fits():
    """Each fit, the points at which it is recorded, and words that show it is of its kind."""
    return {
        **on_scales(),
        **with_noise(),
        **with_several_outputs(),
        **on_awkward_designs(),
        **with_warps(),
        "named": (mode(nested(wave, edge), scale="linear", extensions=True), NEW, "factor"),
    }


def answers(fit, x):
    return second.answers(fit, x) | {
        "transforms": fit.transforms,
        "log_inputs": fit.log_inputs,
        "without_noise": second.said(fit.predict(x, noise=False)),
    }


if __name__ == "__main__":
    second.main(Path(sys.argv[1]), fits, answers)
